"""Shares a fit between the ranks of a process group.

Every rank holds the whole problem and repeats the cheap part, the solve on the working set, with
bit-identical results. They split the tiles of each scan, and exchange only the shortlists.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..._base.runtime import collectives
from ..._base.sparse import Symmetric
from ..._data.validation.types import Group
from ..._kernels.operands import Shortlists
from ..._kernels.plain import keep_best
from ..problem.forms import Form
from ..problem.problem import Problem
from ..problem.scan import Scanner, ScanRequest, ScanResult, Tiles
from .fingerprint import fingerprint, same_fingerprint

T = TypeVar("T")


def is_leader(group: Group) -> bool:
    return group is None or dist.get_rank(group) == 0


def from_leader(group: Group, value: T) -> T:
    box = [value]
    if group is not None:
        dist.broadcast_object_list(box, dist.get_global_rank(group, 0), group)
    return box[0]


@contextlib.contextmanager
def on_all_ranks(group: Group) -> Iterator[dict[str, object]]:
    """All ranks raise if the block raises on one, or if they put different values in the dict."""
    must_agree: dict[str, object] = {}
    if group is None:
        yield must_agree
        return
    if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(
            f"group must be a torch.distributed process group that this rank is in, not {group!r}. "
            "After init_process_group, pass torch.distributed.group.WORLD."
        )
    try:
        yield must_agree
    except Exception as error:
        _gather(group, (f"{type(error).__name__}: {error}", must_agree))
        raise
    reports = _gather(group, (None, must_agree))
    for rank, (failure, _) in enumerate(reports):
        if failure is not None:
            raise ValueError(f"rank {rank} of the group cannot fit. {failure}")
    for rank, (_, theirs) in enumerate(reports):
        for name, first in reports[0][1].items():
            if theirs.get(name) != first:
                raise ValueError(
                    f"ranks 0 and {rank} differ in {name} ({str(first)[:80]} against "
                    f"{str(theirs.get(name))[:80]}). Every rank must pass the same."
                )


def align(form: Form, group: dist.ProcessGroup) -> None:
    """Refuse different data, and remove any differences that are only rounding."""
    own = fingerprint(form)
    first = from_leader(group, own)
    with on_all_ranks(group):
        if not same_fingerprint(first, own):
            raise ValueError(
                "its data differs from that of rank 0. Pass the same X everywhere, or "
                'rows="sharded" if each rank holds its own rows.'
            )
    if not _is_identical(group, form.stacked):
        for tensor in (form.stacked, form.variance):
            collectives.overwrite_with_first(tensor, group)


class SharedScanner(Scanner):
    def __init__(self, group: dist.ProcessGroup) -> None:
        super().__init__()
        self._group, self._rank, self._size = group, dist.get_rank(group), group.size()

    def scan(
        self, problem: Problem, omega: Symmetric, state: Tensor | None, request: ScanRequest
    ) -> ScanResult:
        if not _is_identical(self._group, omega.values):
            raise RuntimeError(
                "the ranks computed different iterates, so their scans cannot be joined. Give them "
                "the same init, build of concord_torch, kind of processor and thread count."
            )
        return super().scan(problem, omega, state, request)

    def can_stream(self, problem: Problem, pairs: int) -> bool:
        return False  # the ranks share tiles

    def own_share(self, tiles: Tiles) -> Tiles:
        return tiles[self._rank :: self._size]

    def merged(self, shortlists: Shortlists) -> Shortlists:
        """Each rank merges a slice of the nodes, so its traffic does not grow with the ranks."""
        nodes, length = shortlists.scores.shape
        scores, partners = map(self._gather_own_slice, shortlists)
        best = keep_best(scores, partners, length)
        return Shortlists(
            *(collectives.joined(part.contiguous(), self._group)[:nodes] for part in best)
        )

    def _gather_own_slice(self, table: Tensor) -> Tensor:
        padding = table.new_zeros((-len(table) % self._size, table.shape[1]))
        return torch.cat(collectives.exchanged(torch.cat([table, padding]), self._group), dim=1)


def _gather(group: dist.ProcessGroup, value: object) -> list[Any]:
    values: list[Any] = [None] * group.size()
    dist.all_gather_object(values, value, group)
    return values


def _is_identical(group: dist.ProcessGroup, tensor: Tensor) -> bool:
    as_integers = tensor.view(torch.int64 if tensor.element_size() == 8 else torch.int32)
    return len(set(_gather(group, int(as_integers.sum(dtype=as_integers.dtype))))) == 1
