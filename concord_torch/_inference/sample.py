"""A sample that is ready to be tested, and the estimator and variance that suit it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._base.runtime.diagnostics import Name
from .._data.transforms.ordinal import OrdinalScores
from . import products, series
from .constraints import Constraints
from .correlations import CompleteCases, Pairwise, Pearson
from .variance import Bartlett, Independent, Jackknife, fold_count


@dataclass(frozen=True, eq=False)
class Sample:
    pearson: Pearson  # of the transformed columns, with any missing values filled
    variance: Independent
    scale: Tensor  # what each column was divided by
    least_p: Tensor  # by variable: the chance that shuffling it gives the very same column
    constraints: Constraints
    names: list[Name] | None
    is_constant: Tensor
    rank_noise: float = 0.0  # the variance of a score about the value that it stands for
    serial_inflation: float = 1.0  # Bartlett's factor for an average pair
    is_filter_suitable: bool = True
    observed: Tensor | None = None  # only if values are missing
    ordinal: OrdinalScores | None = None
    values: Tensor | None = field(default=None, repr=False)  # (n, p) as given, maybe in float32
    excess_inflation: float = 0.0  # the part of serial_inflation that comes from a changing memory

    @property
    def p(self) -> int:
        return len(self.scale)

    def correlations(self, pearson: Pearson) -> Pearson:
        """The estimator for ``self.pearson``, or for an adjusted copy of it."""
        if self.observed is None and self.ordinal is None:
            return pearson
        shared = pearson.rows, pearson.matrix, pearson.dof, pearson.design
        assert pearson.rows is not None and pearson.design is not None
        scores, observed, hermite = pearson.rows, self.observed, None
        if self.ordinal is not None:
            covariates = pearson.design[1:]
            scores = self.ordinal.scores.nan_to_num() * pearson.is_varying[:, None]
            scores = torch.cat([scores, covariates])
            linear = torch.zeros_like(self.ordinal.hermite[:1]).expand(len(covariates), -1)
            hermite = torch.cat([self.ordinal.hermite, linear])
            hermite[self.p :, 0] = 1
            if observed is not None:
                observed = torch.cat([observed, torch.ones_like(covariates, dtype=torch.bool)])
        elif observed is not None:
            scores = scores * observed
        pairwise = Pairwise(*shared, scores=scores, observed=observed, hermite=hermite)
        return pairwise if pearson.matrix is None else pairwise.with_matrix()

    def complete_cases(self, pearson: Pearson) -> CompleteCases | None:
        """The other estimator for missing values, which needs independent, continuous samples."""
        if self.observed is None or self.ordinal or type(self.variance) is not Independent:
            return None
        shared = pearson.rows, pearson.matrix, pearson.dof, pearson.design
        return CompleteCases(*shared, observed=self.observed)

    def variance_for(self, correlations: Pearson, residuals: Tensor | None) -> Independent:
        """No formula gives the variance under pairwise estimates, so they get a jackknife."""
        if isinstance(self.variance, Jackknife):
            return self.variance
        if isinstance(correlations, Pairwise):
            n = correlations.scores.shape[1]
            index, count = torch.arange(n, device=self.scale.device), min(fold_count(self.p), n)
            if isinstance(self.variance, Bartlett):  # blocks much longer than the memory
                count = max(min(count, int(n / (20 * self.serial_inflation))), min(8, n))
                return Jackknife(folds=index * count // n)
            return Jackknife(folds=index % count)
        if isinstance(self.variance, Bartlett) and residuals is not None:
            lags = self.variance.autocorrelations.shape[1]
            own = series.autocorrelations(residuals, lags).to(self.scale.dtype)
            excess = products.excess_inflation(residuals)
            return replace(self.variance, autocorrelations=own).plus(excess)
        return self.variance

    def effective_dof(self, correlations: Pearson) -> float:
        share = 1.0
        if isinstance(correlations, Pairwise) and correlations.is_varying.any():
            share = float(correlations.reliability[correlations.is_varying].mean()) ** 2
        return correlations.dof * share / self.serial_inflation
