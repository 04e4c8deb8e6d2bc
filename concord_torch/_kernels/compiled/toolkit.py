"""Finds the CUDA toolkit. torch guesses wrong where nvcc is a wrapper or comes from pip."""

from __future__ import annotations

import importlib.metadata
import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

USUAL_ROOT = Path("/usr/local/cuda")


class BuildError(RuntimeError):
    """The kernels are not available. The message says how to fix that."""


class Toolkit(NamedTuple):
    root: Path
    version: str
    source: str  # how it was found
    library_folders: tuple[Path, ...]

    def __str__(self) -> str:
        return f"{self.root} (CUDA {self.version}, from {self.source})"

    def runtime_library(self) -> Path | None:
        """pip ships libcudart.so.13, without the name that the linker looks for."""
        for folder in (*self.library_folders, self.root / "lib64", self.root / "lib"):
            if found := sorted(folder.glob("libcudart.so*")):
                return found[0]
        return None


def find(wanted: str | None) -> Toolkit:
    """The first toolkit with the major version of ``wanted``, which is torch's CUDA version."""
    for variable in ("CUDA_HOME", "CUDA_PATH"):
        if home := os.environ.get(variable):
            if toolkit := _query(_nvcc_in(Path(home)), variable):
                return toolkit
            raise BuildError(
                f"{variable} is {home}, which has no working bin/nvcc. Unset it, or set CUDA_HOME "
                "to the toolkit's folder."
            )
    others = []
    for toolkit in filter(None, (_query(nvcc, source) for nvcc, source in _candidates())):
        if wanted is None or toolkit.version.split(".")[0] == wanted.split(".")[0]:
            return toolkit
        others.append(toolkit)
    problem = f"{others[0]} does not match torch's CUDA {wanted}" if others else "No nvcc was found"
    advice = f"Install the CUDA {wanted} toolkit, and set CUDA_HOME to it"
    if wanted is None or int(wanted.split(".")[0]) >= 13:  # pip has no nvcc before CUDA 13
        advice = 'In the clone, run pip install ".[cuda]", or set CUDA_HOME to a toolkit'
    raise BuildError(f"{problem}. {advice}.")


def _candidates() -> Iterator[tuple[str | None, str]]:
    yield _pips_nvcc(), "pip"
    yield shutil.which("nvcc"), "the nvcc on PATH"
    yield _nvcc_in(USUAL_ROOT), "the default location"


def _nvcc_in(root: Path) -> str | None:
    return shutil.which("nvcc", path=root / "bin")


def _pips_nvcc() -> str | None:
    try:
        files = importlib.metadata.files("nvidia-cuda-nvcc") or []
    except importlib.metadata.PackageNotFoundError:
        return None
    return next((str(file.locate()) for file in files if file.name in ("nvcc", "nvcc.exe")), None)


def _query(nvcc: str | None, source: str) -> Toolkit | None:
    """A dry run prints the folder of the real compiler, even if ``nvcc`` is a wrapper script."""
    if nvcc is None:
        return None
    command = [os.path.realpath(nvcc), "--dryrun", "-x", "cu", "-E", os.devnull]
    try:
        plan = subprocess.run(command, capture_output=True, text=True, timeout=60).stderr
        banner = subprocess.run([nvcc, "--version"], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return None
    if not (version := re.search(r"release (\d+\.\d+)", banner.stdout)):
        return None
    here = re.search(r"^#\$ _HERE_=(.+)", plan, re.MULTILINE)
    root = Path(here[1] if here else os.path.dirname(command[0])).resolve().parent
    folders = tuple(map(Path, re.findall(r'"-L([^"]+)"', plan)))
    return Toolkit(root, version[1], source, folders)
