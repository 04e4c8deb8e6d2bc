"""Centred log-ratios, for counts and for shares of a whole."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._base.runtime.diagnostics import Name, name_columns
from ..._base.runtime.spelling import option


def log_ratios(rows: Tensor, names: list[Name] | None) -> Tensor:
    """A zero counts as half the row's smallest positive entry, so counts and shares agree."""
    clr = option("transform", "clr")
    if (rows < 0).any():
        row, column = (rows < 0).nonzero()[0].tolist()
        raise ValueError(
            f"{clr} needs counts or shares, and {name_columns([column], names)} is "
            f'negative in row {row}. For data that is already on a log scale, use "robust".'
        )
    least = _least(rows)
    if least.isinf().any():
        row = int(least.isinf().nonzero()[0, 0])
        raise ValueError(f"{clr} needs a positive entry in each row; drop row {row}")
    logs = torch.where(rows == 0, least / 2, rows).log()
    return logs - logs.nanmean(dim=1, keepdim=True)


def zero_level(rows: Tensor) -> Tensor:
    """The log-ratio that a zero has in each row."""
    half = (_least(rows) / 2).nan_to_num(posinf=1)
    return -(torch.where(rows <= 0, half, rows) / half).log().nanmean(dim=1).nan_to_num()


def _least(rows: Tensor) -> Tensor:
    return rows.masked_fill(~(rows > 0), math.inf).amin(dim=1, keepdim=True)
