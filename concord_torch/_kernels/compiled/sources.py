"""Finds the C++ and CUDA sources, and derives the CPU library's ABI number from them.

setup.py runs this file before anything is installed, so it imports only the standard library.
"""

from __future__ import annotations

import hashlib
from pathlib import Path


def source_folder(name: str) -> Path:
    """The folder is inside an installed package, and beside the package in a clone."""
    package = Path(__file__).absolute().parents[2]
    return package / name if (package / name).is_dir() else package.parent / name


def cpu_sources(folder: Path) -> list[Path]:
    """Leaves out hidden files, which editors create and which are not installed."""
    return [*folder.rglob("[!.]*.cpp"), *folder.rglob("[!.]*.h")]


def abi_number(folder: Path) -> int:
    """A hash of the sources' names and lines that fits a C int, whatever the line endings."""
    files = {path.relative_to(folder).as_posix(): path for path in cpu_sources(folder)}
    digest = hashlib.sha256()
    for name in sorted(files):
        digest.update(b"\n".join([name.encode(), *files[name].read_bytes().splitlines(), b"\0"]))
    return int.from_bytes(digest.digest()[:4], "big") >> 1
