"""Finds and loads the CPU kernels, which setup.py builds."""

from __future__ import annotations

import ctypes
import functools
import sys
from pathlib import Path
from typing import NamedTuple

import torch

ABI_VERSION = 2


class Library(NamedTuple):
    functions: ctypes.CDLL
    path: Path
    variant: str


@functools.cache
def library() -> Library | None:
    """The fastest variant that this processor runs, or None if none was compiled."""
    has_avx2 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    # Python started inside the clone imports the source tree, while the library is installed.
    folders = [Path(__file__).parent, *(Path(p, *__package__.split(".")) for p in sys.path)]
    for folder in folders:
        for variant in ["avx2", "baseline"] if has_avx2 else ["baseline"]:
            for path in sorted(folder.glob(f"_cpu_{variant}.*")):
                try:
                    loaded = ctypes.CDLL(str(path))
                except OSError:
                    continue
                if loaded.concord_abi_version() == ABI_VERSION:
                    return Library(loaded, path, variant)
    return None
