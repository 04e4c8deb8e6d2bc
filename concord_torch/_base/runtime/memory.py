"""Refuses work that would not fit in memory, before it allocates."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

import torch

ALWAYS_FITS = 32 << 20  # smaller requests skip the look-up, which a training loop would notice


class NotEnoughMemoryError(MemoryError, ValueError):
    """Also a ValueError, since it refuses a request before any allocation has failed."""


def check_available(needed: int, device: torch.device, what: str, advice: str) -> None:
    if not fits(needed, device):
        raise NotEnoughMemoryError(
            f"{what} needs about {describe(needed)} of memory, and "
            f"{describe(available(device) or 0)} is available on {device}. {advice}"
        )


def fits(needed: int, device: torch.device) -> bool:
    free = available(device) if needed > ALWAYS_FITS else None
    return free is None or needed <= free


def describe(size: float) -> str:
    unit, factor = ("GB", 1e9) if size >= 1e9 else ("MB", 1e6)
    return f"{size / factor:,.1f} {unit}"


def available(device: torch.device) -> int | None:
    """Free bytes, or None where the platform does not tell."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu":
        return None
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, KeyError):
        limits.append(1024 * _fields(Path("/proc/meminfo"))["MemAvailable:"])
    with contextlib.suppress(OSError, IndexError):
        own = Path("/proc/self/cgroup").read_text().split("0::/")[1].split("\n")[0]
        for folder in (Path(own), *Path(own).parents):
            limits += _left_in_cgroup("/sys/fs/cgroup" / folder)
    return min(limits, default=None)


def _left_in_cgroup(folder: Path) -> list[int]:
    """Containers and batch schedulers set limits that /proc/meminfo does not show."""
    try:
        return [int((folder / "memory.max").read_text()) - _fields(folder / "memory.stat")["anon"]]
    except (OSError, ValueError, KeyError):  # "max" stands for no limit
        return []


def _fields(path: Path) -> dict[str, int]:
    return {line.split()[0]: int(line.split()[1]) for line in path.read_text().splitlines()}
