"""Names an option in a message as the user would type it: as a keyword, or as a flag."""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import Iterator
from contextvars import ContextVar

_is_command = ContextVar("is_command", default=False)


@contextlib.contextmanager
def as_flags() -> Iterator[None]:
    """Messages that are made inside this block name the command's flags."""
    token = _is_command.set(True)
    try:
        yield
    finally:
        _is_command.reset(token)


def either(in_python: str, in_command: str) -> str:
    """For advice that differs by more than the spelling of one option."""
    return in_command if _is_command.get() else in_python


def option(name: str, value: object = ...) -> str:
    """``transform="clr"`` or ``--transform clr``. With no value, ``sheet=`` or ``--sheet``."""
    flag = name.replace("_", "-")
    if value is ...:
        return either(f"{name}=", f"--{flag}")
    if isinstance(value, bool):
        return either(f"{name}={value}", f"--{flag}" if value else f"--no-{flag}")
    is_plain_text = isinstance(value, str) and '"' not in value
    keyword = f'{name}="{value}"' if is_plain_text else f"{name}={value!r}"
    return either(keyword, f"--{flag} {'none' if value is None else shlex.quote(str(value))}")
