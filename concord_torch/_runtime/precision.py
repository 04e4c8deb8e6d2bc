"""Keeps reduced-precision settings of the caller away from the solvers."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator

import torch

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
    # From torch 2.9 each backend has its own switch, beside the older common one.
    switches = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    own = [(s, s.fp32_precision) for s in switches if s and hasattr(s, "fp32_precision")]
    try:
        common = torch.get_float32_matmul_precision()
    except RuntimeError:  # raised when the caller has used the newer switches
        common = "highest"
    if common == "highest" and all(value in ("none", "ieee") for _, value in own):
        return None
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(common)
        for switch, value in own:
            switch.fp32_precision = value

    return restore


def widest_dtype(device: torch.device) -> torch.dtype:
    """The type for long sums. Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64
