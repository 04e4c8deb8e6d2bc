"""Finds the level shifts and trends of a series, so that they can be conditioned on.

One that many variables share is a common cause. It biases their partial correlations, which no
filter and no wider variance mends.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._data.transforms.copula import without
from . import series
from .covariates import orthonormal, residuals

MOST_TERMS, SAMPLES_PER_TERM = 32, 20
HIGHEST_TREND, HIGHEST_DEGREE = 6, 24  # the polynomials beyond the trends only show what is chance
EVIDENCE = 7.0  # minus the logarithm of the chance that a given term passes by luck
WINDOWS = 4, 16, 64
NEW = 1e-4  # the share of a term that must lie outside the design


def with_shifts(columns: Tensor, design: Tensor, position: Tensor) -> Tensor:
    """The design, with a row for each step or polynomial that explains more than memory could.

    Terms are added one at a time, and the filter is fitted anew, as a shift passes for memory.
    """
    n = columns.shape[1]
    room = min(MOST_TERMS, (n - len(design)) // SAMPLES_PER_TERM)
    if room < 2:
        return design
    rows = series.some_rows(residuals(columns, design).nan_to_num()).to(design.dtype)
    polynomials = _polynomials(design, min(HIGHEST_DEGREE, n // 4))
    for _ in range(room if len(rows) > 1 else 0):
        steps = _steps(rows, design)
        terms = torch.cat([steps, polynomials])
        gains, redundancy = _gains(rows, terms, design, position)
        # A tail bound of a mean of chi-squared values, times what any slow term gains here.
        margin = EVIDENCE * redundancy
        chance = (1 + 2 * margin**0.5 + 2 * margin) * gains.quantile(0.25).clamp(min=1)
        # A curve fits several steps roughly, and would hide them, so steps and the line go first.
        best = gains[: len(steps) + 1].argmax()
        if not gains[best] > chance:
            best = gains[: len(steps) + HIGHEST_TREND].argmax()
        if not gains[best] > chance:
            break
        design = orthonormal(torch.cat([design, terms[best][None]]))
        rows = series.some_rows(without(rows, design)).to(design.dtype)
    return design


def _polynomials(design: Tensor, count: int) -> Tensor:
    """Chebyshev's, from degree 1."""
    time = torch.linspace(-1, 1, design.shape[1], dtype=design.dtype, device=design.device)
    return (torch.arange(1, count + 1, device=design.device)[:, None] * time.acos()).cos()


def _steps(rows: Tensor, design: Tensor) -> Tensor:
    """The step that explains most of the rows, and those where nearby means differ most.

    A level that returns later explains little as one step, and shows only nearby.
    """
    n, sums = rows.shape[1], rows.cumsum(dim=1)
    count = torch.arange(1, n + 1, device=rows.device)
    outside = count - design.cumsum(dim=1).square().sum(dim=0)
    explained = sums.square().sum(dim=0) / outside
    lasts = [explained.masked_fill(outside <= NEW * count, 0).argmax()]
    for width in (width for width in WINDOWS if 4 * width <= n):
        change = sums[:, 2 * width :] - 2 * sums[:, width:-width] + sums[:, : -2 * width]
        lasts.append(change.square().sum(dim=0).argmax() + width)
    return (count > torch.stack(lasts)[:, None] + 1).to(design.dtype)


def _gains(rows: Tensor, terms: Tensor, design: Tensor, position: Tensor) -> tuple[Tensor, float]:
    """Each term's mean chi-squared by generalised least squares, and the rows' redundancy."""
    whiten = series.Filter.fitted(rows, position)
    known = orthonormal(torch.cat([design[:1], whiten(design[1:])]))
    is_new = without(terms, design).square().sum(dim=1) > NEW * terms.square().sum(dim=1)
    rows, terms = (
        torch.nn.functional.normalize(without(whiten(without(own, design)), known), dim=1)
        for own in (rows, terms)
    )
    gains = (terms @ rows.T).square().mean(dim=1) * rows.shape[1]
    return gains * is_new, series.redundancy(rows)
