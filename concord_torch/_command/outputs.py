"""Writes the command's results. Everything is rendered before any file is touched."""

from __future__ import annotations

import contextlib
import csv
import io
import os
import sys
from pathlib import Path

from .._base.runtime.diagnostics import Name
from .._base.runtime.extras import import_optional
from .._base.storage.atomic import atomic_write
from .._results.network import Network, edge_table

PICTURE_FORMATS = (".html", ".png", ".svg", ".pdf", ".jpg")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check(sources: list[Path], output: Path | None, plot: Path | None) -> None:
    """Fail before the fit, not after it."""
    targets = [path for path in (output, plot) if path is not None]
    if len({path.resolve() for path in targets} - {path.resolve() for path in sources}) < len(
        targets
    ):
        raise ValueError("the input and the outputs must be different files")
    for path in targets:
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"cannot write {path}: it must be a file in a folder that exists")
        if not os.access(path if path.exists() else path.resolve().parent, os.W_OK):
            raise ValueError(f"cannot write {path}: permission denied")
    if output is not None and output.suffix.lower() in (".gz", ".parquet", ".xlsx", ".json"):
        raise ValueError(f"cannot write {output.suffix}; use .csv, .tsv, .graphml or .npz")
    if output is not None and output.suffix.lower() == ".graphml":
        import_optional("networkx", "networkx")
    if plot is not None:
        if plot.suffix.lower() not in PICTURE_FORMATS:
            raise ValueError(f"--plot {plot} must end in one of {', '.join(PICTURE_FORMATS)}")
        import_optional("matplotlib", "plot")
        if plot.suffix.lower() == ".html":
            import_optional("plotly", "plot")


def write(graph: Network, output: Path | None, plot: Path | None) -> None:
    with contextlib.ExitStack() as files:
        if plot is not None:
            picture = _picture(graph, plot.suffix[1:].lower())
            files.enter_context(atomic_write(plot)).write(picture)
        if output is not None and output.suffix.lower() == ".npz":
            graph.save(output)
        elif output is not None:
            files.enter_context(atomic_write(output)).write(_edges(graph, output.suffix.lower()))
    if output is None:
        sys.stdout.buffer.write(_edges(graph, ".csv"))
        sys.stdout.flush()


def _edges(graph: Network, suffix: str) -> bytes:
    if suffix == ".graphml":
        stream = io.BytesIO()
        import_optional("networkx", "networkx").write_graphml(graph.to_networkx(), stream)
        return stream.getvalue()
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\n")
    header, rows = edge_table(graph)
    writer.writerow(header)
    writer.writerows(
        (_escape_formula(a), _escape_formula(b), *(f"{x:.6g}" for x in rest))
        for a, b, *rest in rows
    )
    return text.getvalue().encode()


def _escape_formula(name: Name) -> Name:
    """A leading apostrophe keeps a spreadsheet from running the name as a formula."""
    return f"'{name}" if isinstance(name, str) and name.startswith(FORMULA_STARTS) else name


def _picture(graph: Network, kind: str) -> bytes:
    from matplotlib.figure import Figure

    from ..plot import interactive, network

    if kind == "html":
        return interactive(graph).html.encode()
    figure, stream = Figure(figsize=(10, 8), layout="constrained"), io.BytesIO()
    network(graph, ax=figure.add_subplot())
    figure.savefig(stream, format=kind, dpi=150)
    return stream.getvalue()
