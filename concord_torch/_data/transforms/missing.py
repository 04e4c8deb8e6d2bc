"""Fills missing values by Soft-Impute. benchmarks/missing_values.py compares the alternatives."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._base.runtime import memory
from ..._base.runtime.precision import widest_dtype
from ..completion.observed import DenseObserved
from ..completion.solver import Imputer
from ..validation.arrays import Table, check_cells

HELD_OUT_SHARE = 0.1
GRID_RATIO = 0.72
TOLERANCE = 1e-2  # the filled values are far noisier than this
MAX_ITER = 200
MAX_RANK = 200


def completed(table: Table) -> Table:
    """Gradients reach the observed values, with the filled ones held fixed."""
    values = table.values.to(table.dtype)
    memory.check_available(
        80 * values.numel(), values.device, "imputing", "Drop incomplete rows instead."
    )
    check_cells(table, True)
    with torch.no_grad():
        imputed = [_imputed(one) for one in values.reshape(-1, *values.shape[-2:])]
    return Table(
        torch.where(values.isnan(), torch.stack(imputed).view_as(values), values), table.names
    )


def _imputed(values: Tensor) -> Tensor:
    is_missing = values.isnan()
    # From an observed value, so that a constant column is filled with exactly its constant.
    origin = values.masked_fill(is_missing, -math.inf).amax(dim=0).to(widest_dtype(values.device))
    offset = (values - origin).nanmean(dim=0)
    centred = values - origin - offset
    deviation = centred.square().nanmean(dim=0).sqrt()
    low_rank = _low_rank((centred / deviation.masked_fill(deviation == 0, 1)).to(values.dtype))
    return (origin + offset + deviation * low_rank).to(values.dtype)


def _low_rank(standardised: Tensor) -> Tensor:
    """Uses the lam that best predicts some held-out entries. At worst the result is zero."""
    uniform = torch.rand(
        standardised.shape, generator=torch.Generator().manual_seed(0), device="cpu"
    )
    is_held = (uniform < HELD_OUT_SHARE).to(standardised.device) & ~standardised.isnan()
    trial = Imputer(
        DenseObserved(standardised.masked_fill(is_held, math.nan)), TOLERANCE, MAX_ITER, MAX_RANK
    )
    truth = standardised[is_held]
    best, lam, error = trial.zero, trial.lam_max, float(truth.square().sum())
    for _ in range(20):
        svd = trial.solve(best, lam * GRID_RATIO, hard=False).svd
        lower = float((svd.factors.dense()[is_held] - truth).square().sum())
        if not lower < error:
            break
        best, lam, error = svd, lam * GRID_RATIO, lower
    final = Imputer(DenseObserved(standardised), TOLERANCE, MAX_ITER, MAX_RANK)
    return final.solve(best, lam, hard=False).svd.factors.dense()
