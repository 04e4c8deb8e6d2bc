"""Collectives on tensors of any device. NCCL takes only those on the rank's GPU."""

from __future__ import annotations

import torch
import torch.distributed as dist
from torch import Tensor

Group = dist.ProcessGroup | None


def carrier(tensor: Tensor, group: Group) -> Tensor:
    """The tensor, or its copy on a device that the group's backend serves."""
    if not tensor.is_cpu or torch.compiler.is_compiling():
        return tensor
    # get_backend() says "undefined" if the group was made with no backend named.
    served = {pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")}
    is_for_gpus = "cuda" in served and "cpu" not in served
    return tensor.to(torch.device("cuda", torch.cuda.current_device())) if is_for_gpus else tensor


def summed(tensor: Tensor, group: Group) -> Tensor:
    """The sum over ranks. Like ``largest``, it may overwrite its argument."""
    dist.all_reduce(own := carrier(tensor, group), dist.ReduceOp.SUM, group)
    return own.to(tensor.device)


def largest(tensor: Tensor, group: Group) -> Tensor:
    dist.all_reduce(own := carrier(tensor, group), dist.ReduceOp.MAX, group)
    return own.to(tensor.device)


def overwrite_with_first(tensor: Tensor, group: dist.ProcessGroup) -> None:
    dist.broadcast(own := carrier(tensor, group), dist.get_global_rank(group, 0), group)
    tensor.copy_(own)


def exchanged(slices: Tensor, group: dist.ProcessGroup) -> list[Tensor]:
    """Each rank cuts its tensor in equal slices, and gets its own slice from every rank."""
    parts = carrier(slices, group).chunk(group.size())
    received = [torch.empty_like(part) for part in parts]
    for owner, part in enumerate(parts):
        into = received if owner == dist.get_rank(group) else None
        dist.gather(part, into, dist.get_global_rank(group, owner), group)
    return [part.to(slices.device) for part in received]


def joined(tensor: Tensor, group: dist.ProcessGroup) -> Tensor:
    own = carrier(tensor, group)
    parts = [torch.empty_like(own) for _ in range(group.size())]
    dist.all_gather(parts, own, group)
    return torch.cat(parts).to(tensor.device)
