"""The command line. It imports no torch, so that help and mistakes are answered at once."""

from __future__ import annotations

import argparse
from pathlib import Path

from .._engine.registry import LOSSES, PENALTIES, SOLVERS, TRANSFORMS
from .._version import __version__
from .reading_flags import add_reading_flags


def _lam(text: str) -> float | str:
    try:
        return text if text in ("ebic", "cv") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, 'ebic' or 'cv'") from None


def _factors(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number or 'auto'")
    return text if text == "auto" else int(text)


def make_parser() -> argparse.ArgumentParser:
    parser = _Strict("concord-torch", description="Sparse partial-correlation graphs.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    _add_fit(commands.add_parser("fit", help="find a sparse graph that sums up a data file"))
    _add_infer(commands.add_parser("infer", help="find the edges that a data file supports"))
    _add_compare(commands.add_parser("compare", help="find the edges that differ between two sets"))
    commands.add_parser("info", help="show the kernels in use")
    build = commands.add_parser("build-cuda", help="compile the CUDA kernels ahead of time")
    build.add_argument("--verbose", action="store_true", help="show the compiler's output")
    return parser


class _Strict(argparse.ArgumentParser):
    """Abbreviations are off, since a later flag would make them ambiguous."""

    def __init__(
        self, prog: str | None = None, description: str | None = None, **_: object
    ) -> None:
        super().__init__(prog, description=description, allow_abbrev=False)


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.description = "Writes source,target,partial_correlation for each edge, strongest first."
    _add_files(parser)
    size = parser.add_mutually_exclusive_group().add_argument
    size(
        "--lam",
        type=_lam,
        help="the penalty, or 'ebic' or 'cv' to choose it "
        "(default: the extended BIC, up to half of the pairs)",
    )
    size("--n-edges", type=int, metavar="K", help="find about this many edges")
    _add_transform(parser, "none")
    add_reading_flags(parser)
    add = parser.add_argument_group("fitting").add_argument
    add("--loss", choices=list(LOSSES), default="concord")
    add("--penalty", choices=list(PENALTIES), default="l1")
    add("--solver", choices=list(SOLVERS), default="auto")
    add("--tol", type=float, help="the largest KKT residual to accept")
    add("--max-iter", type=int, metavar="N")


def _add_infer(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Writes each edge with its partial correlation, 95% interval, p-value and q-value."
    )
    _add_files(parser)
    _add_testing(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Writes each pair whose partial correlation differs between two files, or between two "
        "groups of one file's rows, with both values, the difference and its test."
    )
    _add_files(parser)
    add = parser.add_argument
    add("second_file", type=Path, nargs="?", help="the table to compare it with")
    add("--by", metavar="COLUMN", help="in place of a second file, a column with two values")
    add("--paired", action="store_true", help="both sets have the same subjects or inputs")
    _add_testing(parser)


def _add_testing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--fdr", type=float, default=0.05, help="the expected share of false edges (default: 0.05)")
    add(
        "--covariates",
        metavar="A,B",
        help="names to condition on, or a file of covariates with a row for each sample",
    )
    add("--clusters", metavar="COLUMN", help="rows with one value here may depend on each other")
    add("--series", action="store_true", help="the rows are in time order")
    add(
        "--min-size",
        type=float,
        default=0.0,
        metavar="R",
        help="keep only what is shown to be larger",
    )
    add("--factors", type=_factors, metavar="K", help="condition on K hidden factors, or 'auto'")
    add(
        "--no-near-constraints",
        dest="near_constraints",
        action="store_false",
        help="leave in sums of the columns that are only nearly constant",
    )
    _add_transform(parser, "robust")
    add_reading_flags(parser)


def _add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        help="CSV or TSV (also gzipped), Excel, ODS, Parquet, Feather, SPSS, Stata, .h5ad, 10x, "
        ".mtx, .npy or .pt; - for standard input",
    )
    add(
        "-o",
        "--output",
        type=Path,
        help="a .csv, .tsv, .graphml or .npz file (default: standard output)",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the network, as .html, .png, .svg or .pdf")
    add("--nodes", type=Path, metavar="FILE", help="write each node's centralities and module")
    add("--device", default="cpu", help="such as cuda (default: cpu)")


def _add_transform(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--transform",
        choices=["none", *TRANSFORMS],
        help="rank undoes skew, robust also heavy tails; ordinal is for items and clr for shares "
        f"(default: {default})",
    )
