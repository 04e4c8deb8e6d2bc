"""A transform as it was learned from some rows, so that it can be applied to others."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ..._base.runtime.diagnostics import Name
from ..._base.runtime.precision import widest_dtype
from . import copula, ordinal
from .log_ratios import log_ratios
from .ranks import Ranking, doubled_ranks_among, quantiles


class Scores(NamedTuple):
    """What a transform by ranks keeps. It holds only plain data, as the estimator pickles it."""

    ordered: Tensor
    nu: float = math.inf
    metric: tuple[Tensor, ...] | None = None
    centre: Tensor | None = None
    by_rank: Tensor | None = None  # these two are for "ordinal"
    recolouring: Tensor | None = None

    def of(self, rows: Tensor) -> Tensor:
        if self.by_rank is not None:
            scores = ordinal.scores_of(self.ordered, self.by_rank, rows.T.to(self.ordered.dtype)).T
            if self.recolouring is None:
                return scores
            return (scores.nan_to_num() @ self.recolouring).masked_fill_(scores.isnan(), math.nan)
        doubled_ranks = doubled_ranks_among(
            self.ordered, rows.T.to(self.ordered.dtype).contiguous()
        )
        scores = quantiles(self.ordered.shape[1], self.nu, rows.device)[doubled_ranks]
        if self.metric is None or self.centre is None:
            return scores.T
        return (
            (scores - self.centre) * copula.Metric(*self.metric).weights(scores, self.nu).sqrt()
        ).T


class Learned(NamedTuple):
    rows: Tensor  # transformed, with NaN where a value is missing
    scores: Scores | None = None
    ranking: Ranking | None = None
    row_scale: Tensor | None = None  # what each row was multiplied by


def learn(
    transform: str, rows: Tensor, names: list[Name] | None, covariates: Tensor | None = None
) -> Learned:
    """``covariates`` has orthonormal rows. Their effects do not count as heavy tails."""
    if transform == "clr":
        return Learned(log_ratios(rows, names))
    if transform == "ordinal":
        return _learn_ordinal(rows.detach().to(widest_dtype(rows.device)))
    ranking = Ranking.of(rows.detach().T)
    nu = copula.degrees_of_freedom(ranking, covariates) if transform == "robust" else math.inf
    scores = ranking.scores(nu)
    if math.isinf(nu):
        return Learned(scores.T, Scores(ranking.ordered), ranking)
    own = scores if covariates is None else copula.without(scores, covariates)
    metric, weights = copula.fitted_metric(own, ranking.doubled_ranks, nu)
    if ranking.n_missing():
        observed = (ranking.doubled_ranks > 0).to(scores.dtype)
        centre = (scores.nan_to_num() @ weights / (observed @ weights))[:, None]
    else:
        centre = (scores @ weights / weights.sum())[:, None]
    kept = Scores(ranking.ordered, nu, tuple(metric), centre)
    return Learned(scores.sub_(centre).mul_(weights.sqrt()).T, kept, ranking, weights.sqrt())


def _learn_ordinal(rows: Tensor) -> Learned:
    """The recolouring has allowed for missing values, so its rows have none."""
    found = ordinal.ordinal_scores(rows.T)
    recolouring = ordinal.recolouring(found)
    kept = Scores(found.ranking.ordered, by_rank=found.by_rank, recolouring=recolouring)
    scores = found.scores.T
    return Learned(scores if recolouring is None else scores.nan_to_num() @ recolouring, kept)


def applied(scores: Scores | None, rows: Tensor, names: list[Name] | None) -> Tensor:
    """Transforms new rows. ``scores`` is None for log-ratios, which learn nothing."""
    return log_ratios(rows, names) if scores is None else scores.of(rows)
