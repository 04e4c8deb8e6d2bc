"""The CUDA operators ``survey`` and ``regrow`` in plain torch, with the same arguments."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base.sparse import Pattern

OUTSIDE, DROPPED, WANTED = range(3)  # Mark in csrc_cuda/survey.cuh


def survey(*arguments: Any) -> None:
    product, values, table, row_starts, column, variable = arguments[:6]
    diagonal_product, quadratic, gradient, residual, objective, progress = arguments[6:12]
    tallies, summary, marks, starts, first, second, length, lam, floor = arguments[12:]
    nodes, p = marks.shape
    row = _rows_of_slots(row_starts)

    def spread(by_variable: Tensor, is_taken: Tensor) -> Tensor:
        """A row for each problem, with zeros at the slots that are not taken."""
        matrix = tallies.new_zeros(nodes, p)
        matrix[row[is_taken], column[is_taken] % p] = by_variable[variable[is_taken]].double()
        return matrix.view(-1, p * p)

    is_kept = (values != 0) | (2 * gradient.abs() >= floor)
    marks.fill_(OUTSIDE)[row, column % p] = torch.where(is_kept, WANTED, DROPPED)[variable].byte()
    product = product.view(-1, p, p)
    sizes = (product + product.mT).abs().view(nodes, p).masked_fill(marks != OUTSIDE, 0)
    best, partners = (part[:, :length] for part in sizes.sort(descending=True, stable=True))
    is_listed = best > floor
    marks[is_listed.nonzero()[:, 0], partners[is_listed]] = WANTED
    excess = torch.where(is_listed, (best - 2 * lam) / 2, 0).clamp(min=0).view(nodes // p, -1)

    scale = values[:nodes].square() * table[:, 0]
    total, worst = spread(objective, column >= row).sum(dim=1), excess.amax(dim=1).double()
    steepest = spread(gradient.abs(), column > row).amax(dim=1)
    shrink = (lam / torch.maximum(steepest, lam + worst))[:, None]
    dual = 1 + (shrink * diagonal_product.view(-1, p)).clamp(min=0).log()
    dual -= shrink.square() * quadratic.view(-1, p) / 2
    pattern = _next_pairs(marks)
    fields = [
        total,
        spread(residual, column >= row).amax(dim=1),
        worst,
        spread(values != 0, column > row).sum(dim=1),
        (excess > 0).sum(dim=1),
        steepest,
        (~(quadratic > -1e-3 * scale)).view(-1, p).sum(dim=1),
        scale.view(-1, p).amax(dim=1),
        (total - dual.sum(dim=1)).clamp(min=0),
        progress[::2] if len(progress) else torch.zeros_like(total),
        (pattern.first // p).bincount(minlength=nodes // p),
    ]
    summary.copy_(torch.stack([field.double() for field in fields], dim=1).flatten())
    pair_starts = torch.searchsorted(pattern.first, torch.arange(nodes + 1, device=marks.device))
    starts.copy_(torch.cat([pair_starts, pattern.row_starts]))
    first[: len(pattern)], second[: len(pattern)] = pattern.first, pattern.second


def regrow(*arguments: Any) -> None:
    old_values, row_starts, column, variable, marks, _, _, values, *indices = arguments
    pattern, p = _next_pairs(marks), marks.shape[1]
    omega = old_values.new_zeros(marks.shape)
    omega[_rows_of_slots(row_starts), column % p] = old_values[variable]
    values.copy_(torch.cat([old_values[: pattern.nodes], omega[pattern.first, pattern.second % p]]))
    results = pattern.first, pattern.second, pattern.row_starts, *pattern.slots
    for output, result in zip(indices, results, strict=True):
        output.copy_(result)


def _rows_of_slots(row_starts: Tensor) -> Tensor:
    return torch.repeat_interleave(row_starts.diff())


def _next_pairs(marks: Tensor) -> Pattern:
    nodes, p = marks.shape
    is_wanted = (marks == WANTED).view(-1, p, p)
    problem, i, j = (is_wanted | is_wanted.mT).triu(1).nonzero().T
    return Pattern(nodes, problem * p + i, problem * p + j)
