"""The operations in plain torch: for any device, and the reference for the compiled kernels."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.sparse import Pattern, Symmetric
from . import rules
from .operands import DiagonalKind, Rows, Schedule, Shortlists, Task, Tile
from .sweeping import SweepingBackend

GATHERED_ENTRIES = 1 << 21


class PlainBackend(SweepingBackend):
    name = "plain torch"
    is_compiled = False

    def multiply(self, rows: Rows, omega: Symmetric, out: Tensor | None = None) -> Tensor:
        if rows.basis.device.type in ("cpu", "cuda"):
            return torch.sparse.mm(omega.pattern.csr(omega.values), rows.basis)
        return multiply_by_gathering(rows, omega)

    def sample(self, rows: Rows, state: Tensor, row: Tensor, column: Tensor) -> Tensor:
        if rows.is_covariance:
            return state[row, column % rows.p]
        chunk = _chunk(rows)
        return torch.cat(
            [
                (state[i] * rows.basis[j]).sum(dim=1)
                for i, j in zip(row.split(chunk), column.split(chunk))
            ]
        )

    def sweep(self, task: Task, values: Tensor, state: Tensor, schedule: Schedule) -> None:
        omega = Symmetric(task.pattern, values)
        nodes = task.nodes._replace(
            weight=rules.node_weights(omega.diagonal, task.nodes, task.rules)
        )
        for edges in classes_of(schedule):
            i, j = task.pattern.first[edges], task.pattern.second[edges]
            at_i, at_j, old = nodes.at(i), nodes.at(j), omega.off_diagonal[edges]
            forward = self.sample(task.rows, state, i, j) + at_j.shift * old
            backward = self.sample(task.rows, state, j, i) + at_i.shift * old
            gradient = (at_i.weight * forward + at_j.weight * backward) / 2
            curvature = (at_i.weight * at_j.curvature + at_j.weight * at_i.curvature) / 2
            new = rules.edge_update(old, gradient, curvature, task.lam[edges], task.rules)
            omega.off_diagonal[edges] = new
            update_state(task.rows, state, i, j, new - old)
        self._update_diagonal(task, omega, state)

    def _update_diagonal(self, task: Task, omega: Symmetric, state: Tensor) -> None:
        every = task.pattern.entries[0][: task.pattern.nodes]
        diagonal_product = (
            self.sample(task.rows, state, every, every) + task.nodes.shift * omega.diagonal
        )
        quadratic = diagonal_product
        if task.rules.diagonal == DiagonalKind.SYMLASSO:  # the only rule that reads it
            product = self.shifted_product(task, omega.values, state)
            quadratic = self.row_sums(task.pattern, product * omega.mirrored())
        new = rules.diagonal_update(
            omega.diagonal, diagonal_product, quadratic, task.nodes, task.rules
        )
        state.addcmul_((new - omega.diagonal)[:, None], task.rows.basis)
        omega.diagonal.copy_(new)

    def collect(self, tile: Tile, excluded: Pattern, shortlists: Shortlists) -> None:
        sizes = tile.gradient.abs_()
        problem = excluded.first // tile.p
        r = excluded.first % tile.p - tile.row_start
        c = excluded.second % tile.p - tile.column_start
        inside = (r >= 0) & (r < sizes.shape[1]) & (c >= 0) & (c < sizes.shape[2])
        problem, r, c = problem[inside], r[inside], c[inside]
        sizes[problem, r, c] = 0
        if tile.row_start == tile.column_start:
            sizes[problem, c, r] = 0
            sizes.diagonal(dim1=1, dim2=2).zero_()
        else:
            _scan_rows(Tile(sizes.mT, tile.column_start, tile.row_start, tile.p), shortlists)
        _scan_rows(tile, shortlists)


def classes_of(schedule: Schedule) -> list[Tensor]:
    """The edges of each class, across all the problems of a batch."""
    sizes = schedule.starts.diff()
    labels = torch.arange(len(sizes), device=sizes.device) % schedule.classes
    order = schedule.order[labels.repeat_interleave(sizes).argsort(stable=True)]
    return list(order.split(sizes.view(-1, schedule.classes).sum(dim=0).tolist()))


def update_state(rows: Rows, state: Tensor, i: Tensor, j: Tensor, change: Tensor) -> None:
    """Bring Ω times the basis up to date after a change to one class of edges."""
    state.index_add_(0, i, change[:, None] * rows.basis[j])
    state.index_add_(0, j, change[:, None] * rows.basis[i])


def multiply_by_gathering(rows: Rows, omega: Symmetric) -> Tensor:
    """For devices that have no sparse tensors."""
    state = torch.zeros_like(rows.basis)
    entries = *omega.pattern.entries, omega.mirrored()
    for i, j, value in zip(*(part.split(_chunk(rows)) for part in entries)):
        state.index_add_(0, i, value[:, None] * rows.basis[j])
    return state


def keep_best(scores: Tensor, partners: Tensor, length: int) -> Shortlists:
    """The best of each row. Ties go to the lower partner, as in the compiled kernels."""
    partners, by_partner = partners.sort(dim=-1, stable=True)
    scores, by_score = scores.gather(-1, by_partner).sort(dim=-1, descending=True, stable=True)
    return Shortlists(scores[..., :length], partners.gather(-1, by_score[..., :length]))


def _chunk(rows: Rows) -> int:
    return max(1, GATHERED_ENTRIES // rows.basis.shape[1])


def _scan_rows(tile: Tile, shortlists: Shortlists) -> None:
    problems, height, width = tile.gradient.shape
    length = shortlists.scores.shape[1]
    scores, partners = (
        table.view(problems, tile.p, length)[:, tile.row_start : tile.row_start + height]
        for table in shortlists
    )
    best, column = tile.gradient.topk(min(length, width), dim=2)
    column += (
        torch.arange(problems, device=column.device)[:, None, None] * tile.p + tile.column_start
    )
    merged = keep_best(torch.cat([scores, best], 2), torch.cat([partners, column], 2), length)
    scores.copy_(merged.scores)
    partners.copy_(merged.partners)
