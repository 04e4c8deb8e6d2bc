"""Picks the kernels for a device."""

from __future__ import annotations

import functools

import torch

from .._base.runtime.diagnostics import warn
from . import self_check
from .backend import Backend
from .compiled import cpu, cuda_build
from .cuda import CudaBackend
from .native import NativeBackend
from .plain import PlainBackend


def backend_for(device: torch.device) -> Backend:
    backend = _backend_for_type(device.type)
    if not isinstance(backend, CudaBackend):
        return backend
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    return _checked(backend, device)


@functools.cache
def _checked(backend: CudaBackend, device: torch.device) -> Backend:
    """The KKT certificate relies on the kernels, so each GPU must first show that they work."""
    fault = self_check.find_fault(backend, device)
    if fault is None:
        return backend
    warn(
        f"the CUDA kernels failed their self-check on {device} ({fault}), so concord_torch runs "
        "plain torch there, which is slower. Please report this, with the output of "
        "concord-torch info."
    )
    return PlainBackend()


@functools.cache
def _backend_for_type(device_type: str) -> Backend:
    if device_type == "cpu":
        if cpu.library():
            return NativeBackend()
        if not cpu.is_stale():  # a stale library has its own warning
            warn(
                "concord_torch was installed without its CPU kernels, so it runs on plain torch, "
                "which is much slower. Install a C++17 compiler (g++ or clang++), then install "
                "concord_torch again."
            )
    if device_type == "cuda":
        try:
            return CudaBackend(cuda_build.load())
        except cuda_build.BuildError as error:
            warn(f"{error} Until then, concord_torch runs plain torch on the GPU, which is slower.")
    return PlainBackend()
