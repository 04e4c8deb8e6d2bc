"""Refuses a small file that declares or expands to far more data than it stores."""

from __future__ import annotations

import os

from .memory import describe

VARIABLE = "CONCORD_TORCH_MAX_EXPANSION"
MAX_EXPANSION = 300  # gzip reaches about 1,000 on repeated bytes
ALWAYS_ALLOWED = 32_000_000  # bytes


def max_expansion() -> float:
    given = os.environ.get(VARIABLE) or str(MAX_EXPANSION)
    if not given.isdecimal():
        raise ValueError(f"{VARIABLE} must be a whole number, not {given!r}")
    return float(given)


def allowed_size(stored: int) -> float:
    """The most bytes that so many stored bytes may expand to."""
    return max(ALWAYS_ALLOWED, max_expansion() * max(stored, 1))


def check_expansion(expanded: float, stored: int, what: str) -> None:
    """Both sizes are in bytes."""
    if expanded > allowed_size(stored):
        raise ValueError(
            f"{what} expands from {stored:,} bytes to {describe(expanded)} or more, which is over "
            f"the limit of {max_expansion():,.0f} times. If the file is sound, set "
            f"{VARIABLE} higher"
        )
