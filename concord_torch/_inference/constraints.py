"""Finds exact linear constraints among the columns, as a LayerNorm or a shared total leaves."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._base.runtime import buffers
from .._engine.problem.forms import correlation_of
from .._kernels.gram import gram

EXACT = 1e-7  # an eigenvalue of the correlations below this is rounding
NEARLY_EXACT = 0.02  # up to this one may be, such as that of half-precision input
SEPARATION = 4.0  # the ratio between the constraints' eigenvalues and the next
FEWEST_TIED = 6  # columns that a nearly exact constraint must dominate
LOCAL_LEVERAGE = 0.15
SPARE_SAMPLES = 1.2  # per variable; with fewer, sampling alone makes eigenvalues near 0
FEWEST_FOR_FLOAT32 = 1000  # columns; a narrower table is quick enough in float64
ROUNDING_MARGIN = 10  # times the usual error of an eigenvalue, which is eps times the largest


@dataclass(frozen=True, eq=False)
class Constraints:
    directions: Tensor  # (p, k) orthonormal weights of the standardised columns
    n_local: int = 0  # the first so many tie only a few columns each, as copies do
    n_near: int = 0  # so many hold only nearly, as after rounding

    @classmethod
    def none(cls, like: Tensor) -> Constraints:
        return cls(like.new_zeros(len(like), 0))

    @property
    def count(self) -> int:
        return self.directions.shape[1]

    @property
    def spread_out(self) -> Tensor:
        return self.directions[:, self.n_local :]

    def taken_out(self, is_given_all: bool) -> int:
        """Local ones are kept as edges, unless they come with others in a fit of all pairs."""
        spread_out = self.count - self.n_local
        return self.count if is_given_all and spread_out else spread_out

    def columns(self) -> list[int]:
        leverage = self.directions.square().sum(dim=1)
        return (leverage > 1e-3 / len(leverage)).nonzero()[:, 0].tolist()

    def adapted_to(self, matrix: Tensor) -> Constraints:
        """For the correlations after ranking, which turns the directions a little."""
        if not self.count:
            return self
        ridge = torch.where(matrix.diagonal() > 0, 1e-3, 1).to(matrix).diag()
        factor, failure = torch.linalg.cholesky_ex(matrix + ridge)
        directions = self.directions * (matrix.diagonal() > 0)[:, None]
        for _ in range(0 if failure else 2):  # inverse iteration
            directions = torch.linalg.qr(torch.cholesky_solve(directions, factor)).Q
        return replace(self, directions=directions)


def can_be_found(p: int, dof: int) -> bool:
    return p > 1 and dof > SPARE_SAMPLES * p + 2


def are_ruled_out(values: Tensor) -> bool:
    """Whether float32 already shows that large (n, p) values have none, at a third of the cost."""
    if values.shape[1] < FEWEST_FOR_FLOAT32:
        return False
    unit = buffers.empty(values.shape, torch.float32, values.device)
    mean, lowest, highest = values.mean(dim=0), values.amin(dim=0), values.amax(dim=0)
    extent = (highest - lowest).masked_fill_(highest == lowest, torch.inf)
    if not (highest - lowest).isfinite().all():
        return False
    for part in buffers.pieces(values):
        unit[part] = (values[part] - mean).div_(extent)
    matrix = correlation_of(gram(unit))[0].fill_diagonal_(1)
    if not matrix.sum().isfinite():
        return False
    if _has_no_small_eigenvalue(matrix):
        return True
    eigenvalues = torch.linalg.eigvalsh(matrix)
    error = ROUNDING_MARGIN * torch.finfo(matrix.dtype).eps * eigenvalues[-1]
    low, high = eigenvalues[:-1] - error, eigenvalues[1:] + error
    return bool(low[0] > error) and not ((high > SEPARATION * low) & (low < NEARLY_EXACT)).any()


def find(matrix: Tensor, takes_near: bool = True) -> Constraints:
    """From the correlations before ranking, which would hide them, and after the covariates."""
    is_varying = matrix.diagonal() > 0
    matrix = matrix + (~is_varying).diag()
    if _has_no_small_eigenvalue(matrix):
        return Constraints.none(matrix)
    values, vectors = torch.linalg.eigh(matrix)
    rounding = max(EXACT, 10 * len(matrix) ** 0.5 * torch.finfo(matrix.dtype).eps)
    count, values = int((values < rounding).sum()), values.clamp(min=rounding)
    n_exact = count
    is_apart = (values[1:] > SEPARATION * values[:-1]) & (values[:-1] < NEARLY_EXACT)
    for end in (is_apart.nonzero()[:, 0] + 1).tolist() if takes_near else ():
        if end > count and _ties_many(values[count:], vectors[:, count:], end - count, is_varying):
            count = end
    found = _with_local_first(vectors[:, :count], int(is_varying.sum()))
    return replace(found, n_near=count - n_exact)


def _has_no_small_eigenvalue(matrix: Tensor) -> bool:
    shifted = matrix.clone()
    shifted.diagonal().sub_(NEARLY_EXACT)
    return not torch.linalg.cholesky_ex(shifted).info


def _ties_many(values: Tensor, vectors: Tensor, count: int, is_varying: Tensor) -> bool:
    """Whether the first directions give many columns most of their precision.

    A hub or a near-copy also has a small eigenvalue, but it dominates only one or two columns.
    """
    parts = vectors.square() / values
    tied = float((parts[:, :count].sum(dim=1) / parts.sum(dim=1).clamp(min=1e-30)).sum())
    p = int(is_varying.sum())
    return tied >= FEWEST_TIED * count or (tied >= 0.9 * p and tied >= 3.5 * count)


def _with_local_first(directions: Tensor, p: int) -> Constraints:
    is_heavy = directions.square().sum(dim=1) > LOCAL_LEVERAGE
    if is_heavy.sum() == p:
        return Constraints(directions, directions.shape[1] * (p <= 2 * directions.shape[1]))
    shares, rotation = torch.linalg.eigh(directions[is_heavy].T @ directions[is_heavy])
    return Constraints(directions @ rotation.flip(1), int((shares > 1 - 1e-6).sum()))
