"""Chooses variables by their names, or by shell-style patterns."""

from __future__ import annotations

import difflib
import fnmatch
import os
import re
from collections.abc import Collection, Iterable, Sequence

from ..._base.runtime.diagnostics import Name
from .options import listed


def is_pattern(name: str, names: Collection[str]) -> bool:
    """An exact name wins, so `mass [kg]` is no pattern if a column has that name."""
    return name not in names and any(sign in name for sign in "*?[")


def matching(patterns: Iterable[str], names: Sequence[str]) -> set[int]:
    """The indices of the names that any pattern matches. Exact names are passed over."""
    known = set(names)
    parts = [fnmatch.translate(one) for one in patterns if is_pattern(one, known)]
    matches = [re.compile(part).match for part in parts]
    return {index for match in matches for index, name in enumerate(names) if match(name)}


def chosen(
    names: Sequence[Name],
    columns: list[str] | None,
    exclude: list[str],
    others: Collection[str] = (),
) -> list[int]:
    """The indices of the variables to use. ``exclude`` may also name or match ``others``."""
    if columns is None and not exclude:
        return list(range(len(names)))
    texts = [str(name) for name in names]
    indices = {name: index for index, name in enumerate(texts)}

    def find(name: str, others: Collection[str]) -> list[int]:
        if name in indices or name in others:
            return [indices[name]] if name in indices else []
        if (found := matching([name], texts)) or matching([name], list(others)):
            return sorted(found)
        close = difflib.get_close_matches(name, indices, n=3) or texts[:5]
        verb = "that matches " if is_pattern(name, ()) else ""
        raise ValueError(
            f"there is no variable {verb}{name!r}; there are {listed(list(map(repr, close)))}"
        )

    unwanted = {index for name in exclude for index in find(name, others)}
    if columns is None:
        return [index for index in range(len(names)) if index not in unwanted]
    excluded = set(exclude).intersection(others)
    wanted = dict.fromkeys(index for name in columns for index in find(name, excluded))
    return [index for index in wanted if index not in unwanted]


def pattern_for(members: Sequence[str], names: Sequence[str]) -> str | None:
    """A short pattern that matches these members and no other of the names, if there is one."""
    start = os.path.commonprefix(list(members))
    end = os.path.commonprefix([name[len(start) :][::-1] for name in members])[::-1]
    words = re.sub(r"[^\W_]+$", "", start)
    stem = start.rstrip("0123456789")
    from_start = (words, "*"), (stem, "*"), (stem, "[0-9]*")
    for parts in *from_start, ("", "*", end), (start, "*", end), ("", "*[0-9]", end):
        escaped = [re.sub(r"([*?[])", r"[\1]", part) for part in parts]
        pattern = "".join([escaped[0], parts[1], *escaped[2:]])
        if {names[k] for k in matching([pattern], names)} == set(members):
            return pattern
    return None
