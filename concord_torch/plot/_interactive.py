"""A page for exploring one graph or a sequence. The page's own code is in `page/`."""

from __future__ import annotations

import html
import json
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .._api.load import load
from .._base.runtime.extras import import_optional
from .._base.runtime.names import public
from .._base.storage.atomic import PathLike, atomic_write
from .._data.validation import scalars
from .._data.validation.types import Labels
from .._inference.result import Inference
from .._results.graph import Graph
from .._results.network import Network, edge_columns, estimate_of
from ._canvas import names_of, read_groups
from ._layout import layout

EXACT_LAYOUT_UP_TO = 500


@public("concord_torch.plot")
@dataclass(frozen=True, repr=False)
class Page:
    """One HTML document that needs no network. It shows itself in a notebook.

    Attributes:
        html: The text of the document.
    """

    html: str

    def __repr__(self) -> str:
        return f"Page({len(self.html) / 1e6:.1f} MB of HTML)"

    def _repr_html_(self) -> str:
        frame = 'sandbox="allow-scripts" style="width:100%;height:720px;border:0"'
        return f'<iframe {frame} srcdoc="{html.escape(self.html)}"></iframe>'


def interactive(
    graphs: Network | Iterable[Network | PathLike] | PathLike,
    file: PathLike | None = None,
    *,
    groups: Labels | None = None,
    titles: Iterable[object] | None = None,
    max_nodes: int = 5000,
    max_edges: int = 20_000,
    seed: int = 0,
) -> Page:
    """Make a page in which to search, zoom and click through a graph.

    Args:
        graphs: A `Graph` or an `Inference`. Several, such as a path, a list or a folder of
            saved ones, get a slider and share one layout.
        file: Where to write the page, if anywhere.
        groups: A label for each node, or a mapping from names to labels, to colour by.
        titles: A name for each of several graphs. By default its file's name, or its lam.
        max_nodes: Beyond this, the nodes with the strongest edges are shown, and the page says so.
        max_edges: Beyond this, the strongest edges are shown, and the page says so.
        seed: The seed of the layout.

    Returns:
        The page.

    Raises:
        TypeError: If `graphs` is empty, or holds anything but results and their files.
        ValueError: If the graphs have different variables, or `groups` or `titles` do not match.
    """
    script = import_optional("plotly.offline", "plot").get_plotlyjs()
    limits = scalars.integer("max_nodes", max_nodes, 2), scalars.integer("max_edges", max_edges, 1)
    loaded, own_titles = _read_graphs(graphs)
    shown_titles = own_titles if titles is None else [str(title) for title in titles]
    if len(shown_titles) != len(loaded):
        raise ValueError(f"there are {len(shown_titles)} titles for {len(loaded)} graphs")
    data = _page_data(loaded, shown_titles, groups, *limits, seed)
    assets = resources.files(__package__) / "page"
    parts = {
        "STYLE": (assets / "page.css").read_text("utf-8"),
        "LIBRARY": script,
        "DATA": json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        "SCRIPT": (assets / "page.js").read_text("utf-8"),
    }
    template = (assets / "page.html").read_text("utf-8")
    page = Page(re.sub(r"@([A-Z]+)@", lambda mark: parts[mark[1]], template))
    if file is not None:
        with atomic_write(file) as stream:
            stream.write(page.html.encode())
    return page


def _read_graphs(given: Any) -> tuple[list[Network], list[str]]:
    if isinstance(given, str | os.PathLike) and Path(given).is_dir():
        given = sorted(Path(given).glob("*.npz"), key=_natural_sort_key)
    is_single = isinstance(given, Network | str | os.PathLike) or not isinstance(given, Iterable)
    items = [given] if is_single else list(given)
    graphs = [load(item) if isinstance(item, str | os.PathLike) else item for item in items]
    if not graphs or not all(isinstance(graph, Network) for graph in graphs):
        raise TypeError(
            "interactive takes results of fit or infer, or their files; pass at least one"
        )
    if any((g.n_nodes, g.names) != (graphs[0].n_nodes, graphs[0].names) for g in graphs):
        raise ValueError("the graphs must have the same variables; make a page for each layer")
    titles = [
        Path(item).stem if isinstance(item, str | os.PathLike) else _title(item) for item in items
    ]
    return [graph.to("cpu") for graph in graphs], titles


def _natural_sort_key(file: Path) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", file.stem)]


def _title(graph: Network) -> str:
    if isinstance(graph, Inference):
        return f"fdr {graph.fdr:g}"
    has_lam = isinstance(graph, Graph) and not isinstance(graph.lam, Tensor)
    return f"lam {vars(graph)['lam']:.3g}" if has_lam else ""


def _page_data(
    graphs: Sequence[Network],
    titles: Sequence[str],
    groups: Labels | None,
    max_nodes: int,
    max_edges: int,
    seed: int,
) -> dict[str, Any]:
    ends = [estimate_of(graph).pattern.pairs().numpy() for graph in graphs]
    columns = [
        {name: column.detach().double().numpy() for name, column in edge_columns(graph).items()}
        for graph in graphs
    ]
    sizes = [np.abs(own["partial_correlation"]) for own in columns]
    strongest = np.zeros(graphs[0].n_nodes)
    np.maximum.at(strongest, np.hstack(ends).ravel(), np.tile(np.hstack(sizes), 2))
    shown = np.sort(np.argsort(-strongest, kind="stable")[:max_nodes])
    frames, drawn, weights = [], [], []
    for graph, title, pairs, own, size in zip(graphs, titles, ends, columns, sizes):
        order = np.argsort(-size, kind="stable")
        order = order[np.isin(pairs[0, order], shown) & np.isin(pairs[1, order], shown)][:max_edges]
        drawn.append(np.searchsorted(shown, pairs[:, order]))
        weights.append(size[order] ** 1.5)
        numbers = {name: [float(f"{x:.4g}") for x in own[name][order].tolist()] for name in own}
        expected_false = graph.expected_false if isinstance(graph, Inference) else None
        facts = {"title": title, "total": graph.n_edges, "expectedFalse": expected_false}
        frames.append({**facts, "ends": drawn[-1].tolist(), **numbers})
    positions = layout(len(shown), np.hstack(drawn), np.hstack(weights), seed, EXACT_LAYOUT_UP_TO)
    names = names_of(graphs[0])
    distinct, group_of = ([], None) if groups is None else read_groups(graphs[0], groups)
    return {
        "total": len(names),
        "names": [names[node] for node in shown],
        "positions": positions.T.round(3).tolist(),
        "groups": distinct,
        "groupOf": None if group_of is None else group_of[shown].tolist(),
        "frames": frames,
    }
