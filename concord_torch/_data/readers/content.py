"""The bytes of a file, unzipped, within the limits on memory and on expansion."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import torch

from ..._base.runtime import limits, memory

BLOCK_BYTES = 1 << 24
COMPRESSIONS: dict[bytes, tuple[str, Callable[[IO[bytes]], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
    **{b"BZh%d1AY&SY" % level: ("bzip2", bz2.open) for level in range(1, 10)},
}


def read_bytes(path: Path) -> bytes:
    if str(path) == "-":
        content = _read_all(sys.stdin.buffer)
    elif path.is_file():
        check_fits(path.stat().st_size)
        content = path.read_bytes()
    else:
        with path.open("rb") as stream:
            content = _read_all(stream)
    for start, (kind, opened) in COMPRESSIONS.items():
        if content.startswith(start):
            try:
                return _read_all(opened(io.BytesIO(content)), len(content), f"its {kind} data")
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"the {kind} data is truncated or damaged ({error})") from error
    return content


def check_fits(size: int) -> None:
    memory.check_available(size, torch.device("cpu"), "reading it", "Save a smaller part of it.")


def _read_all(stream: IO[bytes], compressed: int | None = None, what: str = "") -> bytes:
    content = io.BytesIO()
    while block := stream.read(BLOCK_BYTES):
        content.write(block)
        if compressed is not None:
            limits.check_expansion(content.tell(), compressed, what)
        check_fits(2 * content.tell())  # it has yet to be decoded and split
    return content.getvalue()
