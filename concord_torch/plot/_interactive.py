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
from .._results.groups import Labels
from .._results.network import Network, edge_arrays, edge_columns, node_measures
from ._canvas import edge_styles, names_of, shows_changes
from ._layout import layout
from ._nodes import GroupNames, ShownGroups, check_size, shown_groups

EDGE_DETAILS = ("first", "second", "ci_low", "ci_high", "q_value")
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
    size: str = "degree",
    group_names: GroupNames | None = None,
    titles: Iterable[object] | None = None,
    max_nodes: int = 5000,
    max_edges: int = 20_000,
    seed: int = 0,
) -> Page:
    """Make a page in which to search, zoom and click through a graph.

    Args:
        graphs: A result of `fit`, `infer` or `compare`. Several, such as a path, a list or a
            folder of saved ones, get a slider and share one layout.
        file: Where to write the page, if anywhere.
        groups: What to colour by and to list: a label for each node, or a mapping from names to
            labels. By default it is the modules, of the last graph if there are several.
        size: The column of `nodes()` that sizes the nodes when the page opens.
        group_names: Your own text for some of the groups or modules, by label. A list of words
            is joined by commas.
        titles: A name for each of several graphs. By default its file's name, or its lam.
        max_nodes: Beyond this, the nodes with the strongest edges are shown, and the page says so.
        max_edges: Beyond this, the strongest edges are shown, and the page says so.
        seed: The seed of the layout.

    Returns:
        The page.

    Raises:
        TypeError: If `graphs` is empty, or holds anything but results and their files.
        ValueError: If the graphs have different variables, `size` is unknown, or `groups`,
            `group_names` or `titles` do not match.
    """
    script = import_optional("plotly.offline", "plot").get_plotlyjs()
    limits = scalars.integer("max_nodes", max_nodes, 2), scalars.integer("max_edges", max_edges, 1)
    loaded, own_titles = _read_graphs(graphs)
    shown_titles = own_titles if titles is None else [str(title) for title in titles]
    if len(shown_titles) != len(loaded):
        raise ValueError(f"there are {len(shown_titles)} titles for {len(loaded)} graphs")
    grouping = shown_groups(loaded[-1], groups, group_names)
    data = _page_data(loaded, shown_titles, grouping, size, *limits, seed)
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
    if len({shows_changes(graph) for graph in graphs}) > 1:
        raise ValueError("results of compare cannot share a page with graphs; make a page for each")
    titles = [
        Path(item).stem if isinstance(item, str | os.PathLike) else _title(item) for item in items
    ]
    return [graph.to("cpu") for graph in graphs], titles


def _natural_sort_key(file: Path) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", file.stem)]


def _title(graph: Network) -> str:
    if "fdr" in graph.settings:
        return f"fdr {graph.settings['fdr']:g}"
    lam = getattr(graph, "lam", None)
    return "" if lam is None or isinstance(lam, Tensor) else f"lam {lam:.3g}"


def _page_data(
    graphs: Sequence[Network],
    titles: Sequence[str],
    grouping: ShownGroups,
    size: str,
    max_nodes: int,
    max_edges: int,
    seed: int,
) -> dict[str, Any]:
    measures = [node_measures(graph, grouping.unpooled) for graph in graphs]
    in_all = {name: v for name, v in measures[0].items() if all(name in own for own in measures)}
    check_size(size, in_all)
    shown = _nodes_with_strongest_edges(graphs, max_nodes)
    frames = [
        {
            "title": title,
            **_edge_data(graph, shown, max_edges),
            "measures": {name: _rounded(own[name][shown]) for name in in_all},
        }
        for graph, title, own in zip(graphs, titles, measures)
    ]
    ends = np.hstack([np.array(frame["ends"], dtype=np.int64) for frame in frames])
    weights = np.abs(np.hstack([frame["weight"] for frame in frames])) ** 1.5
    positions, names = (
        layout(len(shown), ends, weights, seed, EXACT_LAYOUT_UP_TO),
        names_of(graphs[0]),
    )
    groups = zip(grouping.texts, grouping.colours, grouping.pooled.sizes.tolist())
    return {
        "total": len(names),
        "names": [names[node] for node in shown],
        "positions": positions.T.round(3).tolist(),
        "showsChanges": shows_changes(graphs[0]),
        "styles": [style._asdict() for style in edge_styles(graphs[0])[0]],
        "groups": [{"text": text, "colour": colour, "total": n} for text, colour, n in groups],
        "areModules": grouping.are_modules,
        "groupOf": grouping.group_of[shown].tolist(),
        "measure": size,
        "frames": frames,
    }


def _nodes_with_strongest_edges(graphs: Sequence[Network], count: int) -> np.ndarray:
    strongest = np.zeros(graphs[0].n_nodes)
    for ends, weights in map(edge_arrays, graphs):
        np.maximum.at(strongest, ends.ravel(), np.tile(np.abs(weights), 2))
    return np.sort(np.argsort(-strongest, kind="stable")[:count])


def _edge_data(graph: Network, shown: np.ndarray, count: int) -> dict[str, Any]:
    """The strongest edges among the shown nodes, strongest first."""
    (ends, weights), columns = edge_arrays(graph), edge_columns(graph)
    order = np.argsort(-np.abs(weights), kind="stable")
    order = order[np.isin(ends[:, order], shown).all(axis=0)][:count]
    details = (name for name in EDGE_DETAILS if name in columns)
    return {
        "total": graph.n_edges,
        "expectedFalse": getattr(graph, "expected_false", None),
        "ends": np.searchsorted(shown, ends[:, order]).tolist(),
        "weight": _rounded(weights[order]),
        "style": edge_styles(graph)[1][order].tolist(),
        **{name: _rounded(columns[name].double().numpy()[order]) for name in details},
    }


def _rounded(values: np.ndarray) -> list[float]:
    if values.dtype.kind == "i":
        return values.tolist()
    return [float(f"{x:.4g}") for x in values.tolist()]
