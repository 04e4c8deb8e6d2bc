"""Fits to subsets of the rows."""

from __future__ import annotations

import torch
from torch import Tensor

from .._data.validation.arrays import Table
from .._engine.fitting.fitter import Fitter
from .._engine.fitting.prepare import dataset_of


def rows_of(fitter: Fitter, purpose: str) -> Tensor:
    dataset = fitter.dataset
    if dataset.source is None or dataset.source_is_covariance:
        raise ValueError(f"{purpose} needs the rows: pass X as one table")
    return (dataset.source if dataset.raw is None else dataset.raw).detach()


def fitter_of(whole: Fitter, rows: Tensor) -> Fitter:
    """The subset is standardised on its own. A column that is constant in it gets no warning."""
    options = whole.options.replace(progress=False)
    return Fitter(dataset_of(Table(rows, whole.dataset.names), options), options)


def shuffled(n: int, generator: torch.Generator, device: torch.device) -> Tensor:
    return torch.randperm(n, generator=generator, device="cpu").to(device)
