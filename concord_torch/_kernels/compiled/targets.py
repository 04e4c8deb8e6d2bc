"""Chooses the GPU architectures to build for, by CUDA's rules of compatibility."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from typing import NamedTuple

import torch

from .toolkit import BuildError

# The names that torch takes in TORCH_CUDA_ARCH_LIST.
FAMILIES = {
    "Pascal": "6.0 6.1+PTX",
    "Volta": "7.0+PTX",
    "Turing": "7.5+PTX",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0 10.3 12.0 12.1+PTX",
    "native": "",
}
TEGRAS = {(5, 3), (6, 2), (7, 2), (8, 7), (10, 1), (11, 0)}  # they promise no binary compatibility


class Target(NamedTuple):
    capability: tuple[int, int]
    is_exact: bool = False  # as in 9.0a, which runs on that one GPU
    has_ptx: bool = False

    @classmethod
    def parse(cls, text: str) -> Target:
        if not (match := re.fullmatch(r"(\d+)\.(\d)(a?)(\+PTX)?", text)):
            raise BuildError(
                f'TORCH_CUDA_ARCH_LIST has {text!r}. List numbers, as in "8.0;9.0+PTX".'
            )
        return cls((int(match[1]), int(match[2])), bool(match[3]), bool(match[4]))

    def __str__(self) -> str:
        return "{}.{}".format(*self.capability) + "a" * self.is_exact + "+PTX" * self.has_ptx

    def covers(self, wanted: Target) -> bool:
        """Machine code runs on later GPUs of its major version, and PTX on all later ones."""
        own, other = self.capability, wanted.capability
        if wanted.has_ptx and not self.has_ptx:
            return False
        if self.is_exact or own >= other:
            return own == other
        return self.has_ptx or (own[0] == other[0] and not {own, other} & TEGRAS)


def cover(built: Iterable[Target], wanted: Iterable[Target]) -> bool:
    built = list(built)
    return all(any(one.covers(other) for one in built) for other in wanted)


def wanted() -> list[Target]:
    """Those of TORCH_CUDA_ARCH_LIST, and each visible GPU that they would not run on."""
    words = re.findall(r"[^;\s]+", os.environ.get("TORCH_CUDA_ARCH_LIST", ""))
    listed = {Target.parse(text) for word in words for text in FAMILIES.get(word, word).split()}
    gpus = {Target(torch.cuda.get_device_capability(k)) for k in range(torch.cuda.device_count())}
    return sorted(listed | {_buildable(gpu) for gpu in gpus if not cover(listed, [gpu])})


def _buildable(gpu: Target) -> Target:
    """nvcc cannot target a GPU that is newer than torch, so such a GPU gets PTX."""
    known = re.findall(r"sm_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    newest = max(((int(major), int(minor)) for major, minor in known), default=gpu.capability)
    if gpu.capability <= newest:
        return gpu
    return Target(newest, has_ptx=gpu.capability[0] > newest[0])
