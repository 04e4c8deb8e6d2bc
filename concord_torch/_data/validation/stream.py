"""Reads an iterable of batches of rows, once, in bounded memory."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .arrays import Table, as_table, piece_height, read_samples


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
        height, pending, rows = piece_height(self._p), [self._empty], 0
        for number, table in enumerate(self._tables):
            if table.values.shape[1] != self._p or table.names != self.names:
                raise ValueError(f"batch {number} of X does not have the columns of batch 0")
            for piece in table.pieces(height):
                pending.append(piece.clone())  # a loader may reuse its buffer
                rows += len(piece)
                if rows >= height:
                    yield torch.cat(pending)
                    pending, rows = [self._empty], 0
        yield torch.cat(pending)

    def joined(self) -> Table:
        return read_samples(Table(torch.cat(list(self.pieces())), self.names))


def _read_batch(batch: object) -> Table:
    if isinstance(batch, list | tuple) and batch and hasattr(batch[0], "shape"):
        batch = batch[0]
    table = as_table(batch, "a batch of X")
    if table.values.ndim != 2 or not table.values.shape[1]:
        shape = tuple(table.values.shape)
        raise ValueError(f"each batch of X must have shape (rows, variables), not {shape}")
    return table
