"""Orders of update in which the edges of one class share no node."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.sparse import Pattern
from . import native_abi
from .compiled import cpu
from .operands import Schedule


def colour_schedule(pattern: Pattern, p: int, on_host: Pattern | None = None) -> Schedule:
    """Few classes: the circle method for all pairs, a greedy colouring otherwise.

    ``on_host`` is the same pattern on the CPU, if the caller has it already.
    """
    if len(pattern) == pattern.nodes * (p - 1) // 2:
        colours = circle_colours(pattern.first % p, pattern.second % p, p)
        return _by_class(pattern, p, colours, p if p % 2 else p - 1)._replace(is_circle=True)
    if on_host is None:
        on_host = Pattern(pattern.nodes, pattern.first.cpu(), pattern.second.cpu())
    colours = native_abi.colour(on_host) if cpu.library() else greedy_colours(on_host)
    classes = int(colours.numpy().max(initial=0)) + 1
    # CUDA has staged pageable memory by the time that the copy returns, so the host need not wait.
    colours = colours.to(pattern.device, non_blocking=pattern.first.is_cuda, copy=True)
    return _by_class(pattern, p, colours, classes)


def cyclic_schedule(pattern: Pattern, p: int) -> Schedule:
    """Classes that give exactly the result of updating one edge at a time, in order."""
    ready, levels = [0] * pattern.nodes, []
    for i, j in zip(pattern.first.tolist(), pattern.second.tolist()):
        levels.append(max(ready[i], ready[j]))
        ready[i] = ready[j] = levels[-1] + 1
    colours = torch.tensor(levels, dtype=torch.int64, device=pattern.device)
    return _by_class(pattern, p, colours, max(levels, default=0) + 1)


def circle_colours(first: Tensor, second: Tensor, p: int) -> Tensor:
    """The round in which each pair meets in a round robin: p - 1 rounds if p is even, else p."""
    rounds = p if p % 2 else p - 1
    # For even p the last node sits at the centre, and meets the otherwise unpaired node.
    return torch.where(second == rounds, 2 * first, first + second) % rounds


def greedy_colours(pattern: Pattern) -> Tensor:
    used, colours = [0] * pattern.nodes, []
    for i, j in zip(pattern.first.tolist(), pattern.second.tolist()):
        taken = used[i] | used[j]
        lowest_free = ~taken & (taken + 1)
        used[i] |= lowest_free
        used[j] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return torch.tensor(colours, dtype=torch.int64, device=pattern.device)


def _by_class(pattern: Pattern, p: int, colours: Tensor, classes: int) -> Schedule:
    labels = colours if pattern.nodes == p else pattern.first // p * classes + colours
    labels, order = labels.sort(stable=True)
    bounds = torch.arange(pattern.nodes // p * classes + 1, device=pattern.device)
    return Schedule(order, torch.searchsorted(labels, bounds), classes)
