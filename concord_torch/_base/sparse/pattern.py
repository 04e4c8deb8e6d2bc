"""Which entries of a symmetric sparse matrix are stored."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor


class Slots(NamedTuple):
    """Both triangles and the diagonal, in row-major order."""

    row: Tensor
    column: Tensor
    variable: Tensor  # the index of each slot's entry in the values


@dataclass(frozen=True, eq=False)
class Pattern:
    """Pairs with ``first < second``, in lexicographic order.

    A matrix on a pattern is one vector of values: the diagonal, then the pairs. A batch is one
    block-diagonal pattern, in which node ``i`` of problem ``b`` is node ``b * p + i``.
    """

    nodes: int
    first: Tensor
    second: Tensor

    @classmethod
    def empty(cls, nodes: int, device: torch.device) -> Pattern:
        no_pairs = torch.empty(0, dtype=torch.int64, device=device)
        return cls(nodes, no_pairs, no_pairs)

    @classmethod
    def complete(cls, p: int, problems: int, device: torch.device) -> Pattern:
        return cls(p, *torch.triu_indices(p, p, 1, device=device)).repeated(problems)

    @classmethod
    def from_pairs(cls, nodes: int, one: Tensor, other: Tensor) -> Pattern:
        """Accepts pairs in any order and direction, with repeats."""
        keys = (torch.minimum(one, other) * nodes + torch.maximum(one, other)).unique()
        first = keys // nodes
        return cls(nodes, first, keys - first * nodes)

    @classmethod
    def checked(cls, nodes: int, pairs: Tensor) -> Pattern:
        """Validate stored ``pairs()``, since the kernels index with them unchecked."""
        if pairs.dtype != torch.int64 or pairs.ndim != 2 or len(pairs) != 2:
            raise ValueError("its arrays have the wrong shapes")
        first, second = pairs.contiguous()
        pattern = cls(nodes, first, second)
        in_range = (first >= 0) & (first < second) & (second < nodes)
        if not (in_range.all() and (pattern.keys.diff() > 0).all()):
            raise ValueError("its edges are out of range or out of order")
        return pattern

    def pairs(self) -> Tensor:
        return torch.stack([self.first, self.second])

    def to(self, device: torch.device | str) -> Pattern:
        return Pattern(self.nodes, self.first.to(device), self.second.to(device))

    def __len__(self) -> int:
        return self.first.shape[0]

    @property
    def device(self) -> torch.device:
        return self.first.device

    @cached_property
    def keys(self) -> Tensor:
        return self.first * self.nodes + self.second

    @cached_property
    def entries(self) -> tuple[Tensor, Tensor]:
        """Rows and columns of the diagonal, the upper triangle and the lower, in that order."""
        diagonal = torch.arange(self.nodes, device=self.device)
        return (
            torch.cat([diagonal, self.first, self.second]),
            torch.cat([diagonal, self.second, self.first]),
        )

    @cached_property
    def slots(self) -> Slots:
        row, column = self.entries
        order = (row * self.nodes + column).argsort()
        variable = torch.where(order < self.nodes + len(self), order, order - len(self))
        return Slots(row[order], column[order], variable)

    @cached_property
    def row_starts(self) -> Tensor:
        return _row_starts(self.slots.row, self.nodes)

    def degrees(self) -> Tensor:
        return torch.bincount(self.entries[0], minlength=self.nodes) - 1

    def among(self, nodes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which pairs lie among these sorted nodes, and the indices of their two ends."""
        ends = torch.stack([self.first, self.second])
        indices = torch.searchsorted(nodes, ends).clamp_(max=len(nodes) - 1)
        is_inside = (nodes[indices] == ends).all(dim=0)
        return is_inside, indices[0, is_inside], indices[1, is_inside]

    def components(self) -> Tensor:
        # With int64 indices, scipy 1.11.1 and 1.11.2 return nonsense and raise nothing.
        ends = self.first.int().cpu().numpy(), self.second.int().cpu().numpy()
        adjacency = scipy.sparse.coo_array((ends[0] >= 0, ends), shape=(self.nodes, self.nodes))
        labels = connected_components(adjacency, directed=False)[1]
        return torch.as_tensor(labels, dtype=torch.int64, device=self.device)

    def repeated(self, problems: int) -> Pattern:
        if problems == 1:
            return self
        offsets = torch.arange(problems, device=self.device)[:, None] * self.nodes
        first, second = (self.first + offsets).flatten(), (self.second + offsets).flatten()
        return Pattern(self.nodes * problems, first, second)

    def select(self, mask: Tensor) -> Pattern:
        return self.take(mask.nonzero()[:, 0])

    def take(self, which: Tensor) -> Pattern:
        return Pattern(
            self.nodes, *(end.index_select(0, which) for end in (self.first, self.second))
        )

    def union(self, other: Pattern) -> Pattern:
        if not len(other) or not len(self):
            return self if len(self) else other
        return self.merged(other)[0]

    def merged(self, other: Pattern) -> tuple[Pattern, Tensor]:
        """The union, and where this pattern's pairs are in it. Fastest if ``other`` is small."""
        other = other.select(~self.contains(other))
        indices = self.locate(other)
        own = indices.bincount(minlength=len(self) + 1)[:-1].add_(1).cumsum(0).sub_(1)
        order = torch.cat([own, indices + torch.arange(len(other), device=self.device)])
        ends = (torch.cat([self.first, other.first]), torch.cat([self.second, other.second]))
        first, second = (torch.empty_like(end).index_copy_(0, order, end) for end in ends)
        return Pattern(self.nodes, first, second), own

    def locate(self, subset: Pattern) -> Tensor:
        return torch.searchsorted(self.keys, subset.keys)

    def contains(self, other: Pattern) -> Tensor:
        """For each pair of ``other``, whether it is here too."""
        if not len(self):
            return torch.zeros_like(other.first, dtype=torch.bool)
        return self.find(other)[1]

    def find(self, other: Pattern) -> tuple[Tensor, Tensor]:
        """For each pair of ``other``, an index here and whether it matches. Needs ``len(self)``."""
        indices = self.locate(other).clamp_(max=len(self) - 1)
        return indices, self.keys.index_select(0, indices) == other.keys

    def coo(self, values: Tensor) -> Tensor:
        row, column, variable = self.slots
        return torch.sparse_coo_tensor(
            torch.stack([row, column]),
            values[variable],
            (self.nodes, self.nodes),
            device=self.device,
            is_coalesced=True,
            check_invariants=False,
        )

    def csr(self, values: Tensor) -> Tensor:
        """The matrix without its zeros, for products."""
        row, column, variable = self.slots
        numbers = values[variable]
        nonzero = numbers.nonzero()[:, 0]
        return csr_matrix(row[nonzero], column[nonzero], numbers[nonzero], (self.nodes, self.nodes))


def count_allowed_pairs(is_varying: Tensor, forbidden: Pattern | None) -> int:
    """The pairs that can be edges: both ends vary, and the pair is not forbidden."""
    p, ruled_out = int(is_varying.sum()), 0
    if forbidden is not None:
        ruled_out = int((is_varying[forbidden.first] & is_varying[forbidden.second]).sum())
    return p * (p - 1) // 2 - ruled_out


def csr_matrix(
    sorted_row: Tensor, column: Tensor, values: Tensor, shape: tuple[int, int]
) -> Tensor:
    starts = _row_starts(sorted_row, shape[0])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, column, values, shape, device=values.device, check_invariants=False
        )


def _row_starts(sorted_row: Tensor, height: int) -> Tensor:
    return torch.searchsorted(sorted_row, torch.arange(height + 1, device=sorted_row.device))
