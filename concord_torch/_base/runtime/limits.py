"""Refuses a small file that declares or expands to far more data than it stores."""

from __future__ import annotations

import os

from .memory import describe

VARIABLE = "CONCORD_TORCH_MAX_EXPANSION"
MAX_EXPANSION = 300  # gzipped tables of counts, nearly all zero, reach about 100
ALWAYS_ALLOWED = 32_000_000  # bytes


def max_expansion() -> float:
    given = os.environ.get(VARIABLE) or str(MAX_EXPANSION)
    if not given.isdecimal():
        raise ValueError(f"{VARIABLE} must be a whole number, not {given!r}")
    return float(given)


def is_within_limit(expanded: float, stored: int) -> bool:
    return expanded <= max(ALWAYS_ALLOWED, max_expansion() * max(stored, 1))


def check_expansion(expanded: float, stored: int, what: str) -> None:
    """Both sizes are in bytes."""
    if not is_within_limit(expanded, stored):
        raise ValueError(
            f"{what} expands from {stored:,} bytes to {describe(expanded)} or more, which is over "
            f"the limit of {max_expansion():,.0f} times. If the file is sound, set "
            f"{VARIABLE} higher"
        )
