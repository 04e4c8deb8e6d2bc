"""What each command does."""

from __future__ import annotations

import argparse
import time

from .._api.fit import fit
from .._api.infer import infer
from .._kernels.compiled import cuda_build
from .._results.network import Network
from . import info, inputs, outputs
from .messages import say


def run(parsed: argparse.Namespace) -> None:
    actions = {
        "fit": _run_fit,
        "infer": _run_infer,
        "info": lambda _: info.show(),
        "build-cuda": _run_build,
    }
    actions[parsed.command](parsed)


def _run_fit(parsed: argparse.Namespace) -> None:
    outputs.check([parsed.file], parsed.output, parsed.plot)
    data = inputs.read(parsed, "none")
    names = ("lam", "n_edges", "solver", "loss", "penalty", "tol", "max_iter")
    start = time.perf_counter()
    graph = fit(**data, **{name: getattr(parsed, name) for name in names})
    seconds = time.perf_counter() - start
    outputs.write(graph, parsed.output, parsed.plot)
    how = "" if isinstance(parsed.lam, float) else " (chosen)"
    say(f"{_size(graph)}; lam {graph.lam:.4g}{how}, KKT residual {graph.kkt:.1e}, {seconds:.2f} s")


def _run_infer(parsed: argparse.Namespace) -> None:
    sources = [parsed.file, *filter(None, [inputs.covariates_file(parsed)])]
    outputs.check(sources, parsed.output, parsed.plot)
    data = inputs.read(parsed, "robust")
    start = time.perf_counter()
    result = infer(fdr=parsed.fdr, **data)
    seconds = time.perf_counter() - start
    outputs.write(result, parsed.output, parsed.plot)
    how = f"transform {result.transform}" if result.transform else "untransformed"
    say(
        f"{_size(result)}, of which about {result.expected_false:,.1f} are expected to be false; "
        f"fdr {result.fdr:g}, {how}, {seconds:.2f} s"
    )


def _size(result: Network) -> str:
    samples = "" if result.n_samples is None else f"{result.n_samples:,} samples, "
    return f"{samples}{result.n_nodes:,} variables, {result.n_edges:,} edges"


def _run_build(parsed: argparse.Namespace) -> None:
    cuda_build.load(parsed.verbose)
    print(cuda_build.cached_library())
