"""Finds the lam of the lowest extended BIC from a few rough fits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

from .._base.sparse import Pattern
from .._engine.fitting.fitter import Fitter
from .._engine.optimization.solution import Solution
from .ebic import Scorer
from .walk import default_lam_min, is_saturated

# Steps are in log lam.
FIRST_STEP, LONGEST_STEP, SHORTEST_STEP = 0.25, 0.55, 0.1
LONGEST_WIDE_STEP = 0.3  # with more variables than samples, the edges multiply faster
FINEST = 0.03
NEGLIGIBLE = 0.002  # as a share of the best graph's gain in score over the empty one
CLEAR_RISE, CLEAR_GROWTH = 0.003, 1.15
MANY_EDGES = 1000  # a rise over so many is no accident of a few
MOST_REFINEMENTS = 12


@dataclass(frozen=True, eq=False)
class Trial:
    lam: float
    solution: Solution
    edges: Pattern
    score: float

    def has_edges_of(self, other: Trial) -> bool:
        return self.edges.keys.equal(other.edges.keys)


class LamSearch:
    """It strides down until the score has turned, and then halves the gaps that may hide better."""

    def __init__(self, fitter: Fitter, gamma: float) -> None:
        self.fitter, self.score = fitter, Scorer(fitter.dataset, gamma)
        self.trials: list[Trial] = []  # by falling lam

    def run(self) -> Trial:
        fitter = self.fitter
        lam, least = fitter.lam_max or 1.0, default_lam_min(fitter) / 16
        with fitter.progress_bar("choosing lam") as self._bar:
            self._try(lam)
            step = FIRST_STEP
            while fitter.lam_max and lam > least and not self._has_turned():
                lam = max(lam * math.exp(-step), least)
                self._try(lam)
                step = self._next_step()
            for _ in range(MOST_REFINEMENTS):
                if (gap := self._promising_gap()) is None:
                    break
                self._try(math.sqrt(self.trials[gap].lam * self.trials[gap + 1].lam))
        return self.best

    @property
    def best(self) -> Trial:
        """Graphs with the same edges tie, and the smallest lam shrinks their weights least."""
        lowest = min(self.trials, key=lambda trial: trial.score)
        return [trial for trial in self.trials if trial.has_edges_of(lowest)][-1]

    @property
    def _gain(self) -> float:
        return self.trials[0].score - min(trial.score for trial in self.trials)

    def _try(self, lam: float) -> None:
        place = sum(trial.lam > lam for trial in self.trials)
        start = self.trials[place - 1].solution.warm_start if place else None
        if start is not None and place < len(self.trials):
            below = self.trials[place].solution.warm_start
            solution = self.fitter.solve_roughly_between(lam, start, below)
        else:
            solution = self.fitter.solve_roughly(lam, start)
        edges = solution.omega.without_zeros().pattern
        trial = Trial(lam, solution, edges, self.score(edges, solution.precision_diagonal))
        self.trials.insert(place, trial)
        self._bar.show(1 - 0.8 ** len(self.trials), f"lam {lam:.3g}, {len(edges):,} edges")

    def _has_turned(self) -> bool:
        last, best, p = self.trials[-1], self.best, self.fitter.form.p
        if is_saturated(len(last.edges), p, self.score.n):
            return True
        if last is best:
            return False
        if 2 * len(last.edges) == p * (p - 1):
            return True
        if len(last.edges) > len(best.edges) + MANY_EDGES:
            return True
        has_risen = last.score - best.score > CLEAR_RISE * self._gain
        return has_risen and len(last.edges) > CLEAR_GROWTH * len(best.edges) + 4

    def _next_step(self) -> float:
        """New edges pay less and less. This aims just past where they stop paying their cost."""
        longest = LONGEST_STEP if self.fitter.form.p <= self.score.n else LONGEST_WIDE_STEP
        returns = []
        for upper, lower in pairwise(self.trials[-3:]):
            cost = self.score.edge_cost * (len(lower.edges) - len(upper.edges))
            if cost <= 0:
                return longest
            paid = max(1 + (upper.score - lower.score) / cost, 1e-3)
            returns.append((math.log(upper.lam * lower.lam) / 2, math.log(paid)))
        where, level = returns[-1]
        slope = (level - returns[0][1]) / (where - returns[0][0]) if len(returns) > 1 else 2
        step = math.log(self.trials[-1].lam) - (where - level / max(slope, 1.5)) + SHORTEST_STEP
        return min(max(step, SHORTEST_STEP if level > 0 else 2 * SHORTEST_STEP), longest)

    def _promising_gap(self) -> int | None:
        """The place of the trial above the gap that most deserves another, if any does."""
        trials, best = self.trials, self.best
        middle = trials.index(best)
        widths = [math.log(upper.lam / lower.lam) for upper, lower in pairwise(trials)]
        hopes = {
            gap: self._hope(gap, middle, widths)
            for gap in (middle - 1, middle)
            if 0 <= gap < len(widths) and widths[gap] > FINEST
            if not trials[gap].has_edges_of(trials[gap + 1])
        }
        first = next(k for k, trial in enumerate(trials) if trial.has_edges_of(best))
        if 0 < first < middle and widths[first - 1] > FINEST and len(best.edges):
            hopes[first - 1] = self.score.edge_cost * (
                len(best.edges) > len(trials[first - 1].edges) + 1
            )
        gap = max(hopes, key=lambda one: hopes[one], default=None)
        return gap if gap is not None and hopes[gap] > NEGLIGIBLE * self._gain else None

    def _hope(self, gap: int, middle: int, widths: list[float]) -> float:
        """How far below the best the score may go in a gap beside it."""
        trials, other = self.trials, 2 * middle - 1 - gap
        far = trials[gap if gap < middle else gap + 1]
        # The score is rough, by about the root of the number of edges that come or go.
        changed = abs(len(far.edges) - len(trials[middle].edges))
        roughness = 0.3 * self.score.edge_cost * math.sqrt(changed)
        if not 0 <= other < len(widths):
            return max(roughness, abs(far.score - trials[middle].score) / 8)
        behind = trials[other if other < middle else other + 1]
        falling = (behind.score - trials[middle].score) / widths[other]
        rising = (far.score - trials[middle].score) / widths[gap]
        bend = (falling + rising) / (widths[gap] + widths[other])
        slope = falling - bend * widths[other]  # of the parabola, downhill into the gap
        return roughness + (slope**2 / (4 * bend) if slope > 0 < bend else 0)
