"""Two ways to hold S behind one interface: as a matrix, or as the data that it comes from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.runtime import buffers
from ..._kernels.backend import Backend
from ..._kernels.dispatch import backend_for
from ..._kernels.operands import Rows


class Gradient(NamedTuple):
    """Twice the off-diagonal of G, a tile at a time. ``error`` bounds the rounding in a tile."""

    write: Callable[[slice, slice, Tensor], object]
    dtype: torch.dtype
    error: float


@dataclass(frozen=True, eq=False)
class Form(ABC):
    """``stacked`` is (problems, p, width). ``variance`` is the diagonal of S, by node."""

    stacked: Tensor
    variance: Tensor

    @property
    def problems(self) -> int:
        return self.stacked.shape[0]

    @property
    def p(self) -> int:
        return self.stacked.shape[1]

    @property
    def nodes(self) -> int:
        return self.problems * self.p

    @property
    def device(self) -> torch.device:
        return self.stacked.device

    @property
    def dtype(self) -> torch.dtype:
        return self.stacked.dtype

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.stacked.flatten(0, 1), self.p, isinstance(self, CovarianceForm))

    @cached_property
    def backend(self) -> Backend:
        return backend_for(self.device)

    @abstractmethod
    def gradient(self, state: Tensor, approximate: bool) -> Gradient:
        """From Ω times the basis. If ``approximate``, a faster precision may be used."""

    @abstractmethod
    def doubled_covariance(self, factor: float, approximate: bool) -> Gradient:
        """The gradient at Ω = factor * I, which needs no product with Ω."""

    @abstractmethod
    def blocks(self, index: Tensor) -> Tensor:
        """S[nodes, nodes] for each row of ``index``."""

    @abstractmethod
    def rescaled(self, factor: Tensor) -> Form:
        """The form of the same data with each node multiplied by its factor."""


class CovarianceForm(Form):
    def gradient(self, state: Tensor, approximate: bool) -> Gradient:
        product = state.view_as(self.stacked)

        def write(rows: slice, columns: slice, out: Tensor) -> None:
            torch.add(product[:, rows, columns], product[:, columns, rows].mT, out=out)

        return Gradient(write, self.dtype, 0.0)

    def doubled_covariance(self, factor: float, approximate: bool) -> Gradient:
        def write(rows: slice, columns: slice, out: Tensor) -> None:
            torch.mul(self.stacked[:, rows, columns], 2 * factor, out=out)

        return Gradient(write, self.dtype, 0.0)

    def blocks(self, index: Tensor) -> Tensor:
        return self.rows.basis[index[:, :, None], index[:, None, :] % self.p]

    def rescaled(self, factor: Tensor) -> Form:
        by_row = factor.view(self.problems, self.p, 1)
        return CovarianceForm(self.stacked * (by_row * by_row.mT), self.variance * factor.square())


class DataForm(Form):
    def gradient(self, state: Tensor, approximate: bool) -> Gradient:
        # [X R X]: its first two thirds times its last two is X R' + R X' in a single product.
        n, dtype = self.stacked.shape[2], self._tile_dtype(approximate)
        joined = buffers.empty((self.problems, self.p, 3 * n), dtype, self.device)
        joined[..., :n] = self.stacked
        joined[..., n : 2 * n] = state.view_as(self.stacked)
        joined[..., 2 * n :] = self.stacked
        size = 2 * self._longest_row * float(torch.linalg.vector_norm(state, dim=1).max())
        return self._product(joined[..., : 2 * n], joined[..., n:], size)

    def doubled_covariance(self, factor: float, approximate: bool) -> Gradient:
        data = self.stacked.to(self._tile_dtype(approximate))
        return self._product(data * (2 * factor), data, 2 * factor * self._longest_row**2)

    def blocks(self, index: Tensor) -> Tensor:
        gathered = self.rows.basis[index]
        return gathered @ gathered.mT

    def rescaled(self, factor: Tensor) -> Form:
        by_row = factor.view(self.problems, self.p, 1)
        return DataForm(self.stacked * by_row, self.variance * factor.square())

    @cached_property
    def _longest_row(self) -> float:
        return float(self.variance.max().sqrt())

    def _tile_dtype(self, approximate: bool) -> torch.dtype:
        return torch.float32 if approximate and 1e-10 < self._longest_row < 1e10 else self.dtype

    def _product(self, left: Tensor, right: Tensor, size: float) -> Gradient:
        """``size`` bounds the sum of the absolute terms of any entry."""

        def write(rows: slice, columns: slice, out: Tensor) -> None:
            if self.problems == 1:  # mm takes strided operands as they are; bmm may copy them
                torch.mm(left[0, rows], right[0, columns].T, out=out[0])
            else:
                torch.bmm(left[:, rows], right[:, columns].mT, out=out)

        # The textbook bound for a dot product, with room for rounding its inputs.
        error = (left.shape[2] + 4) * torch.finfo(left.dtype).eps / 2 * size
        return Gradient(write, left.dtype, 0.0 if left.dtype == self.dtype else error)


def upper_tiles(p: int, size: int) -> Iterator[tuple[slice, slice]]:
    """Tiles on and above the diagonal of a p x p matrix, of about equal sides up to ``size``."""
    count = -(-p // size)
    side = min(size, -(-p // (16 * count)) * 16)
    spans = [slice(start, min(start + side, p)) for start in range(0, p, side)]
    for index, rows in enumerate(spans):
        for columns in spans[index:]:
            yield rows, columns


def correlation_of(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The correlations, with zeros for a constant variable, and the standard deviations."""
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    factor = variance.masked_fill(variance == 0, torch.inf).rsqrt()
    return covariance * factor[..., :, None] * factor[..., None, :], variance.detach().sqrt()
