"""Parses the command line, and turns every expected failure into one line."""

from __future__ import annotations

import argparse
import csv
import os
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from .._api.fit import fit
from .._compiled import cuda_build
from .._methods.registry import LOSSES, PENALTIES, SOLVERS
from .._runtime.diagnostics import ConcordWarning
from .._tables.request import Request
from .._tables.sources import read_data
from .._version import __version__
from . import info, outputs

EXPECTED_FAILURES = (
    ValueError,
    TypeError,
    OSError,
    MemoryError,
    ImportError,
    cuda_build.BuildError,
)


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ConcordWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"note: {message}")
            parsed.run(parsed)
    except BrokenPipeError:  # the reader, such as head, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except EXPECTED_FAILURES as error:
        if isinstance(error, OSError) and error.filename:
            _say(f"error: {error.filename}: {error.strerror}")
        else:
            _say(f"error: {error}")
        return 1
    return 0


def _say(message: str) -> None:
    print("concord-torch:", *message.splitlines(), file=sys.stderr)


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
    _say(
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


def _lam(text: str) -> float | str:
    try:
        return text if text in ("ebic", "cv") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, 'ebic' or 'cv'") from None


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text]), [])]


def _parser() -> argparse.ArgumentParser:
    # Abbreviations are off, since a later flag would make them ambiguous.
    strict: dict[str, Any] = {"allow_abbrev": False}
    parser = argparse.ArgumentParser(
        "concord-torch", description="Sparse partial-correlation graphs.", **strict
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _add_fit(commands.add_parser("fit", help="find the graph of a data file", **strict))
    commands.add_parser("info", help="show the kernels in use").set_defaults(
        run=lambda _: info.show()
    )
    build = commands.add_parser(
        "build-cuda", help="compile the CUDA kernels ahead of time", **strict
    )
    build.add_argument("--verbose", action="store_true", help="show the compiler's output")
    build.set_defaults(run=_run_build)
    return parser


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.description = "Writes source,target,partial_correlation for each edge, strongest first."
    parser.set_defaults(run=_run_fit)
    add = parser.add_argument
    add(
        "file",
        type=Path,
        help="CSV or TSV (also gzipped), Parquet, .npy or .pt; - for standard input",
    )
    add(
        "-o",
        "--output",
        type=Path,
        help="a .csv, .tsv, .graphml or .npz file (default: standard output)",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the network, as .png, .svg or .pdf")
    size = parser.add_mutually_exclusive_group().add_argument
    size("--lam", type=_lam, help="the penalty, or 'ebic' (default) or 'cv' to choose it")
    size("--n-edges", type=int, metavar="K", help="find about this many edges")
    add = parser.add_argument_group("reading").add_argument
    add(
        "--variables-in-rows",
        action="store_true",
        help="each row is a variable, as in expression tables",
    )
    add("--columns", type=_names, metavar="A,B", help="use only these variables")
    add("--exclude", type=_names, metavar="A,B", default=[], help="leave out these variables")
    add("--impute", action="store_true", help="fill missing values, by Soft-Impute")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    add("--skip-rows", type=int, metavar="N", default=0, help="ignore the first N lines")
    add("--delimiter", metavar="C", help="one character, 'tab' or 'space' (default: detected)")
    add("--decimal", choices=[".", ","], metavar="C", help="the decimal mark (default: detected)")
    add("--encoding", metavar="NAME", help="such as cp1251 (default: detected)")
    add = parser.add_argument_group("fitting").add_argument
    add("--loss", choices=LOSSES, default="concord")
    add("--penalty", choices=list(PENALTIES), default="l1")
    add("--solver", choices=SOLVERS, default="auto")
    add("--tol", type=float, help="the largest KKT residual to accept")
    add("--max-iter", type=int, metavar="N")
    add("--device", default="cpu", help="such as cuda (default: cpu)")
