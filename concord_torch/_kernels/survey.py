"""A round's scan, certificate and next working set through the CUDA kernels, with one host read."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.sparse import Pattern, Slots, Symmetric
from .backend import Evaluation
from .operands import LONGEST_SHORTLIST, Rows, Task, pieces, slots_of

TALLY_FIELDS = 6  # kTallyFields in csrc_cuda/survey.cuh


class Summary(NamedTuple):
    """Each field has an entry for each problem. They match Field in csrc_cuda/survey.cuh."""

    objective: list[float]
    residual: list[float]  # the largest KKT residual in the working set
    excess: list[float]  # the largest |G_ij| - lam outside it, at least 0
    edges: list[float]
    violators: list[float]  # the entries of the shortlists that exceed lam
    steepest: list[float]  # the largest |G_ij| in the working set
    indefinite: list[float]  # the nodes at which (Ω S Ω)_ii is negative
    scale: list[float]  # the largest ω_ii² s_ii
    duality_gap: list[float]  # it holds only for the lasso with no ridge
    sweeps: list[float]  # of the descent that came before
    next_pairs: list[float]


class SurveyRequest(NamedTuple):
    lam: float
    length: int  # of each node's shortlist
    screening_ratio: float  # pairs with |G_ij| above this share of lam are kept or added


class Surveyor:
    """For CONCORD's loss with one lam for all pairs. It holds a byte for each entry of Ω."""

    def __init__(self, operators: Any, rows: Rows) -> None:
        self._operators, self._rows = operators, rows
        basis, nodes = rows.basis, len(rows.basis)
        self._marks = basis.new_empty((nodes, rows.p), dtype=torch.uint8)
        self._starts = basis.new_empty(2 * (nodes + 1), dtype=torch.int64)
        self._tallies = basis.new_empty((nodes, TALLY_FIELDS), dtype=torch.float64)

    def survey(
        self,
        task: Task,
        values: Tensor,
        point: Evaluation,
        request: SurveyRequest,
        progress: Tensor | None = None,
    ) -> Summary:
        """``progress`` is that of a ``Descent``, which is then read along with the rest."""
        assert point.state is not None and request.length <= LONGEST_SHORTLIST
        rows, pattern, limits = self._rows, task.pattern, torch.finfo(values.dtype)
        most = min(len(pattern) + pattern.nodes * request.length, pattern.nodes * (rows.p - 1) // 2)
        sizes = rows.problems * len(Summary._fields), most, most
        report = pattern.first.new_empty(sum(sizes))
        summary, first, self._second = report.split_with_sizes(sizes)
        self._operators.survey(
            *(self._times_covariance(point.state), values, task.table, *slots_of(pattern)),
            *point[1:],
            values.new_empty(0, dtype=torch.float64) if progress is None else progress,
            *(self._tallies, summary.view(torch.float64), self._marks, self._starts),
            *(first, self._second),
            request.length,
            request.lam,
            min(max(2 * request.screening_ratio * request.lam, limits.tiny), limits.max),
        )
        numbers, ends = np.split(report.cpu().numpy(), sizes[:1])
        found = Summary(*numbers.view(np.float64).reshape(rows.problems, -1).T.tolist())
        self._omega = Symmetric(pattern, values)
        self._ends_on_host = ends.reshape(2, most)[:, : int(sum(found.next_pairs))]
        return found

    def regrown(self) -> Symmetric:
        """The Ω of the last survey, on the next working set."""
        (old, old_values), pairs = self._omega, self._ends_on_host.shape[1]
        values = old_values.new_empty(old.nodes + pairs)
        sizes = pairs, pairs, old.nodes + 1, *[old.nodes + 2 * pairs] * 3
        first, second, row_starts, *slots = indices = pieces(values, torch.int64, *sizes)
        self._operators.regrow(
            old_values, *slots_of(old), self._marks, self._starts, self._second, values, *indices
        )
        return Symmetric(
            indexed(Pattern(old.nodes, first, second), row_starts, Slots(*slots)), values
        )

    def listed(self) -> Pattern:
        """The next working set on the host, where it is coloured."""
        return Pattern(len(self._rows.basis), *map(torch.from_numpy, self._ends_on_host))

    def _times_covariance(self, state: Tensor) -> Tensor:
        rows = self._rows
        if rows.is_covariance:
            return state
        shape = rows.problems, rows.p, -1
        return torch.bmm(state.view(shape), rows.basis.view(shape).mT)


def indexed(pattern: Pattern, row_starts: Tensor, slots: Slots) -> Pattern:
    """Fills the pattern's cache with what it would otherwise sort for."""
    vars(pattern).update(row_starts=row_starts, slots=slots)
    return pattern
