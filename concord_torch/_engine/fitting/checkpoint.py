"""Checkpoints of a long fit. docs/scale.md specifies the file."""

from __future__ import annotations

import os

from ..._base.sparse import Symmetric
from ..._base.storage.archive import damaged, read_archive, write_archive
from ..._base.storage.atomic import PathLike
from ..._data.validation.types import Group
from ..optimization.solution import Round
from ..problem.problem import Problem
from .distributed import from_leader, is_leader, on_all_ranks
from .fingerprint import describe_objective, fingerprint, same_fingerprint

VERSION = 1
FINGERPRINT_KEY = "sketch"  # its name in the file


class Checkpoint:
    """In a group of processes, only the first rank touches the file."""

    def __init__(self, path: PathLike, problem: Problem, group: Group) -> None:
        self._path, self._group, self._device = path, group, problem.form.device
        self._fingerprint, self._objective = fingerprint(problem.form), describe_objective(problem)

    def resume(self) -> tuple[Symmetric, tuple[Round, ...]] | None:
        with on_all_ranks(self._group):
            stored = self._read() if is_leader(self._group) else None
        stored = from_leader(self._group, stored)
        return stored and (stored[0].to(self._device), stored[1])

    def write(self, omega: Symmetric, rounds: list[Round]) -> None:
        if is_leader(self._group):
            header = {"objective": self._objective, "rounds": [one._asdict() for one in rounds]}
            tensors = {**omega.arrays(), FINGERPRINT_KEY: self._fingerprint}
            write_archive(self._path, "checkpoint", VERSION, header | tensors)

    def _read(self) -> tuple[Symmetric, tuple[Round, ...]] | None:
        if not os.path.exists(self._path):
            return None
        stored = read_archive(self._path, {"checkpoint": VERSION})
        try:
            omega = Symmetric.from_arrays(stored)
            rounds = tuple(Round(**one) for one in stored["rounds"])
            changed = [
                key for key, now in self._objective.items() if stored["objective"][key] != now
            ]
            is_same_data = same_fingerprint(self._fingerprint, stored[FINGERPRINT_KEY])
        except (KeyError, ValueError, TypeError) as error:
            raise damaged(self._path, "checkpoint", error) from error
        if not is_same_data or omega.pattern.nodes != len(self._fingerprint) or changed:
            other = f"another {changed[0]}" if is_same_data and changed else "other data"
            raise ValueError(
                f"the checkpoint {self._path} is from a fit with {other}. "
                "Give this fit a path of its own, or delete that file."
            )
        return omega, rounds
