"""The share of each variable's variance that the other variables explain."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._base.sparse import Symmetric
from .estimate import Estimate


def predictability(estimate: Estimate, settings: Mapping[str, Any]) -> Tensor | None:
    """One minus the residual variance over the variance, on the CPU. None if that is unknown."""
    estimate = estimate.to("cpu")
    variance = _variance(estimate, settings)
    if variance is None:
        return None
    return (1 - 1 / (estimate.precision_diagonal.detach().double() * variance)).clamp(min=0)


def _variance(estimate: Estimate, settings: Mapping[str, Any]) -> Tensor | None:
    """The variance of each column, on the scale of `precision_diagonal`."""
    if estimate.variance is not None:
        return estimate.variance.detach().double()
    if settings.get("standardize", True):
        return torch.ones(estimate.pattern.nodes, dtype=torch.float64, device="cpu")
    if settings.get("loss") == "gaussian":  # at the optimum, the inverse has the diagonal of S
        return _inverse_diagonal(estimate.omega)
    return None


def _inverse_diagonal(matrix: Symmetric) -> Tensor:
    """It inverts one connected component at a time, as the Gaussian solver does."""
    entries = tuple(index.numpy() for index in matrix.pattern.entries)
    sparse = scipy.sparse.csr_array((matrix.mirrored().detach().double().numpy(), entries))
    diagonal, components = 1 / sparse.diagonal(), matrix.pattern.components().numpy()
    for nodes in np.split(components.argsort(), np.bincount(components).cumsum()[:-1]):
        if len(nodes) > 1:
            diagonal[nodes] = np.linalg.inv(sparse[nodes][:, nodes].toarray()).diagonal()
    return torch.from_numpy(diagonal)
