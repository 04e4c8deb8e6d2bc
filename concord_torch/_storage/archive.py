"""The archive that graphs and checkpoints are stored in."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .atomic import PathLike, atomic_write


def write_archive(
    path: PathLike, kind: str, version: int, facts: Mapping[str, Any], tensors: Mapping[str, Tensor]
) -> None:
    header = json.dumps({"format": f"concord_torch.{kind}", "version": version, **facts})
    arrays: dict[str, Any] = {name: t.detach().cpu().numpy() for name, t in tensors.items()}
    with atomic_write(path) as stream:
        np.savez(stream, header=np.frombuffer(header.encode(), dtype=np.uint8), **arrays)


def read_archive(
    path: PathLike, kind: str, newest: int
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    with open(path, "rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                facts = json.loads(archive["header"].tobytes())
                is_newer = facts["version"] > newest
                names = [] if is_newer else [name for name in archive.files if name != "header"]
                tensors = {name: torch.from_numpy(archive[name]) for name in names}
            if facts["format"] != f"concord_torch.{kind}":
                raise ValueError(f"it holds a {facts['format']}")
        except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
            raise damaged(path, kind, error) from error
    if is_newer:
        raise ValueError(
            f"{path} has format version {facts['version']}, from a newer concord_torch; this one "
            f"reads up to version {newest}. Upgrade concord_torch."
        )
    return facts, tensors


_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, EOFError, OSError, RuntimeError)


def damaged(path: PathLike, kind: str, cause: object) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not a concord_torch {kind} ({cause}). "
        "Restore it from a copy, or fit again."
    )
