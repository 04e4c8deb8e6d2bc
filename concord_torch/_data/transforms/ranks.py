"""Ranks within each column, and the scores of a distribution at those ranks.

Ranks are held doubled, so that the mean ranks of ties are integers. 0 marks a missing value.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..._base.runtime import buffers
from ..._base.runtime.precision import widest_dtype
from ..._kernels import ranking

KNOTS = np.linspace(-6.5, 0, 600)  # normal scores, between which Student's are interpolated


class Ranking(NamedTuple):
    """Tensors have a row for each variable."""

    ordered: Tensor  # the values, sorted, with infinity for the missing ones
    doubled_ranks: Tensor

    @classmethod
    def of(cls, columns: Tensor) -> Ranking:
        if ranking.can_rank(columns):
            return cls(*ranking.rank(columns))
        has_missing = bool(columns.sum().isnan())
        values = (columns.nan_to_num(math.inf) if has_missing else columns).contiguous()
        order = _argsort(values)
        ordered = values.gather(1, order)
        rising = torch.arange(2, 2 * values.shape[1] + 1, 2, device=values.device).expand_as(order)
        if has_missing or (ordered[:, 1:] == ordered[:, :-1]).any():
            rising = doubled_ranks_among(ordered, ordered, _runs(ordered))
        return cls(ordered, torch.empty_like(order).scatter_(1, order, rising))

    def runs(self) -> tuple[Tensor, Tensor]:
        """For each entry of ``ordered``, how many values are below it, and how many up to it."""
        return _runs(self.ordered)

    def tie_sizes(self) -> Tensor:
        """For each index in ``ordered``, how many values equal it. It is 1 for a missing value."""
        below, up_to = self.runs()
        return (up_to - below).masked_fill_(self.ordered == math.inf, 1)

    def n_missing(self) -> int:
        ordered = self.ordered
        return int((ordered[ordered[:, -1] == math.inf] == math.inf).sum())

    def scores(self, nu: float) -> Tensor:
        """Student's quantile, or the normal's for an infinite ``nu``, of each value."""
        table = quantiles(self.ordered.shape[1], nu, self.ordered.device)
        scores = buffers.empty(self.ordered.shape, table.dtype, table.device)
        for part in buffers.pieces(scores):
            torch.gather(
                table.expand(len(scores[part]), -1), 1, self.doubled_ranks[part], out=scores[part]
            )
        return scores


def doubled_ranks_among(
    ordered: Tensor, values: Tensor, runs: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """A new value ranks halfway between its neighbours. Incomplete columns are stretched to n."""
    below, up_to = runs or (torch.searchsorted(ordered, values, right=r) for r in (False, True))
    n, count = ordered.shape[1], (ordered < math.inf).sum(dim=1, keepdim=True)
    doubled_ranks = below + up_to + 1
    if (count < n).any():
        doubled_ranks = (doubled_ranks * (n + 1) + (count + 1) // 2) // (count + 1)
    return doubled_ranks.masked_fill_(~(values < math.inf), 0)


def quantiles(n: int, nu: float, device: torch.device) -> Tensor:
    """Student's quantile, or the normal's for an infinite ``nu``, at each doubled rank."""
    lower = special.ndtri(np.arange(1, n + 2) / (2 * n + 2))
    if nu < math.inf:
        lower = np.sinh(np.interp(lower, KNOTS, _student_knots(nu)))
    table = np.concatenate([[math.nan], lower, -lower[-2::-1]])
    return torch.as_tensor(table, dtype=widest_dtype(device), device=device)


@functools.lru_cache(32)
def _student_knots(nu: float) -> np.ndarray:
    return np.arcsinh(np.append(special.stdtrit(nu, special.ndtr(KNOTS[:-1])), 0))


def _runs(ordered: Tensor) -> tuple[Tensor, Tensor]:
    """Where the run of equal values around each index starts, and where it has ended."""
    n = ordered.shape[1]
    index = torch.arange(n, device=ordered.device)
    changes = torch.nn.functional.pad(ordered[:, 1:] != ordered[:, :-1], (1, 1), value=True)
    starts = (index * changes[:, :-1]).cummax(1).values
    return starts, n - (index * changes[:, 1:].flip(1)).cummax(1).values.flip(1)


def _argsort(values: Tensor) -> Tensor:
    if values.is_cpu:  # NumPy's sort is vectorised, and several times faster
        return torch.from_numpy(np.argsort(np.from_dlpack(values), axis=1))
    return values.argsort(dim=1)
