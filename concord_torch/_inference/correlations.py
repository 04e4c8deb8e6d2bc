"""The first choice of a test: how the correlations are estimated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from typing_extensions import Self

from .._data.transforms.ordinal import latent_correlations, pairwise_correlations, pairwise_sums
from .._engine.problem.forms import correlation_of
from .._kernels.gram import gram

LARGEST_MATRIX = 2000  # with more variables, and over twice as many as rows, none is held
BLOCK_ENTRIES = 1 << 21


@dataclass(frozen=True, eq=False)
class Pearson:
    """The sample correlations. At least one of ``rows`` and ``matrix`` is given.

    Throughout this package a data tensor has a row for each variable and a column for each sample.
    """

    rows: Tensor | None  # free of the design, and of length 1, or 0 for a constant variable
    matrix: Tensor | None
    dof: int  # the number of samples less the size of the design
    design: Tensor | None = None  # orthonormal rows that span the mean and the covariates

    @classmethod
    def of(cls, rows: Tensor, design: Tensor) -> Self:
        matrix = gram(rows.T) if holds_matrix(*rows.shape) else None
        return cls(rows, matrix, rows.shape[1] - len(design), design)

    @property
    def basis(self) -> Tensor:
        """The matrix if it is held, and otherwise the rows."""
        held = self.rows if self.matrix is None else self.matrix
        assert held is not None
        return held

    @cached_property
    def is_varying(self) -> Tensor:
        return self.basis.abs().amax(dim=1) > 0

    def at(self, first: Tensor, second: Tensor) -> Tensor:
        if self.matrix is not None:
            return self.matrix[first, second]
        pairs = torch.stack([first, second], dim=1)
        pieces = pairs.split(max(1, BLOCK_ENTRIES // self.basis.shape[1]))
        return torch.cat([self.blocks(piece)[:, 0, 1] for piece in pieces])

    def blocks(self, members: Tensor) -> Tensor:
        """The correlations among each row of ``members``."""
        if self.matrix is not None:
            return self.matrix.take(members[:, :, None] * len(self.matrix) + members[:, None, :])
        gathered = self.basis[members]
        return gathered @ gathered.mT

    def information(self, first: Tensor, second: Tensor) -> Tensor | float:
        """The share of the samples that a pair's estimate is worth, if it is uncorrelated."""
        return 1.0

    def extreme(self) -> Pearson | None:
        """Other correlations that the data allows, if leaving out samples would not show them."""
        return None

    def restricted(self, variables: Tensor) -> Self:
        rows = None if self.rows is None else self.rows[variables]
        matrix = None if self.matrix is None else self.blocks(variables[None])[0]
        return replace(self, rows=rows, matrix=matrix)

    def without(self, fold: Tensor) -> Pearson:
        """The sums of products without these samples, with the design fitted again."""
        assert self.rows is not None and self.design is not None
        if self.matrix is None:
            is_kept = _all_but(fold, self.rows.shape[1])
            rows, design = self.rows[:, is_kept], self.design[:, is_kept]
            slopes = rows @ design.T @ torch.linalg.pinv(design @ design.T, 1e-9, hermitian=True)
            return Pearson(rows - slopes @ design, None, self.dof)
        return Pearson(None, self.matrix - gram(self.left_out(self.rows, fold).T), self.dof)

    def left_out(self, rows: Tensor, fold: Tensor) -> Tensor:
        """Samples whose products are what the sums of products of ``rows`` lose with the fold."""
        assert self.design is not None
        # Woodbury's identity: refitting the design stretches the samples of high leverage.
        _, singular_values, directions = torch.linalg.svd(self.design[:, fold], full_matrices=False)
        rest = 1 - singular_values.square()
        stretch = torch.where(rest > 1e-9, rest.rsqrt() - 1, 0).to(rows.dtype)
        samples, directions = rows.gather(1, fold.expand(len(rows), -1)), directions.to(rows.dtype)
        return samples.addmm_(samples @ directions.T * stretch, directions)


@dataclass(frozen=True, eq=False, kw_only=True)
class CompleteCases(Pearson):
    """Each regression uses the samples in which all its variables were observed.

    That is the exact test, and the best one while few values are missing. ``rows`` and ``matrix``
    have the missing values filled, and only serve to choose what to condition on.
    """

    observed: Tensor

    def restricted(self, variables: Tensor) -> Self:
        return replace(super().restricted(variables), observed=self.observed[variables])


@dataclass(frozen=True, eq=False, kw_only=True)
class Pairwise(Pearson):
    """Each pair is estimated on its own, so the matrix may be indefinite.

    A pair uses the samples in which both were observed. With ``hermite``, its correlation is that
    of the normal variables behind ordinal scores, given the covariates that end ``scores``.
    """

    scores: Tensor  # 0 where missing
    observed: Tensor | None
    hermite: Tensor | None
    is_extreme: bool = False  # nearly empty cells of cross tables are taken as emptier still

    def extreme(self) -> Pearson | None:
        if self.hermite is None:
            return None
        if self.matrix is None:
            return replace(self, is_extreme=True)
        matrix = replace(self, is_extreme=True)._from_sums(self._sums, self._everything)[0]  # noqa: SLF001
        return None if matrix.equal(self.matrix) else Pearson(None, matrix, self.dof)

    def with_matrix(self) -> Self:
        held = replace(self, matrix=self._from_sums(self._sums, self._everything)[0])
        vars(held)["_sums"] = self._sums
        return held

    def blocks(self, members: Tensor) -> Tensor:
        if self.matrix is not None:
            return super().blocks(members)
        members = torch.cat([members, self._covariates.expand(len(members), -1)], dim=1)
        observed = None if self.observed is None else self.observed[members]
        return self._from_sums(pairwise_sums(self.scores[members], observed), members)

    def information(self, first: Tensor, second: Tensor) -> Tensor:
        return self.reliability[first] * self.reliability[second]

    @cached_property
    def reliability(self) -> Tensor:
        """For each variable: its share of observed values, times what its levels keep of it."""
        share = self.scores.new_ones(len(self.scores))
        if self.observed is not None:
            share = self.observed.sum(dim=1) * share / self.observed.shape[1]
        if self.hermite is not None:
            share = share * self.hermite[:, 0].square()
        return share[: len(self.basis)]

    def restricted(self, variables: Tensor) -> Self:
        kept = torch.cat([variables, self._covariates])
        return replace(
            super().restricted(variables),
            scores=self.scores[kept],
            observed=None if self.observed is None else self.observed[kept],
            hermite=None if self.hermite is None else self.hermite[kept],
        )

    def without(self, fold: Tensor) -> Pearson:
        chosen = _all_but(fold, self.scores.shape[1]) if self.matrix is None else fold
        scores = self.scores[:, chosen]
        observed = None if self.observed is None else self.observed[:, chosen]
        if self.matrix is None:
            return replace(self, scores=scores, observed=observed)
        left_out = pairwise_sums(scores[None], None if observed is None else observed[None])
        sums = [whole - part for whole, part in zip(self._sums, left_out)]
        return Pearson(None, self._from_sums(sums, self._everything)[0], self.dof)

    @property
    def _everything(self) -> Tensor:
        return torch.arange(len(self.scores), device=self.scores.device)[None]

    @property
    def _covariates(self) -> Tensor:
        return self._everything[0, len(self.basis) :]

    @cached_property
    def _sums(self) -> list[Tensor]:
        observed = None if self.observed is None else self.observed[None]
        return pairwise_sums(self.scores[None], observed)

    def _from_sums(self, sums: list[Tensor], members: Tensor) -> Tensor:
        if self.hermite is None:
            blocks = pairwise_correlations(sums)
        else:
            blocks = latent_correlations(sums, self.hermite[members], self.is_extreme)
        own = members.shape[1] - len(self._covariates)
        if own == members.shape[1]:
            return blocks
        across = blocks[:, :own, own:]
        explained = across @ torch.linalg.pinv(blocks[:, own:, own:], 1e-6, hermitian=True)
        left = blocks[:, :own, :own] - explained @ across.mT
        is_left = left.diagonal(dim1=1, dim2=2) > 1e-3
        return correlation_of(left * is_left[:, :, None] * is_left[:, None, :])[0]


def canonical_order(rows: Tensor) -> Tensor:
    """Sorts the variables by their summed correlations, which undoes the order they came in."""
    return (rows @ rows.sum(dim=0)).argsort(stable=True)


def holds_matrix(p: int, n: int) -> bool:
    return p <= 2 * n or p <= LARGEST_MATRIX


def _all_but(fold: Tensor, n: int) -> Tensor:
    return torch.ones(n, dtype=torch.bool, device=fold.device).index_fill_(0, fold, False)
