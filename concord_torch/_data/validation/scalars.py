"""Checks of single arguments."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection

import numpy as np
import torch


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"unknown {name}={value!r}; use one of {', '.join(map(repr, allowed))}")
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def integer(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def non_negative(name: str, value: object, *, infinite: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, and is {number}; use 0 or more")
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise ValueError(f"{name} must be a finite number, not {number}")
    return number


def between(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Both ends are excluded."""
    number = non_negative(name, value)
    if not low < number < high:
        bounds = f"above {low}" if math.isinf(high) else f"between {low} and {high}"
        raise ValueError(f"{name} must be {bounds}, not {number}")
    return number


def tolerance(tol: object, dtype: torch.dtype) -> float:
    if tol is None:
        return 1e-5 if dtype == torch.float64 else 1e-4
    return between("tol", tol, 0)


def lams(given: object, name: str = "lams") -> list[float]:
    try:
        values = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a list of numbers, not {given!r}") from error
    if values.ndim != 1 or not len(values):
        raise ValueError(f"{name} must be a list of at least one number, not {given!r}")
    return [non_negative(name[:-1], value, infinite=True) for value in values.tolist()]
