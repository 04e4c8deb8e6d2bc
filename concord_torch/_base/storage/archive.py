"""The archive that graphs and checkpoints are stored in."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime import limits
from .atomic import PathLike, atomic_write
from .entries import Entries

PREFIX = "concord_torch."
LONGEST_CAUSE = 250


def write_archive(path: PathLike, kind: str, version: int, contents: Mapping[str, object]) -> None:
    """Tensors become arrays, and the rest goes in the header."""
    metadata = {name: v for name, v in contents.items() if not isinstance(v, Tensor)}
    arrays: dict[str, Any] = {
        name: v.detach().cpu().numpy() for name, v in contents.items() if isinstance(v, Tensor)
    }
    header = json.dumps({"format": PREFIX + kind, "version": version, **metadata})
    with atomic_write(path) as stream:
        np.savez(stream, header=np.frombuffer(header.encode(), dtype=np.uint8), **arrays)


def read_archive(path: PathLike, newest: Mapping[str, int]) -> dict[str, Any]:
    """``newest`` has the latest version of each kind that may be in the file."""
    with open(path, "rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                if "header" not in archive.files:
                    raise ValueError("it lacks a header")
                size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
                limits.check_expansion(size, os.fstat(stream.fileno()).st_size, "it")
                metadata = json.loads(archive["header"].tobytes())
                known = {PREFIX + kind: version for kind, version in newest.items()}
                header = Entries(metadata if isinstance(metadata, dict) else {})
                header.require("format", isinstance(header["format"], str), "text")
                if metadata["format"] not in known:
                    raise ValueError(f"it holds a {metadata['format']}")
                if header.integer("version", 1) <= known[metadata["format"]]:
                    names = [name for name in archive.files if name != "header"]
                    if twice := metadata.keys() & names:
                        raise ValueError(f"its {min(twice)} is both an array and in the header")
                    arrays = {name: torch.from_numpy(archive[name]) for name in names}
                    if any(array.is_complex() for array in arrays.values()):
                        raise ValueError("it holds complex numbers")
                    return metadata | arrays
        except Exception as error:  # damage surfaces as a dozen types, from zipfile and NumPy
            raise damaged(path, next(iter(newest)), error) from error
    raise ValueError(
        f"{path} has format version {metadata['version']}, from a newer concord_torch; this one "
        f"reads up to version {known[metadata['format']]}. Upgrade concord_torch."
    )


def damaged(path: PathLike, kind: str, cause: object) -> ValueError:
    """One line, though the cause may quote the file."""
    cause = f"it lacks {cause.args[0]}" if isinstance(cause, KeyError) and cause.args else cause
    cause = "".join(c if c.isprintable() else " " for c in str(cause)[:LONGEST_CAUSE])
    return ValueError(
        f"{path} is truncated, damaged or not a concord_torch {kind} ({cause}). "
        "Restore it from a copy, or fit again."
    )
