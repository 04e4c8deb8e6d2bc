"""Keeps reduced-precision settings of the caller away from the solvers."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

WITHOUT_FLOAT64 = {"mps"}  # Apple's GPUs

_lock = threading.Lock()
_holders = 0
_restore: Callable[[], None] | None = None


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast, TF32 and bfloat16 products, which would void the KKT certificate."""
    global _holders, _restore
    # The setting is process-wide, so overlapping fits share one change and the last undoes it.
    with _lock:
        _restore = _restore or _force_ieee_products()
        _holders += 1
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0 and _restore is not None:
                _restore()
                _restore = None


@contextlib.contextmanager
def solving(device: torch.device) -> Iterator[None]:
    with torch.no_grad(), full_precision(device):
        yield


def _force_ieee_products() -> Callable[[], None] | None:
    try:
        common = torch.get_float32_matmul_precision()
    except RuntimeError:  # raised when the caller has used the newer switches
        common = "highest"
    # From torch 2.9 each backend has its own switch, beside the older common one.
    switches = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    own: list[Any] = [switch for switch in switches if hasattr(switch, "fp32_precision")]
    if common == "highest" and all(switch.fp32_precision in ("none", "ieee") for switch in own):
        return None
    before = _own_settings(own)
    if common != "highest":
        torch.set_float32_matmul_precision("highest")
    for switch in own:
        switch.fp32_precision = "ieee"

    def restore() -> None:
        if common != "highest":
            torch.set_float32_matmul_precision(common)
        for switch, value in zip(own, before):
            switch.fp32_precision = value

    return restore


def _own_settings(switches: list[Any]) -> list[str]:
    """Each switch's own setting. One left at "none" would otherwise report its parent's."""
    parents: tuple[Any, ...] = (
        (torch.backends, torch.backends.cudnn, torch.backends.mkldnn) if switches else ()
    )
    with contextlib.ExitStack() as undo:
        for parent in parents:
            undo.callback(setattr, parent, "fp32_precision", parent.fp32_precision)
            parent.fp32_precision = "none"
        return [switch.fp32_precision for switch in switches]


def widest_dtype(device: torch.device) -> torch.dtype:
    """The most precise floating-point type of the device."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def moved(tensor: Tensor, device: torch.device | str) -> Tensor:
    """``tensor.to(device)``, in float32 if the device has nothing wider."""
    is_wide = tensor.dtype == torch.float64
    return (tensor.to(widest_dtype(torch.device(device))) if is_wide else tensor).to(device)
