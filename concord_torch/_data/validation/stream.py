"""Reads an iterable of batches of rows, once, in bounded memory."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ..._base.runtime.diagnostics import warn
from .arrays import Table, as_table, piece_height, read_samples
from .sparse_rows import SparseRows


class Stream:
    """Batches of rows. If a batch is a tuple such as (inputs, labels), its first item is used."""

    def __init__(self, batches: Iterable[object]) -> None:
        tables = map(_read_batch, batches)
        head = next(tables, None)
        if head is None:
            raise ValueError("X yields no batches; an iterator that is used up must be made again")
        self.names, self.dtype, self._p = head.names, head.dtype, head.values.shape[1]
        self._tables = itertools.chain([head], tables)
        self._empty = head.values.new_empty((0, self._p))

    def pieces(self) -> Iterator[Tensor]:
        """The rows in chunks of about ``piece_height``. There is at least one, possibly empty."""
        return self._pieces(warns_of_gradient=torch.is_grad_enabled())

    def joined(self) -> Table:
        pieces = list(self._pieces(warns_of_gradient=False))
        return read_samples(Table(torch.cat(pieces), self.names))

    def _pieces(self, warns_of_gradient: bool) -> Iterator[Tensor]:
        height, pending, rows = piece_height(self._p), [self._empty], 0
        for number, table in enumerate(self._tables):
            if table.values.shape[1] != self._p or table.names != self.names:
                raise ValueError(f"batch {number} of X does not have the columns of batch 0")
            if warns_of_gradient and table.values.requires_grad:
                warns_of_gradient = False
                warn(
                    "batches that are streamed or sharded are not kept, so the graph has no "
                    "gradient with respect to them. Pass one tensor to keep it, or detach them."
                )
            for piece in table.pieces(height):
                pending.append(piece.clone())  # a loader may reuse its buffer
                rows += len(piece)
                if rows >= height:
                    yield torch.cat(pending)
                    pending, rows = [self._empty], 0
        yield torch.cat(pending)


class SparseStream(Stream):
    """The rows of one sparse table."""

    def __init__(self, rows: SparseRows) -> None:
        super().__init__(rows.chunks())
        self._rows = rows

    def joined(self) -> Table:
        return self._rows.dense()


def joined_with_gradient(batches: object) -> Tensor | None:
    """The rows of a list of batches as one tensor, if a gradient must reach any of them."""
    if not isinstance(batches, list | tuple) or not torch.is_grad_enabled():
        return None
    if not any(getattr(batch, "requires_grad", False) for batch in batches):
        return None
    parts = [_read_batch(batch).values for batch in batches]
    for number, part in enumerate(parts):
        if part.shape[1] != parts[0].shape[1]:
            raise ValueError(f"batch {number} of X does not have the columns of batch 0")
    return torch.cat(parts)


def _read_batch(batch: object) -> Table:
    if isinstance(batch, list | tuple) and batch and hasattr(batch[0], "ndim"):
        batch = batch[0]
    table = as_table(batch, "a batch of X")
    if table.values.ndim != 2 or not table.values.shape[1]:
        shape = tuple(table.values.shape)
        raise ValueError(f"each batch of X must have shape (rows, variables), not {shape}")
    return table
