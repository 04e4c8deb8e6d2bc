"""Builds the CUDA kernels against the installed torch, and caches them.

torch's own build folder keeps a lock file that outlives a killed build and blocks every later
one. So each build gets a fresh folder, and only the finished library is moved into the cache.
"""

from __future__ import annotations

import contextlib
import hashlib
import importlib.util
import os
import platform
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from ..._base.storage.atomic import atomic_write
from . import targets, toolkit
from .sources import source_folder
from .toolkit import BuildError, Toolkit

WAIT_SECONDS = 600.0
ABANDONED_SECONDS = 24 * 3600


def load(verbose: bool = False) -> Any:
    """The namespace of the operators. They are built first if the cache does not have them."""
    if not hasattr(torch.ops.concord_torch, "sweep"):
        try:
            _load_or_build(verbose)
        except OSError as error:
            raise BuildError(
                f"The CUDA kernels cannot be cached in or loaded from {cache_folder()} ({error}). "
                "Delete that folder, or set TORCH_EXTENSIONS_DIR to one that you can write to."
            ) from error
    return torch.ops.concord_torch


def sources() -> Path:
    return source_folder("csrc_cuda")


def cache_folder() -> Path:
    files = [*sorted(sources().glob("*.cu*")), sources().parent / "csrc_cpu/base/rules.h"]
    code = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torch_extensions")
    host = f"{sys.implementation.cache_tag}-{platform.machine()}"
    name = f"torch{torch.__version__}-cuda{torch.version.cuda}-{host}-{code}"
    return Path(os.environ.get("TORCH_EXTENSIONS_DIR") or default, "concord_torch", name)


def architectures() -> list[str]:
    return list(map(str, targets.wanted()))


def cached_library() -> Path | None:
    """A build that runs on all the wanted targets, which may come from another machine."""
    wanted = targets.wanted()
    for path in sorted(cache_folder().glob("*.so")):
        if targets.cover(map(targets.Target.parse, path.stem.split("_")), wanted):
            return path
    return None


def _load_or_build(verbose: bool) -> None:
    if cached_library() is None:
        found = _check_tools()
        with _build_lock():
            if cached_library() is None:  # another rank may have built it while this one waited
                _build(found, verbose)
                return
    torch.ops.load_library(str(cached_library()))


def _check_tools() -> Toolkit:
    if torch.version.cuda is None:
        raise BuildError("The CUDA kernels need a CUDA build of torch. Install one.")
    found = toolkit.find(torch.version.cuda)
    if not importlib.util.find_spec("setuptools") or not shutil.which("ninja", path=_tool_path()):
        raise BuildError('The CUDA kernels need ninja and setuptools. Run: pip install ".[cuda]".')
    if not architectures():
        raise BuildError(
            'No GPU is visible. Name the targets, as in TORCH_CUDA_ARCH_LIST="8.0;9.0".'
        )
    return found


@contextlib.contextmanager
def _build_lock() -> Iterator[None]:
    """The lock only avoids duplicate builds, so it can time out. It dies with its process."""
    import filelock

    cache_folder().mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(filelock.Timeout, NotImplementedError):
            stack.enter_context(filelock.FileLock(cache_folder() / "turn", timeout=WAIT_SECONDS))
        yield


def _build(found: Toolkit, verbose: bool) -> None:
    print("concord_torch: building the CUDA kernels, once (about a minute)", file=sys.stderr)
    folder = cache_folder()
    for leftover in folder.glob("build-*"):
        with contextlib.suppress(OSError):
            if time.time() - leftover.stat().st_mtime > ABANDONED_SECONDS:
                shutil.rmtree(leftover)
    with tempfile.TemporaryDirectory(
        prefix="build-", dir=folder, ignore_cleanup_errors=True
    ) as work:
        try:
            built = _compile(work, found, verbose)
        except (RuntimeError, ValueError) as error:
            (folder / "failure.log").write_text(str(error))
            raise BuildError(
                f"The CUDA kernels did not compile with {found}: {first_error(str(error))}. The "
                f"log is {folder / 'failure.log'}. Fix that, and run: concord-torch build-cuda."
            ) from error
        with atomic_write(folder / f"{'_'.join(architectures())}.so") as stream:
            stream.write(built.read_bytes())


def first_error(log: str) -> str:
    """The first error message of the compiler or the linker, without the commands around it."""
    error = re.compile(r"\berror\b *(#\S+)?:|fatal|cannot find|undefined ref|not found|Killed")
    lines = [line.strip() for line in log.splitlines() if line.strip()] or ["no output"]
    return next(filter(error.search, lines), lines[-1])[:400]


def _compile(work: str, found: Toolkit, verbose: bool) -> Path:
    """Builds the library and loads it."""
    if runtime := found.runtime_library():
        Path(work, "libcudart.so").symlink_to(runtime)
    listed = ";".join(architectures())
    with _environment(PATH=_tool_path(), CUDA_HOME=str(found.root), TORCH_CUDA_ARCH_LIST=listed):
        from torch.utils import cpp_extension

        # torch reads CUDA_HOME once, on import, which may have been long ago.
        previous, cpp_extension.CUDA_HOME = cpp_extension.CUDA_HOME, str(found.root)
        try:
            return Path(
                cpp_extension.load(
                    "concord_torch_cuda",
                    [str(sources() / "library.cu")],
                    extra_cuda_cflags=["-O3", *(["-Xptxas=-v"] if verbose else [])],
                    extra_ldflags=["-L."] if runtime else [],  # the linker runs in the build folder
                    build_directory=work,
                    is_python_module=False,
                    verbose=verbose,
                )
            )
        finally:
            cpp_extension.CUDA_HOME = previous


def _tool_path() -> str:
    """pip puts ninja beside Python, which is not on PATH unless the environment is activated."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), os.path.dirname(sys.executable)])


@contextlib.contextmanager
def _environment(**changes: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            del os.environ[name]
            if value is not None:
                os.environ[name] = value
