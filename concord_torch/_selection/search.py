"""Finds the lam of the lowest extended BIC from a few rough fits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

from .._base.sparse import Pattern
from .._engine.fitting.fitter import Fitter
from .._engine.optimization.solution import Solution
from .ebic import Scorer
from .grid import default_lam_min, is_saturated

# Steps are in log lam.
FIRST_STEP, LONGEST_STEP, SHORTEST_STEP = 0.25, 0.55, 0.1
LONGEST_WIDE_STEP = 0.3  # with more variables than samples, the edges multiply faster
MIN_INTERVAL = 0.03  # shorter intervals are not bisected
NEGLIGIBLE = 0.002  # as a share of the best graph's gain in score over the empty one
CLEAR_RISE, CLEAR_GROWTH = 0.003, 1.15  # in the score, and in the number of edges
MANY_EDGES = 1000  # a rise of the score over this many edges is not noise
MOST_REFINEMENTS = 12
FEWEST_PAIRS_FOR_LIMIT = math.comb(50, 2)  # a smaller graph is quick to fit, even if complete
LIMIT_OVERSHOOT = 1.06  # a search that stops at the edge limit ends within this factor of it


@dataclass(frozen=True, eq=False)
class Trial:
    lam: float
    solution: Solution
    edges: Pattern
    score: float

    def has_edges_of(self, other: Trial) -> bool:
        return self.edges.keys.equal(other.edges.keys)


class LamSearch:
    """Lowers lam until the score rises, and then bisects the intervals next to the best lam.

    With ``limits_edges``, it stops at ``edge_limit`` if the minimum lies beyond that. A minimum
    below the limit is found by the same trials as without it.
    """

    def __init__(self, fitter: Fitter, gamma: float, limits_edges: bool = False) -> None:
        self.fitter, self.score = fitter, Scorer(fitter.dataset, gamma)
        self.limits_edges, self.has_stopped_at_limit = limits_edges, False
        self.trials: list[Trial] = []  # by falling lam

    def run(self) -> Trial:
        fitter = self.fitter
        lam, least = fitter.lam_max or 1.0, default_lam_min(fitter) / 16
        with fitter.progress_bar("choosing lam") as self._bar:
            self._add_trial(lam)
            step = FIRST_STEP
            while fitter.lam_max and lam > least and not self._is_past_minimum():
                lam = max(lam * math.exp(-step), least)
                self._add_trial(lam)
                if self.limits_edges and (stop := self._stop_before_minimum()) is not None:
                    self.has_stopped_at_limit = True
                    return stop
                step = self._next_step()
            for _ in range(MOST_REFINEMENTS):
                if (interval := self._interval_to_bisect()) is None:
                    break
                self._add_trial(
                    math.sqrt(self.trials[interval].lam * self.trials[interval + 1].lam)
                )
        return self.best

    @property
    def best(self) -> Trial:
        """Graphs with the same edges tie, and the smallest lam shrinks their weights least."""
        lowest = min(self.trials, key=lambda trial: trial.score)
        return [trial for trial in self.trials if trial.has_edges_of(lowest)][-1]

    @property
    def edge_limit(self) -> float:
        """Half of the possible edges, apart from the free pairs, which the first trial holds."""
        if self.fitter.n_possible_edges < FEWEST_PAIRS_FOR_LIMIT:
            return math.inf
        return (self.fitter.n_possible_edges + len(self.trials[0].edges)) / 2

    @property
    def _gain(self) -> float:
        return self.trials[0].score - min(trial.score for trial in self.trials)

    def _add_trial(self, lam: float) -> None:
        index = sum(trial.lam > lam for trial in self.trials)
        start = self.trials[index - 1].solution.warm_start if index else None
        if start is not None and index < len(self.trials):
            below = self.trials[index].solution.warm_start
            solution = self.fitter.solve_roughly_between(lam, start, below)
        else:
            solution = self.fitter.solve_roughly(lam, start)
        edges = solution.omega.without_zeros().pattern
        trial = Trial(lam, solution, edges, self.score(edges, solution.precision_diagonal))
        self.trials.insert(index, trial)
        self._bar.show(1 - 0.8 ** len(self.trials), f"lam {lam:.3g}, {len(edges):,} edges")

    def _stop_before_minimum(self) -> Trial | None:
        """The trial at the limit, if a denser one scores best, so that the minimum lies beyond."""
        last, before = self.trials[-1], list(self.trials)
        if last is not self.best or len(last.edges) < self.edge_limit:
            return None
        at_limit = self._trial_at_limit()
        if at_limit is not last and last is self.best:
            return at_limit
        self.trials = before  # the last may have stepped over the minimum
        return None

    def _trial_at_limit(self) -> Trial:
        """Narrow the interval in which the number of edges crosses the limit."""
        limit = self.edge_limit
        for _ in range(MOST_REFINEMENTS):
            upper, lower = next(two for two in pairwise(self.trials) if len(two[1].edges) >= limit)
            is_narrow = math.log(upper.lam / lower.lam) <= MIN_INTERVAL
            if is_narrow or len(lower.edges) <= LIMIT_OVERSHOOT * limit:
                break
            wanted, fewer = (1 + LIMIT_OVERSHOOT) / 2 * limit, len(upper.edges)
            share = (wanted - fewer) / (len(lower.edges) - fewer)
            self._add_trial(upper.lam * (lower.lam / upper.lam) ** share)
        return next(trial for trial in self.trials if len(trial.edges) >= limit)

    def _is_past_minimum(self) -> bool:
        last, best, p = self.trials[-1], self.best, self.fitter.form.p
        if is_saturated(len(last.edges), p, self.score.n):
            return True
        if last is best:
            return False
        if len(last.edges) == self.fitter.n_possible_edges:
            return True
        if len(last.edges) > len(best.edges) + MANY_EDGES:
            return True
        has_risen = last.score - best.score > CLEAR_RISE * self._gain
        return has_risen and len(last.edges) > CLEAR_GROWTH * len(best.edges) + 4

    def _next_step(self) -> float:
        """The gain of new edges falls with lam. This aims just past where it equals their cost."""
        longest = LONGEST_STEP if self.fitter.form.p <= self.score.n else LONGEST_WIDE_STEP
        log_gains = []
        for upper, lower in pairwise(self.trials[-3:]):
            cost = self.score.edge_cost * (len(lower.edges) - len(upper.edges))
            if cost <= 0:
                return longest
            gain_per_cost = max(1 + (upper.score - lower.score) / cost, 1e-3)
            log_gains.append((math.log(upper.lam * lower.lam) / 2, math.log(gain_per_cost)))
        where, level = log_gains[-1]
        slope = (level - log_gains[0][1]) / (where - log_gains[0][0]) if len(log_gains) > 1 else 2
        step = math.log(self.trials[-1].lam) - (where - level / max(slope, 1.5)) + SHORTEST_STEP
        return min(max(step, SHORTEST_STEP if level > 0 else 2 * SHORTEST_STEP), longest)

    def _interval_to_bisect(self) -> int | None:
        """The interval to bisect next, as the index of the trial at its upper end, or None."""
        trials, best = self.trials, self.best
        middle = trials.index(best)
        widths = [math.log(upper.lam / lower.lam) for upper, lower in pairwise(trials)]
        improvements = {
            interval: self._possible_improvement(interval, middle, widths)
            for interval in (middle - 1, middle)
            if 0 <= interval < len(widths) and widths[interval] > MIN_INTERVAL
            if not trials[interval].has_edges_of(trials[interval + 1])
        }
        first = next(k for k, trial in enumerate(trials) if trial.has_edges_of(best))
        if 0 < first < middle and widths[first - 1] > MIN_INTERVAL and len(best.edges):
            improvements[first - 1] = self.score.edge_cost * (
                len(best.edges) > len(trials[first - 1].edges) + 1
            )
        interval = max(improvements, key=lambda one: improvements[one], default=None)
        return (
            interval
            if interval is not None and improvements[interval] > NEGLIGIBLE * self._gain
            else None
        )

    def _possible_improvement(self, interval: int, middle: int, widths: list[float]) -> float:
        """An estimate of how much the score can improve in an interval next to the best trial."""
        trials, other = self.trials, 2 * middle - 1 - interval
        far = trials[interval if interval < middle else interval + 1]
        # The score's noise grows as the square root of the number of edges that change.
        changed = abs(len(far.edges) - len(trials[middle].edges))
        noise = 0.3 * self.score.edge_cost * math.sqrt(changed)
        if not 0 <= other < len(widths):
            return max(noise, abs(far.score - trials[middle].score) / 8)
        opposite = trials[other if other < middle else other + 1]
        falling = (opposite.score - trials[middle].score) / widths[other]
        rising = (far.score - trials[middle].score) / widths[interval]
        curvature = (falling + rising) / (widths[interval] + widths[other])
        slope = falling - curvature * widths[other]  # of the parabola, downhill into the interval
        return noise + (slope**2 / (4 * curvature) if slope > 0 < curvature else 0)
