"""Checks the type, shape and range of each entry of a file."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

REAL = (torch.float32, torch.float64)
LARGEST_INTEGER = 2**62  # torch refuses a number beyond int64
Shape = tuple[int | None, ...]  # None is any length


@dataclass(frozen=True)
class Entries:
    """A check gives the entry, or raises a ``ValueError`` that names it."""

    contents: Mapping[str, Any]
    prefix: str = ""

    def __contains__(self, name: str) -> bool:
        return self.prefix + name in self.contents

    def __getitem__(self, name: str) -> Any:
        self.expect(name)
        return self.contents[self.prefix + name]

    def expect(self, *names: str) -> None:
        for name in names:
            if name not in self:
                raise ValueError(f"it lacks {self.prefix}{name}")

    def under(self, name: str) -> Entries:
        return replace(self, prefix=f"{self.prefix}{name}.")

    def require(self, name: str, is_right: object, wanted: str) -> Any:
        if not is_right:
            raise ValueError(f"its {self.prefix}{name} must be {wanted}")
        return self[name]

    def flag(self, name: str) -> bool:
        return self.require(name, isinstance(self[name], bool), "true or false")

    def choice(self, name: str, choices: Collection[str | None]) -> Any:
        is_known = isinstance(self[name], str | None) and self[name] in choices
        return self.require(name, is_known, f"one of {', '.join(map(repr, choices))}")

    def integer(self, name: str, low: int = 0) -> int:
        is_right = is_integer(self[name]) and self[name] >= low
        return self.require(name, is_right, f"an integer from {low}")

    def number(self, name: str, within: tuple[float, float] | None = None) -> float:
        """Without a range, NaN passes."""
        self.require(name, is_number(self[name]), "a number")
        if within is not None:
            self.require(name, within[0] <= self[name] <= within[1], _in_words(within))
        return self[name]

    def array(
        self,
        name: str,
        shape: Shape,
        within: tuple[float, float] | None = None,
        dtypes: Collection[torch.dtype] = REAL,
    ) -> Tensor:
        """Without a range, NaN passes."""
        array = self[name]
        kinds = " or ".join(str(dtype).removeprefix("torch.") for dtype in dtypes)
        is_typed = isinstance(array, Tensor) and array.dtype in dtypes
        self.require(name, is_typed, f"an array of {kinds}")
        fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape))
        wanted = str(shape).replace("None", "any")
        self.require(name, fits, f"of shape {wanted}, not {tuple(array.shape)}")
        if within is not None and array.numel():
            low, high = map(float, (array.min(), array.max()))
            self.require(name, within[0] <= low and high <= within[1], _in_words(within))
        return array


def is_integer(value: object) -> bool:
    return type(value) is int and abs(value) <= LARGEST_INTEGER


def is_number(value: object) -> bool:
    return isinstance(value, float) or is_integer(value)


def _in_words(within: tuple[float, float]) -> str:
    low, high = within
    return f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
