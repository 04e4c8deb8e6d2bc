"""A transform as it was learned from some rows, so that it can be applied to others."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ..._base.runtime.diagnostics import Name
from ..._base.runtime.precision import widest_dtype
from . import copula
from .log_ratios import log_ratios
from .ranks import Ranking, grades_among, quantiles


class Scores(NamedTuple):
    """What "rank" and "robust" keep. It holds only plain data, as the estimator pickles it."""

    ordered: Tensor
    nu: float = math.inf
    metric: tuple[Tensor, ...] | None = None
    centre: Tensor | None = None

    def of(self, rows: Tensor) -> Tensor:
        grades = grades_among(self.ordered, rows.T.to(self.ordered.dtype).contiguous())
        scores = quantiles(self.ordered.shape[1], self.nu, rows.device)[grades]
        if self.metric is None or self.centre is None:
            return scores.T
        return (
            (scores - self.centre) * copula.Metric(*self.metric).weights(scores, self.nu).sqrt()
        ).T


class Learned(NamedTuple):
    rows: Tensor  # transformed, with NaN at the gaps
    scores: Scores | None = None
    ranking: Ranking | None = None
    row_scale: Tensor | None = None  # what each row was multiplied by


def learn(
    transform: str, rows: Tensor, names: list[Name] | None, covariates: Tensor | None = None
) -> Learned:
    """``covariates`` has orthonormal rows. What they explain is not taken for heavy tails."""
    if transform == "clr":
        return Learned(log_ratios(rows, names))
    ranking = Ranking.of(rows.detach().T)
    nu = copula.degrees_of_freedom(ranking, covariates) if transform == "robust" else math.inf
    scores = quantiles(len(rows), nu, rows.device)[ranking.grades]
    if math.isinf(nu):
        return Learned(scores.T, Scores(ranking.ordered), ranking)
    own = scores if covariates is None else copula.without(scores, covariates)
    metric = copula.fitted_metric(own, ranking.grades, nu)
    weights = metric.weights(own, nu)
    observed = (ranking.grades > 0).to(widest_dtype(rows.device))
    centre = (scores.nan_to_num() @ weights / (observed @ weights))[:, None]
    kept = Scores(ranking.ordered, nu, tuple(metric), centre)
    return Learned(scores.sub_(centre).mul_(weights.sqrt()).T, kept, ranking, weights.sqrt())


def applied(scores: Scores | None, rows: Tensor, names: list[Name] | None) -> Tensor:
    """New rows, under a transform that left these scores. Log-ratios leave none."""
    return log_ratios(rows, names) if scores is None else scores.of(rows)
