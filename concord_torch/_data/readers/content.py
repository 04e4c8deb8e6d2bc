"""The bytes of a file, unzipped, within the limits on memory and on expansion."""

from __future__ import annotations

import gzip
import io
import sys
import zlib
from pathlib import Path
from typing import IO

import torch

from ..._base.runtime import limits, memory

BLOCK_BYTES = 1 << 24


def read_bytes(path: Path) -> bytes:
    if str(path) == "-":
        content = _read_all(sys.stdin.buffer)
    elif path.is_file():
        check_fits(path.stat().st_size)
        content = path.read_bytes()
    else:
        with path.open("rb") as stream:
            content = _read_all(stream)
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return _read_all(gzip.GzipFile(fileobj=io.BytesIO(content)), len(content))
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"the gzip data is truncated or damaged ({error})") from error


def check_fits(size: int) -> None:
    memory.check_available(size, torch.device("cpu"), "reading it", "Save a smaller part of it.")


def _read_all(stream: IO[bytes] | gzip.GzipFile, compressed: int | None = None) -> bytes:
    content = io.BytesIO()
    while block := stream.read(BLOCK_BYTES):
        content.write(block)
        if compressed is not None:
            limits.check_expansion(content.tell(), compressed, "its gzip data")
        check_fits(2 * content.tell())  # it has yet to be decoded and split
    return content.getvalue()
