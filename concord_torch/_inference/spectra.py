"""The leading eigenpairs of a symmetric matrix."""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse.linalg import ArpackError, eigsh
from torch import Tensor

LARGEST_DENSE = 300  # beyond this Lanczos' method is faster than a full decomposition


def top_eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """At most ``count`` of them, the largest first. The vectors are columns."""
    if len(matrix) > max(LARGEST_DENSE, 5 * count):
        start = np.random.default_rng(0).standard_normal(len(matrix))
        try:
            found = eigsh(matrix.cpu().double().numpy(), count, which="LA", v0=start, tol=1e-8)
            values, vectors = (torch.from_numpy(part).to(matrix) for part in found)
        except ArpackError:  # a matrix of zeros, or eigenvalues that are too close
            values, vectors = torch.linalg.eigh(matrix)
    else:
        values, vectors = torch.linalg.eigh(matrix)
    return values.flip(0)[:count], vectors.flip(1)[:, :count]
