"""A symmetric sparse matrix: a pattern and its values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.diagnostics import Name
from ..runtime.precision import moved
from .pattern import Pattern


class Symmetric(NamedTuple):
    pattern: Pattern
    values: Tensor

    @classmethod
    def from_dense(cls, matrix: Tensor, pattern: Pattern | None = None) -> Symmetric:
        """The upper triangle at the pattern, or else wherever it is not zero."""
        if pattern is None:
            pattern = Pattern(len(matrix), *matrix.triu(1).nonzero().T.contiguous())
        return cls(pattern, torch.cat([matrix.diagonal(), matrix[pattern.first, pattern.second]]))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Tensor]) -> Symmetric:
        diagonal, edges = arrays["diagonal"], arrays["off_diagonal"]
        pattern = Pattern.checked(diagonal.numel(), arrays["pairs"])
        if diagonal.ndim != 1 or edges.shape != (len(pattern),):
            raise ValueError("its arrays have the wrong shapes")
        return cls(pattern, torch.cat([diagonal, edges]))

    def arrays(self) -> dict[str, Tensor]:
        """The arrays to store. They are copies, since pickling a view saves its whole base."""
        diagonal, edges = self.diagonal.detach().clone(), self.off_diagonal.detach().clone()
        return {"pairs": self.pattern.pairs(), "diagonal": diagonal, "off_diagonal": edges}

    @classmethod
    def zeros(cls, nodes: int, like: Tensor) -> Symmetric:
        return cls(Pattern.empty(nodes, like.device), like.new_zeros(nodes))

    @property
    def diagonal(self) -> Tensor:
        return self.values[: self.pattern.nodes]

    @property
    def off_diagonal(self) -> Tensor:
        return self.values[self.pattern.nodes :]

    def select(self, mask: Tensor) -> Symmetric:
        which = mask.nonzero()[:, 0]
        if len(which) == len(mask):
            return self
        values = torch.cat([self.diagonal, self.off_diagonal.index_select(0, which)])
        return Symmetric(self.pattern.take(which), values)

    def coo(self) -> Tensor:
        return self.pattern.coo(self.values)

    def dense(self) -> Tensor:
        matrix = self.values.new_zeros(self.pattern.nodes, self.pattern.nodes)
        return matrix.index_put_(self.pattern.entries, self.mirrored())

    def mirrored(self) -> Tensor:
        """The values at ``pattern.entries``."""
        return torch.cat([self.values, self.off_diagonal])

    def scaled(self, factor: Tensor) -> Symmetric:
        """Each entry times the factors of its row and its column."""
        row, column = (end[: len(self.values)] for end in self.pattern.entries)
        return Symmetric(self.pattern, self.values * factor[row] * factor[column])

    def reordered(self, order: Tensor) -> Symmetric:
        """Node ``k`` of the result is node ``order[k]`` of this."""
        inverse, nodes = order.argsort(), self.pattern.nodes
        ends = inverse[self.pattern.first], inverse[self.pattern.second]
        pairs = Pattern(nodes, torch.minimum(*ends), torch.maximum(*ends))
        rank = pairs.keys.argsort()
        return Symmetric(
            pairs.take(rank), torch.cat([self.diagonal[order], self.off_diagonal[rank]])
        )

    def to(self, device: torch.device | str) -> Symmetric:
        return Symmetric(self.pattern.to(device), moved(self.values, device))

    def ranked_edges(
        self, names: Sequence[Name] | None, count: int | None = None
    ) -> list[tuple[Name, Name, float]]:
        """The largest off-diagonal entries in size, with the names of their ends."""
        labels = range(self.pattern.nodes) if names is None else names
        order = self.off_diagonal.abs().argsort(descending=True, stable=True)[:count]
        parts = self.pattern.first, self.pattern.second, self.off_diagonal
        return [(labels[i], labels[j], x) for i, j, x in zip(*(p[order].tolist() for p in parts))]

    def without_zeros(self) -> Symmetric:
        return self.select(self.off_diagonal != 0)

    def at(self, pattern: Pattern) -> Tensor:
        """The values on another pattern. The smaller of the two is looked up in the larger."""
        edges = self.values.new_zeros(len(pattern))
        if 0 < len(self.pattern) <= len(pattern):
            indices, is_stored = pattern.find(self.pattern)
            edges = edges.index_add(0, indices, self.off_diagonal * is_stored)
        elif len(self.pattern):
            indices, is_stored = self.pattern.find(pattern)
            edges = self.off_diagonal.index_select(0, indices) * is_stored
        return torch.cat([self.diagonal, edges])

    def widened(self, extra: Pattern) -> Symmetric:
        """The same matrix, with zeros stored at the extra pairs."""
        pattern, indices = self.pattern.merged(extra)
        off_diagonal = self.values.new_zeros(len(pattern)).index_copy_(
            0, indices, self.off_diagonal
        )
        return Symmetric(pattern, torch.cat([self.diagonal, off_diagonal]))
