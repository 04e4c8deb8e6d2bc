"""Finds and loads the CPU kernels, which setup.py builds."""

from __future__ import annotations

import ctypes
import functools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch

from ..._base.runtime.diagnostics import warn
from .sources import abi_number, source_folder


class Library(NamedTuple):
    functions: ctypes.CDLL
    path: Path
    variant: str


class _Search(NamedTuple):
    library: Library | None
    stale: list[Path]  # libraries that were built from other sources


@functools.cache
def library() -> Library | None:
    """The fastest variant that this processor runs, or None if none matches the sources."""
    if is_stale():
        warn(
            f"the CPU kernels in {_search().stale[0].parent} were built from other sources than "
            "this version's, so concord_torch runs on plain torch, which is much slower. Install "
            "concord_torch again (in a clone: pip install -e .)."
        )
    return _search().library


def is_stale() -> bool:
    """Whether there are compiled libraries, but only from other sources."""
    return _search().library is None and bool(_search().stale)


@functools.cache
def _search() -> _Search:
    expected = abi_number(source_folder("csrc_cpu"))
    stale: list[Path] = []
    for path, variant in _candidates():
        try:
            loaded = ctypes.CDLL(str(path))
            number = loaded.concord_abi_version()
        except (OSError, AttributeError):  # it is for another platform, or is not ours
            continue
        if number == expected:
            return _Search(Library(loaded, path, variant), stale)
        stale.append(path)
    return _Search(None, stale)


def _candidates() -> Iterator[tuple[Path, str]]:
    has_avx2 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    # Python started inside the clone imports the source tree, while the library is installed.
    folders = [Path(__file__).parent, *(Path(p, *__package__.split(".")) for p in sys.path)]
    for folder in folders:
        for variant in ["avx2", "baseline"] if has_avx2 else ["baseline"]:
            # Earlier releases left files with longer names, such as _cpu_avx2.abi3.so.
            for path in sorted(folder.glob(f"_cpu_{variant}.*"), key=lambda path: len(path.name)):
                yield path, variant
