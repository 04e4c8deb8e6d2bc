"""Shows the versions and the kernels in use, for ``concord-torch info``."""

from __future__ import annotations

import torch

from .._kernels import self_check
from .._kernels.compiled import cpu, cuda_build, toolkit
from .._kernels.cuda import CudaBackend
from .._version import __version__


def show() -> None:
    print(f"concord_torch  {__version__}")
    print(f"torch          {torch.__version__}")
    print(f"CPU kernels    {_cpu_kernels()}")
    print(f"CUDA kernels   {_cuda_kernels()}")
    print(f"CUDA toolkit   {_cuda_toolkit()}")
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    print(f"GPUs           {', '.join(gpus) or 'none'}")
    for index in range(len(gpus)):
        print(f"Self-check     cuda:{index} {_self_check(torch.device('cuda', index))}")
    if not gpus:
        print("Self-check     not run, as there is no GPU")


def _cpu_kernels() -> str:
    if cpu.is_stale():
        return "stale (built from other sources), so plain torch is used; install again"
    library = cpu.library()
    if library is None:
        return "not compiled, so plain torch is used; install again with a C++17 compiler"
    is_threaded = library.functions.concord_is_threaded()
    threads = f"threads: {torch.get_num_threads()}" if is_threaded else "threads: 1 (no OpenMP)"
    return f"compiled ({library.variant}), {threads}"


def _cuda_kernels() -> str:
    if torch.version.cuda is None:
        return "not used, as this torch has no CUDA"
    built = cuda_build.cached_library()
    return f"built: {built}" if built else "built on first use, or by: concord-torch build-cuda"


def _self_check(device: torch.device) -> str:
    """Runs only kernels that are built already, since a build takes a minute."""
    if torch.version.cuda is None or cuda_build.cached_library() is None:
        return "not run, as the CUDA kernels are not built"
    try:
        fault = self_check.find_fault(CudaBackend(cuda_build.load()), device)
    except cuda_build.BuildError as error:
        return f"not run. {error}"
    return "passed" if fault is None else f"failed ({fault}), so plain torch is used"


def _cuda_toolkit() -> str:
    try:
        return str(toolkit.find(torch.version.cuda))
    except toolkit.BuildError as error:
        return f"none. {error}" if torch.version.cuda else "none"
