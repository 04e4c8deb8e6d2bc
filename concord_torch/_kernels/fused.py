"""Colour-class block updates for joint graphs (Choi, Lee and Yu, section 6).

A block is one entry of Ω in all K conditions. Values are laid out as (K, p + pairs), on one pattern
that the conditions share. csrc_cpu/solvers/fused.h is the compiled sweep.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._base.sparse import Pattern, Symmetric
from . import native_abi as abi
from . import rules
from .backend import Backend
from .native import NativeBackend
from .operands import Schedule, Task
from .plain import classes_of, update_state
from .schedules import colour_schedule


def fuse_threshold(z: Tensor, fuse: float) -> Tensor:
    """The proximal map of ``fuse`` times all pairwise distances, along the first dimension.

    It keeps the order, in which the penalty is linear. What remains is isotonic regression.
    """
    count = len(z)
    if count == 2:
        return z - (z - z.mean(dim=0)).clamp(-fuse, fuse)
    ranked, order = z.sort(dim=0)
    summing = z.new_ones(count, count).tril_()  # a cumsum would not be deterministic on CUDA
    result = torch.full_like(z, -torch.inf)
    for low in range(count):
        sizes = torch.arange(1, count - low + 1, device=z.device, dtype=z.dtype)[:, None]
        means = summing[low:, low:] @ ranked[low:] / sizes - fuse * (2 * low + sizes - count)
        result[low:] = torch.maximum(result[low:], means.flip(0).cummin(0).values.flip(0))
    return torch.empty_like(z).scatter_(0, order, result)


@dataclass(frozen=True, eq=False)
class Blocks:
    backend: Backend
    task: Task  # on the shared pattern, repeated for each condition
    pattern: Pattern
    fuse: float

    @cached_property
    def schedule(self) -> Schedule:
        return colour_schedule(self.pattern, self.pattern.nodes)

    @cached_property
    def curvature(self) -> Tensor:
        """The largest over the conditions, since the block's closed form needs a common one."""
        of_nodes = self.task.nodes.curvature.view(-1, self.pattern.nodes).amax(dim=0)
        of_edges = (of_nodes[self.pattern.first] + of_nodes[self.pattern.second]) / 2
        return torch.cat([of_nodes, of_edges])

    def stacked(self, values: Tensor) -> Symmetric:
        p = self.pattern.nodes
        return Symmetric(
            self.task.pattern, torch.cat([values[:, :p].flatten(), values[:, p:].flatten()])
        )

    def new_edges(self, old: Tensor, gradient: Tensor, which: Tensor) -> Tensor:
        curvature = self.curvature[self.pattern.nodes + which]
        z = fuse_threshold(curvature * old - gradient, self.fuse)
        return rules.threshold(z, curvature, self.task.lam[which], self.task.rules)

    def new_diagonal(self, old: Tensor, product: Tensor) -> Tensor:
        curvature = self.curvature[: self.pattern.nodes]
        return rules.log_barrier_root(
            -fuse_threshold(curvature * old - product, self.fuse), curvature
        )

    def sweeps(self, values: Tensor, count: int) -> Tensor:
        """The values before, and after each of ``count`` sweeps."""
        iterates = values.repeat(count + 1, 1, 1)
        if isinstance(self.backend, NativeBackend):
            operands = iterates, self.task.lam, self.curvature, self.task.nodes.shift
            addresses = (abi.address(operand, values.dtype) for operand in operands)
            task = abi.Fused(*addresses, self.fuse, count, self.backend.block_bytes)
            edges = abi.edges(self.pattern.first, self.pattern.second)
            abi.call("fused", abi.rows(self.task.rows), edges, abi.schedule(self.schedule), task)
            return iterates
        state = self.backend.multiply(self.task.rows, self.stacked(values))
        for k in range(count):
            self._plain_sweep(iterates[k + 1].copy_(iterates[k]), state)
        return iterates

    def _plain_sweep(self, values: Tensor, state: Tensor) -> None:
        rows, shift, p = self.task.rows, self.task.nodes.shift, self.pattern.nodes
        every = torch.arange(len(shift), device=values.device)
        edges, offsets = values[:, p:], every[::p, None]
        for which in classes_of(self.schedule):
            i, j = (
                (end[which] + offsets).flatten()
                for end in (self.pattern.first, self.pattern.second)
            )
            old = edges[:, which]
            both = self.backend.sample(rows, state, i, j) + self.backend.sample(rows, state, j, i)
            gradient = (both.view_as(old) + (shift[i] + shift[j]).view_as(old) * old) / 2
            edges[:, which] = new = self.new_edges(old, gradient, which)
            update_state(rows, state, i, j, (new - old).flatten())
        old = values[:, :p].clone()
        own = self.backend.sample(rows, state, every, every).view_as(old)
        values[:, :p] = new = self.new_diagonal(old, own + shift.view_as(old) * old)
        state.addcmul_((new - old).view(-1, 1), rows.basis)
