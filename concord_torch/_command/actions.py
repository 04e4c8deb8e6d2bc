"""What each command does."""

from __future__ import annotations

import argparse
import time
from typing import Any

from .._api.compare import compare
from .._api.fit import fit
from .._api.infer import infer
from .._inference.comparison.result import describe
from .._inference.tested import TestedNetwork
from .._kernels.compiled import cuda_build
from .._results.network import Network
from . import info, inputs, outputs
from .messages import say


def run(parsed: argparse.Namespace) -> None:
    actions = {
        "fit": _run_fit,
        "infer": _run_infer,
        "compare": _run_compare,
        "info": lambda _: info.show(),
        "build-cuda": _run_build,
    }
    actions[parsed.command](parsed)


def _run_fit(parsed: argparse.Namespace) -> None:
    _check_outputs(parsed)
    data = inputs.read(parsed, "none", parsed.file)
    names = ("lam", "n_edges", "solver", "loss", "penalty", "tol", "max_iter")
    start = time.perf_counter()
    graph = fit(**data, **{name: getattr(parsed, name) for name in names})
    seconds = time.perf_counter() - start
    outputs.write(graph, parsed.output, parsed.plot, parsed.nodes)
    how = "" if isinstance(parsed.lam, float) else " (chosen)"
    say(f"{_size(graph)}; lam {graph.lam:.4g}{how}, KKT residual {graph.kkt:.1e}, {seconds:.2f} s")


def _run_infer(parsed: argparse.Namespace) -> None:
    _check_outputs(parsed)
    data = inputs.read(parsed, "robust", parsed.file)
    start = time.perf_counter()
    result = infer(**data, **_testing(parsed))
    seconds = time.perf_counter() - start
    outputs.write(result, parsed.output, parsed.plot, parsed.nodes)
    say(
        f"{_size(result)}, of which about {result.expected_false:,.1f} are expected to be false; "
        f"{_how(result)}, {seconds:.2f} s"
    )


def _run_compare(parsed: argparse.Namespace) -> None:
    _check_outputs(parsed)
    data, titles = inputs.read_two(parsed)
    start = time.perf_counter()
    result = compare(**data, paired=parsed.paired, **_testing(parsed))
    seconds = time.perf_counter() - start
    outputs.write(result, parsed.output, parsed.plot, parsed.nodes)
    first, second = (
        f"{a} ({n:,} samples)" for a, n in zip(titles, result.settings["sample_sizes"])
    )
    say(f"from {first} to {second}, {describe(result)}; {_how(result)}, {seconds:.2f} s")


def _check_outputs(parsed: argparse.Namespace) -> None:
    sources = parsed.file, vars(parsed).get("second_file"), inputs.covariates_file(parsed)
    outputs.check([one for one in sources if one], parsed.output, parsed.plot, parsed.nodes)


def _testing(parsed: argparse.Namespace) -> dict[str, Any]:
    names = "fdr", "series", "min_size", "factors", "near_constraints"
    return {name: getattr(parsed, name) for name in names}


def _how(result: TestedNetwork) -> str:
    how = f"transform {result.transform}" if result.transform else "untransformed"
    counts = [
        f", {count:,} {name}{'s' * (count > 1)}"
        for name in ("cluster", "factor")
        if (count := result.settings[f"n_{name}s"])
    ]
    how += ", paired" * result.settings.get("paired", False)
    return f"fdr {result.fdr:g}, {how}{''.join(counts)}"


def _size(result: Network) -> str:
    samples = "" if result.n_samples is None else f"{result.n_samples:,} samples, "
    return f"{samples}{result.n_nodes:,} variables, {result.n_edges:,} edges"


def _run_build(parsed: argparse.Namespace) -> None:
    cuda_build.load(parsed.verbose)
    print(cuda_build.cached_library())
