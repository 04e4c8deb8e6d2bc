"""Writes the command's results. Everything is rendered before any file is touched."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from .._base.runtime.diagnostics import warn
from .._base.runtime.extras import import_optional
from .._base.storage.atomic import atomic_write
from .._results.network import Network, edge_table, node_table

PICTURE_FORMATS = (".html", ".png", ".svg", ".pdf", ".jpg")
# Any suffix but these gets CSV, as `edges.txt` and `/dev/stdout` should.
OTHER_FORMATS = {
    *PICTURE_FORMATS,
    *(".ods", ".fods", ".xls", ".xlsx", ".xlsm", ".xlsb", ".numbers", ".doc", ".docx", ".odt"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip", ".tar", ".tgz", ".7z"),
    *(".parquet", ".pq", ".feather", ".arrow", ".orc", ".h5", ".hdf5", ".h5ad", ".loom", ".mtx"),
    *(".npy", ".pt", ".pth", ".pkl", ".pickle", ".joblib", ".mat", ".rds", ".rdata"),
    *(".sav", ".dta", ".sqlite", ".db", ".json", ".jsonl", ".xml", ".yaml", ".yml", ".htm"),
    *(".gml", ".gexf", ".dot", ".gv", ".sif", ".jpeg", ".gif", ".tif", ".tiff", ".eps", ".webp"),
}
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def check(
    sources: list[Path], output: Path | None, plot: Path | None, nodes: Path | None = None
) -> None:
    """Fail before the fit, not after it."""
    targets = [path for path in (output, plot, nodes) if path is not None]
    if len({path.resolve() for path in targets} - {path.resolve() for path in sources}) < len(
        targets
    ):
        raise ValueError("the input and the outputs must be different files")
    for path in targets:
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"cannot write {path}: it must be a file in a folder that exists")
        if not os.access(path if path.exists() else path.resolve().parent, os.W_OK):
            raise ValueError(f"cannot write {path}: permission denied")
    if output is not None and output.suffix.lower() in OTHER_FORMATS:
        raise ValueError(f"cannot write {output.suffix}; use .csv, .tsv, .graphml or .npz")
    if output is not None and output.suffix.lower() == ".graphml":
        import_optional("networkx", "networkx")
    if nodes is not None and nodes.suffix.lower() in {*OTHER_FORMATS, ".graphml", ".npz"}:
        raise ValueError(f"cannot write the nodes as {nodes.suffix}; use .csv or .tsv")
    if plot is not None:
        if plot.suffix.lower() not in PICTURE_FORMATS:
            raise ValueError(f"--plot {plot} must end in one of {', '.join(PICTURE_FORMATS)}")
        import_optional("matplotlib", "plot")
        if plot.suffix.lower() == ".html":
            import_optional("plotly", "plot")


def write(
    graph: Network, output: Path | None, plot: Path | None, nodes: Path | None = None
) -> None:
    with contextlib.ExitStack() as files:
        if plot is not None:
            picture = _picture(graph, plot.suffix[1:].lower())
            files.enter_context(atomic_write(plot)).write(picture)
        if nodes is not None:
            table = _delimited(*node_table(graph), nodes.suffix.lower())
            files.enter_context(atomic_write(nodes)).write(table)
        if output is not None and output.suffix.lower() == ".npz":
            graph.save(output)
        elif output is not None:
            files.enter_context(atomic_write(output)).write(_edges(graph, output.suffix.lower()))
    if output is None:
        sys.stdout.buffer.write(_edges(graph, ".csv"))
        sys.stdout.flush()


def _edges(graph: Network, suffix: str) -> bytes:
    return _graphml(graph) if suffix == ".graphml" else _delimited(*edge_table(graph), suffix)


def _graphml(graph: Network) -> bytes:
    networkx, stream = import_optional("networkx", "networkx"), io.BytesIO()
    network = graph.to_networkx()
    escaped = {
        name: NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], name)
        for name in network
        if isinstance(name, str) and NOT_IN_XML.search(name)
    }
    if escaped:
        if len({escaped.get(name, name) for name in network}) < len(network):
            raise ValueError("GraphML cannot hold the control characters in the names; use .csv")
        warn(f"XML cannot hold control characters, so a name is written as {min(escaped.values())}")
        network = networkx.relabel_nodes(network, escaped)
    networkx.write_graphml(network, stream)
    return stream.getvalue()


def _delimited(header: Sequence[str], rows: Iterable[Sequence[object]], suffix: str) -> bytes:
    # The writer quotes only the line breaks that are in its terminator, so that has both.
    text, lines = io.StringIO(), []
    writer = csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\r\n")
    for row in itertools.chain([header], rows):
        writer.writerow(map(_cell, row))
        lines.append(text.getvalue()[:-2] + "\n")
        text.seek(0)
        text.truncate()
    return "".join(lines).encode(errors="backslashreplace")


def _cell(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.startswith(FORMULA_STARTS) else value
    return f"{value:.6g}" if isinstance(value, float) else value


def _picture(graph: Network, kind: str) -> bytes:
    from matplotlib.figure import Figure

    from ..plot import interactive, network

    if kind == "html":
        return interactive(graph).html.encode()
    figure, stream = Figure(figsize=(10, 8), layout="constrained"), io.BytesIO()
    network(graph, ax=figure.add_subplot())
    figure.savefig(stream, format=kind, dpi=150)
    return stream.getvalue()
