"""A uniform sample of whole sequences from a stream of batches, in bounded memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

SLACK = 1.125  # rows are evicted once there are this many times too many, not after every batch


class Rows(NamedTuple):
    """Rows on the CPU, with the sequence, position and token id of each."""

    values: Tensor
    sequence: np.ndarray
    position: np.ndarray
    token: np.ndarray


class SequenceSample:
    """Keeps the sequences that come first in a random order, for as long as they fit.

    Each sequence has a random priority that depends only on the seed and its number. So the sample
    is the same however the sequences are split into batches.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._threshold = np.inf  # the priority of the first sequence that did not fit
        self._chunks: list[tuple[Rows, np.ndarray]] = []  # with each row's priority
        self._n_rows = 0
        self.n_sequences = 0  # how many were offered

    def could_keep(self, count: int) -> np.ndarray:
        """Which of the next `count` sequences might be in the sample. Others need no copy."""
        return self._priorities(count) < self._threshold

    def add(self, rows: Rows, count: int, max_rows: int) -> None:
        """Offer the next `count` sequences, which `rows` numbers from 0."""
        if len(rows.values):
            numbered = rows._replace(sequence=rows.sequence + self.n_sequences)
            self._chunks.append((numbered, self._priorities(count)[rows.sequence]))
        self._n_rows += len(rows.values)
        self.n_sequences += count
        if self._n_rows > SLACK * max_rows:
            self._evict(max_rows)

    def rows(self, max_rows: int) -> Rows | None:
        """A copy of the sample in the order of arrival, or None if it is empty."""
        if self._n_rows > max_rows:
            self._evict(max_rows)
        if not self._chunks:
            return None
        values, *labels = zip(*(rows for rows, _ in self._chunks))
        return Rows(torch.cat(values), *map(np.concatenate, labels))

    def _priorities(self, count: int) -> np.ndarray:
        bits = np.random.PCG64(self._seed)
        bits.advance(self.n_sequences)
        return np.random.Generator(bits).random(count)

    def _evict(self, max_rows: int) -> None:
        priorities = np.concatenate([priority for _, priority in self._chunks])
        self._threshold = np.partition(priorities, max_rows)[max_rows]
        for index, (rows, priority) in enumerate(self._chunks):  # one at a time, to save memory
            if not (is_kept := priority < self._threshold).all():
                values = rows.values[torch.from_numpy(is_kept)]
                kept = Rows(values, *(labels[is_kept] for labels in rows[1:]))
                self._chunks[index] = kept, priority[is_kept]
        self._chunks = [chunk for chunk in self._chunks if len(chunk[1])]
        self._n_rows = int((priorities < self._threshold).sum())
