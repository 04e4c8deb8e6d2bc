"""The names by which the outside knows our classes."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

C = TypeVar("C", bound=type)


def public(module: str = "concord_torch") -> Callable[[C], C]:
    """Pickles, reprs and tracebacks then name the class where users import it from."""

    def rename(cls: C) -> C:
        cls.__module__ = module
        return cls

    return rename
