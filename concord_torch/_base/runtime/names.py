"""Gives a class the name that users import it by, and keeps its source findable."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

C = TypeVar("C", bound=type)


class _PublicModule(str):
    """Reads as the public module, and finds the defining module in ``sys.modules``.

    ``__module__`` has two users. Pickle and ``torch.serialization.add_safe_globals`` take its
    text, which stored files need to stay public. ``inspect.getsource`` and
    ``typing.get_type_hints`` look it up in ``sys.modules``, and need the defining module.
    """

    defining: str

    def __hash__(self) -> int:
        return hash(self.defining)

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.defining)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


def public(module: str = "concord_torch") -> Callable[[C], C]:
    """Pickles, reprs and tracebacks then name the class where users import it from."""

    def rename(cls: C) -> C:
        name, line = _PublicModule(module), vars(cls).get("__firstlineno__")
        name.defining, cls.__module__ = cls.__module__, name
        if line is not None:  # Python 3.13 drops it when __module__ is set
            cls.__firstlineno__ = line  # type: ignore[attr-defined]
        return cls

    return rename
