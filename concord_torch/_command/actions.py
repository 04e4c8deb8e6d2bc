"""What each command does."""

from __future__ import annotations

import argparse
import time

import torch

from .._api.fit import fit
from .._compiled import cuda_build
from .._tables.request import Request
from .._tables.sources import read_data
from . import info, outputs
from .messages import say


def run(parsed: argparse.Namespace) -> None:
    actions = {"fit": _run_fit, "info": lambda _: info.show(), "build-cuda": _run_build}
    actions[parsed.command](parsed)


def _run_fit(parsed: argparse.Namespace) -> None:
    outputs.check(parsed.file, parsed.output, parsed.plot)
    device = _device(parsed.device)
    request = Request(**{name: getattr(parsed, name) for name in Request.__dataclass_fields__})
    table = read_data(parsed.file, request)
    start = time.perf_counter()
    options = {
        name: getattr(parsed, name)
        for name in ("n_edges", "solver", "loss", "penalty", "tol", "max_iter")
    }
    missing = "impute" if parsed.impute else "error"
    graph = fit(table.to(device), parsed.lam, missing=missing, **options)
    seconds = time.perf_counter() - start
    outputs.write(graph, parsed.output, parsed.plot)
    how = "" if isinstance(parsed.lam, float) else " (chosen)"
    say(
        f"{graph.n_samples:,} samples, {graph.n_nodes:,} variables, {graph.n_edges:,} edges; "
        f"lam {graph.lam:.4g}{how}, KKT residual {graph.kkt:.1e}, {seconds:.2f} s"
    )


def _run_build(parsed: argparse.Namespace) -> None:
    cuda_build.load(parsed.verbose)
    print(cuda_build.cached_library())


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"the device {name!r} is not available; see concord-torch info") from error
