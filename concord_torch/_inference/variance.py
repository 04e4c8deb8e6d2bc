"""The third choice of a test: how the variance of an estimate is estimated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .estimates import Estimates

MOST_FOLDS, MOST_FOLDS_IF_LARGE = 64, 32
LARGE_P = 500  # from here, an inverse for each fold is most of the time
NEARLY_ONE = 1 - 1e-15


class Measures(NamedTuple):
    """Estimates with their uncertainty. Each field has an entry for each pair, or one for all."""

    estimate: Tensor
    dof: Tensor  # of Student's t, as if from so many independent samples; 0 if it cannot be tested
    n_given: Tensor
    tail_inflation: Tensor
    jackknife_variance: Tensor  # of Fisher's z, or 0 if there is no jackknife
    jackknife_dof: Tensor


@dataclass(frozen=True, eq=False)
class Independent:
    """The textbook's variance, widened where the residuals have heavy tails."""

    least_inflation: float = 1.0

    def measure(self, estimates: Estimates) -> Measures:
        inflation = estimates.tail_inflation().clamp(min=self.least_inflation)
        return self.lower_bound(estimates)._replace(tail_inflation=inflation)

    def lower_bound(self, estimates: Estimates) -> Measures:
        """Measures that cost nothing more, and whose variance is no larger than the real one."""
        share, n_given = self.effective_share(estimates), estimates.n_given
        # Each variable conditioned on uses up a whole effective sample.
        dof = (estimates.dof * share - n_given * (1 - share)).clamp(min=0)
        one = estimates.values.new_ones(())
        return Measures(estimates.values, dof, n_given, one * self.least_inflation, 0 * one, one)

    def effective_share(self, estimates: Estimates) -> Tensor | float:
        return estimates.correlations.information(estimates.first, estimates.second)


@dataclass(frozen=True, eq=False, kw_only=True)
class Bartlett(Independent):
    """For a series: the variance grows by ``1 + 2 Σ a_i(k) a_j(k)``."""

    autocorrelations: Tensor  # (p, lags) of each variable's residuals, from lag 1

    def effective_share(self, estimates: Estimates) -> Tensor:
        return 1 / (1 + 2 * estimates.dot(self.autocorrelations)).clamp(min=1)

    def plus(self, excess: float) -> Bartlett:
        """With every pair's factor larger by ``excess``, as one more lag that all share."""
        if not excess:
            return self
        own = torch.nn.functional.pad(self.autocorrelations, (0, 1), value=(excess / 2) ** 0.5)
        return replace(self, autocorrelations=own)


@dataclass(frozen=True, eq=False, kw_only=True)
class Jackknife(Independent):
    """The spread of the estimates without each fold of the samples in turn.

    A cluster sandwich on the residuals would be cheaper. But a regression on more variables than
    there are clusters absorbs the clusters' effects, and the sandwich then misses them.
    """

    folds: Tensor  # the fold of each sample, counted from 0

    def measure(self, estimates: Estimates) -> Measures:
        variance = self.variance_of(lambda fold: fisher_z(estimates.without(fold)))
        variance += unseen_variance(estimates)
        dof = variance.new_full((), self.dof)
        return self.lower_bound(estimates)._replace(jackknife_variance=variance, jackknife_dof=dof)

    @property
    def dof(self) -> float:
        """One less than the number of folds, and fewer where their sizes differ."""
        sizes = self.folds.bincount().cpu().double()
        return max(float(sizes.sum().square() / sizes.square().sum()) - 1, 1)

    def design_effect(self, rows: Tensor) -> float:
        """The variance of a plain correlation of these rows, over that for independent samples."""
        if len(rows) < 2:
            return 1.0
        whole, n = rows @ rows.T, rows.shape[1]
        variance = self.variance_of(
            lambda fold: (whole - rows[:, fold] @ rows[:, fold].T) * (n / (n - len(fold)))
        )
        return max(n * float((variance / (1 + whole.square())).median()), 1)

    def variance_of(self, statistic: Callable[[Tensor], Tensor]) -> Tensor:
        """``statistic`` takes the samples to leave out. This is Welford's running variance."""
        folds = self.folds.argsort(stable=True).split(self.folds.bincount().tolist())
        mean = statistic(folds[0])
        squares = torch.zeros_like(mean)
        for count, fold in enumerate(folds[1:], start=2):
            deviation = statistic(fold) - mean
            mean = mean + deviation / count
            squares.addcmul_(deviation, deviation, value=1 - 1 / count)
        return squares * (1 - 1 / len(folds))


def unseen_variance(estimates: Estimates) -> Tensor:
    """What a jackknife misses where a cell of a cross table is empty in every fold."""
    extreme = estimates.under(lambda correlations: correlations.extreme())
    return (fisher_z(extreme) - fisher_z(estimates.values)).square()


def fisher_z(correlation: Tensor) -> Tensor:
    limit = min(NEARLY_ONE, 1 - torch.finfo(correlation.dtype).eps)
    return correlation.clamp(-limit, limit).atanh()


def fold_count(p: int) -> int:
    return MOST_FOLDS if p < LARGE_P else MOST_FOLDS_IF_LARGE


def dealt(clusters: Tensor, count: int) -> Tensor:
    """The fold of each sample. Clusters are dealt largest first, back and forth, to even out."""
    sizes = clusters.bincount()
    turn = sizes.argsort(descending=True, stable=True).argsort() % (2 * count)
    return torch.minimum(turn, 2 * count - 1 - turn)[clusters]
