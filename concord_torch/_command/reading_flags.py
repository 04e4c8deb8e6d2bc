"""The flags that say how to read a file. Like the parser, it imports no torch."""

from __future__ import annotations

import argparse
import csv
import re


def split_names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text]), [])]


def sample_count(text: str) -> int | tuple[int, int]:
    first, comma, second = text.partition(",")
    return (int(first), int(second)) if comma else int(first)


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    # As in Python 3.14, so that the -99,-999 in `--na-values -99,-999` is not taken for a flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # noqa: SLF001
    add = parser.add_argument_group("reading").add_argument
    add(
        "--variables-in-rows",
        action="store_true",
        help="each row is a variable, as in expression tables",
    )
    add(
        "--columns",
        type=split_names,
        metavar="A,B",
        help="use only these variables or columns, by name or by a pattern such as 'Q*'",
    )
    add(
        "--exclude",
        type=split_names,
        metavar="A,B",
        default=[],
        help="leave these out, by name or by pattern",
    )
    add(
        "--keep",
        type=split_names,
        metavar="A,B",
        default=[],
        help="these columns are data after all",
    )
    add(
        "--exclude-rows",
        type=split_names,
        metavar="A,B",
        default=[],
        help="leave out the rows with these labels, or whose labels match a pattern",
    )
    add(
        "--keep-rows",
        type=split_names,
        metavar="A,B",
        default=[],
        help="the rows with these labels are samples after all",
    )
    add("--labels", metavar="COLUMN", help="the column that names the rows, or the genes of .h5ad")
    add(
        "--na-values",
        type=split_names,
        action="extend",
        metavar="A,B",
        default=[],
        help="numbers or words that stand for a missing value; 'none' if all others are real",
    )
    add(
        "--levels",
        type=split_names,
        metavar="A,B",
        default=[],
        help="answers in words, from lowest to highest",
    )
    add("--layer", metavar="NAME", help="a layer of .h5ad or 'raw', or a type of feature of 10x")
    add("--impute", action="store_true", help="accept missing values, in place of stopping")
    add(
        "--covariance",
        action=argparse.BooleanOptionalAction,
        help="whether the file is a correlation or covariance matrix",
    )
    add(
        "--n-samples",
        type=sample_count,
        metavar="N",
        help="the samples behind --covariance; N,M in compare",
    )
    add(
        "--sheet",
        metavar="NAME",
        help="a sheet, or one of several stacked tables, by name or number",
    )
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    add("--skip-rows", type=int, metavar="N", default=0, help="ignore the first N lines")
    add("--delimiter", metavar="C", help="one character, 'tab' or 'space' (default: detected)")
    add("--decimal", choices=[".", ","], metavar="C", help="the decimal mark (default: detected)")
    add("--encoding", metavar="NAME", help="such as cp1251 (default: detected)")
