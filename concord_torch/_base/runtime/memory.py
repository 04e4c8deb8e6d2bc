"""Refuses work that would not fit in memory, before it allocates."""

from __future__ import annotations

import contextlib
import os
import sys
from pathlib import Path

import torch

ALWAYS_FITS = 32 << 20  # smaller requests skip the look-up, which a training loop would notice
PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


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
        limits.append(1024 * _fields(PROC / "meminfo")["MemAvailable:"])
    return min(limits + _left_in_cgroups() + _left_in_rlimits(), default=None)


def _left_in_cgroups() -> list[int]:
    """Containers and batch schedulers set limits that /proc/meminfo does not show."""
    left = []
    with contextlib.suppress(OSError, ValueError):
        for line in (PROC / "self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:  # version 2
                root, limit, used = CGROUPS, "memory.max", "anon"
            elif "memory" in controllers.split(","):
                root, limit, used = CGROUPS / "memory", "memory.limit_in_bytes", "total_rss"
            else:
                continue
            own = Path(path.lstrip("/"))
            for folder in (root / part for part in (own, *own.parents)):
                with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit
                    most, usage = int((folder / limit).read_text()), 0
                    with contextlib.suppress(OSError, KeyError):
                        usage = _fields(folder / "memory.stat")[used]
                    left.append(max(most - usage, 0))
    return left


def _left_in_rlimits() -> list[int]:
    """What ``ulimit -v`` and ``ulimit -d`` leave."""
    if sys.platform == "win32":
        return []
    import resource

    left = []
    for kind, used in (resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:"):
        if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError, KeyError):
                most -= 1024 * _fields(PROC / "self/status")[used]
            left.append(max(most, 0))
    return left


def _fields(path: Path) -> dict[str, int]:
    rows = map(str.split, path.read_text().splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}
