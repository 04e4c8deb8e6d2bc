"""What the kernels take. The enumerations match csrc_cpu/base/rules.h."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.sparse import Pattern

LONGEST_SHORTLIST = 256  # the CUDA kernel holds a list in the registers of one warp


class PenaltyKind(IntEnum):
    L1 = 0
    MCP = 1
    SCAD = 2


class DiagonalKind(IntEnum):
    CONCORD = 0
    SYMLASSO = 1
    FROZEN = 2
    NEWTON = 3


class Rules(NamedTuple):
    penalty: PenaltyKind = PenaltyKind.L1
    diagonal: DiagonalKind = DiagonalKind.CONCORD
    gamma: float = 0.0

    @property
    def is_concord_lasso(self) -> bool:
        return self.penalty == PenaltyKind.L1 and self.diagonal == DiagonalKind.CONCORD


class Rows(NamedTuple):
    """A contiguous row for each node: of S, or of the transposed data scaled so that S = BB'."""

    basis: Tensor
    p: int
    is_covariance: bool

    @property
    def problems(self) -> int:
        return self.basis.shape[0] // self.p


class Nodes(NamedTuple):
    """The smooth part is the sum of ``weight / 2 * w'(S + diag(shift))w`` over the rows w."""

    curvature: Tensor  # s_ii + shift
    shift: Tensor
    weight: Tensor
    expansion_point: Tensor  # of Newton's quadratic model of -log w_ii

    def at(self, index: Tensor) -> Nodes:
        return Nodes(*(field[index] for field in self))


@dataclass(frozen=True, eq=False)
class Task:
    """The problem restricted to a pattern, with a ``lam`` for each pair."""

    rows: Rows
    pattern: Pattern
    lam: Tensor
    nodes: Nodes
    rules: Rules
    may_screen: bool = False  # the pattern is complete, and a kernel may pick a working set
    seed: int | None = None  # if given, a kernel may sweep in a random order

    @cached_property
    def table(self) -> Tensor:
        """The nodes as the compiled kernels read them."""
        return torch.stack(list(self.nodes), dim=1)


class Schedule(NamedTuple):
    """Edges sorted by problem and then by class. No node appears twice within a class."""

    order: Tensor
    starts: Tensor  # problems * classes + 1 offsets into the order
    classes: int
    is_circle: bool = False  # all pairs, by the circle method


class Progress(NamedTuple):
    values: Tensor
    steps: int
    residual: float


class Shortlists(NamedTuple):
    """Each node's best partners, by falling score. Empty entries hold the floor and partner -1."""

    scores: Tensor
    partners: Tensor


class Tile(NamedTuple):
    """A contiguous (problems, rows, columns) piece on or above the diagonal of p x p matrices."""

    gradient: Tensor
    row_start: int
    column_start: int
    p: int


def pieces(like: Tensor, dtype: torch.dtype, *sizes: int) -> tuple[Tensor, ...]:
    """Empty vectors of these sizes on the device of ``like``, from one allocation."""
    return like.new_empty(sum(sizes), dtype=dtype).split_with_sizes(sizes)


def slots_of(pattern: Pattern) -> tuple[Tensor, ...]:
    """The pattern by rows, as the CUDA kernels read it."""
    return pattern.row_starts, pattern.slots.column, pattern.slots.variable
