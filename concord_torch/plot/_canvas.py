"""What the pictures share: the axes, the styles of edges and the text of labels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .._results import heatmap
from .._results.network import Network, edge_categories, edge_columns, edge_weights, weight_column

POSITIVE, NEGATIVE = (
    "#{:02x}{:02x}{:02x}".format(*c) for c in (heatmap.POSITIVE, heatmap.NEGATIVE)
)
# Okabe and Ito's colours, which colour-blind readers can tell apart, each with its own dashes.
CATEGORY_LINES = (
    ("#009e73", ()),
    ("#d55e00", (3, 1.5)),
    ("#000000", (4, 1.2, 1, 1.2)),
    ("#0072b2", (8, 1.2)),
    ("#e69f00", (1, 1)),
)


class EdgeStyle(NamedTuple):
    text: str
    colour: str
    dashes: tuple[float, ...] = ()  # the lengths of dashes and spaces, in line widths


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def on_cpu(graph: Network) -> Network:
    if not isinstance(graph, Network):
        raise TypeError(f"pass one result of fit, infer or compare, not a {type(graph).__name__}")
    return graph.to("cpu")


def names_of(graph: Network) -> list[str]:
    return [str(name) for name in graph.names or range(graph.n_nodes)]


def shortened(text: str, length: int = 40) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def shows_changes(graph: Network) -> bool:
    """Whether the edges are differences between two graphs."""
    return weight_column(graph) == "difference"


def weight_label(graph: Network) -> str:
    if shows_changes(graph):
        return "difference in partial correlation (second − first)"
    return "partial correlation"


def edge_styles(graph: Network) -> tuple[list[EdgeStyle], np.ndarray]:
    """The styles, and the index of each edge's style: its category if it has one, or its sign."""
    if categories := edge_categories(graph):
        column, texts = next(iter(categories.items()))
        styles = [EdgeStyle(text, *CATEGORY_LINES[k]) for k, text in enumerate(texts)]
        return styles, edge_columns(graph)[column].long().numpy()
    styles = [EdgeStyle("positive", POSITIVE), EdgeStyle("negative", NEGATIVE)]
    return styles, (edge_weights(graph) < 0).long().numpy()
