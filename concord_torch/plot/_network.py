"""The network picture."""

from __future__ import annotations

from typing import Any

import matplotlib
import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from .._data.validation.types import Labels
from .._results.network import Network
from ._canvas import NEGATIVE, POSITIVE, axes, names_of, read_groups
from ._layout import layout

ALL_LABELLED_UP_TO = 60
LABELLED_HUBS = 15


def network(
    graph: Network,
    groups: Labels | None = None,
    *,
    labels: bool | None = None,
    max_nodes: int = 1000,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the graph as nodes and edges.

    Nodes are sized by degree. Edges are red if positive, blue if negative and wider if stronger.

    Args:
        graph: A result of `fit` or `infer`.
        groups: A label for each node, or a mapping from names to labels, to colour by.
        labels: Whether to name the nodes. By default all in a small graph, else the hubs.
        max_nodes: Of a larger graph, only this many nodes of the highest degree are drawn.
        seed: The seed of the layout.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `groups` does not match the nodes.
    """
    graph, ax = graph.to("cpu"), axes(ax, 10, 8)
    degree = graph.degree.numpy()
    shown = np.sort(np.argsort(-degree, kind="stable")[:max_nodes])
    ends, weight = graph.edge_index.numpy(), graph.edge_weight.detach().numpy()
    is_drawn = (ends[0] < ends[1]) & np.isin(ends, shown).all(axis=0)
    ends, weight = np.searchsorted(shown, ends[:, is_drawn]), weight[is_drawn]
    positions = layout(len(shown), ends, np.abs(weight) ** 1.5, seed)
    _draw_edges(ax, positions, ends, weight)
    colours, legend = _colours(graph, groups)
    size = min(16000 / len(shown), 160) * (0.5 + 1.5 * degree[shown] / max(degree.max(), 1))
    x, y = positions.T
    ax.scatter(x, y, s=size, c=colours[shown], edgecolors="white", linewidths=0.4, zorder=2)
    legend += [
        (Line2D([], [], color=POSITIVE), "positive"),
        (Line2D([], [], color=NEGATIVE), "negative"),
    ]
    width_share = _draw_legend(ax, legend)
    if labels is not False:
        names, is_small = names_of(graph), labels or len(shown) <= ALL_LABELLED_UP_TO
        chosen = np.argsort(-degree[shown], kind="stable")[: None if is_small else LABELLED_HUBS]
        _draw_labels(
            ax, positions, {node: names[shown[node]] for node in chosen}, size, width_share
        )
    part = f" (the {len(shown):,} best connected are drawn)" if len(shown) < graph.n_nodes else ""
    ax.set_title(f"{graph.n_nodes:,} variables, {graph.n_edges:,} edges{part}", fontsize=11)
    ax.set_axis_off()
    return ax


def _draw_legend(ax: Axes, entries: list[tuple[Line2D, str]]) -> float:
    """Put the legend beside the axes, or inside them if the figure has other axes.

    Returns:
        The share of the axes' width that is left for the nodes.
    """
    cell = ax.get_subplotspec()
    is_alone = len(ax.figure.axes) == 1 and (cell is None or cell.get_geometry()[:2] == (1, 1))
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    for size in (9, 7, 5, 3):
        box = ax.legend(
            *zip(*entries), frameon=False, fontsize=size, **(beside if is_alone else {"loc": 1})
        )
        for text in box.get_texts():
            text.set_parse_math(False)
        width, height = np.divide(box.get_window_extent().size, ax.bbox.size)
        if is_alone or (width < 0.4 and height < 1):
            break
    width_share = 1 if is_alone else max(0.95 - float(width), 0.3)
    left, right = ax.get_xlim()
    ax.set_xlim(left, left + (right - left) / width_share)
    return width_share


def _draw_edges(ax: Axes, positions: np.ndarray, ends: np.ndarray, weight: np.ndarray) -> None:
    if not len(weight):
        return
    order = np.abs(weight).argsort()
    strength = np.minimum(np.abs(weight[order]) / np.quantile(np.abs(weight), 0.98), 1)
    colours = matplotlib.colors.to_rgba_array(
        [POSITIVE if w > 0 else NEGATIVE for w in weight[order]]
    )
    crowding = np.clip((150 / len(weight)) ** 0.3, 0.3, 1)
    colours[:, 3] = 0.25 * crowding + 0.6 * strength
    widths = crowding * (0.5 + 3 * strength)
    ax.add_collection(
        LineCollection(list(positions[ends.T[order]]), colors=colours, linewidths=widths, zorder=1)
    )


def _colours(graph: Network, groups: Labels | None) -> tuple[np.ndarray, list[tuple[Line2D, str]]]:
    if groups is None:
        return np.full((graph.n_nodes, 4), (0.3, 0.3, 0.3, 1)), []
    distinct, group_of = read_groups(graph, groups)
    count = len(distinct)
    if count <= 20:
        palette = matplotlib.colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))
    else:
        palette = matplotlib.colormaps["turbo"](np.linspace(0, 1, count))
    dots = [Line2D([], [], marker="o", linestyle="", color=colour) for colour in palette]
    return palette[group_of], list(zip(dots, distinct)) if count <= 30 else []


def _draw_labels(
    ax: Axes, positions: np.ndarray, names: dict[int, str], size: np.ndarray, width_share: float
) -> None:
    """Each label goes above its node, or else wherever it overlaps the earlier ones least."""
    halo = [patheffects.withStroke(linewidth=2.5, foreground="white")]
    extent = np.maximum(np.ptp(positions, axis=0), 1e-9)
    points = positions / extent * ax.bbox.size * (width_share, 1) * 72 / ax.figure.dpi
    taken = np.empty((0, 4))
    for node, name in names.items():
        half, margin = np.array([2.4 * len(name), 5]), size[node] ** 0.5 / 2 + 1
        offsets = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)]) * (half + margin)
        boxes = np.hstack([points[node] + offsets - half, points[node] + offsets + half])
        overlap = np.minimum(boxes[:, None, 2:], taken[:, 2:]) - np.maximum(
            boxes[:, None, :2], taken[:, :2]
        )
        best = overlap.clip(0).prod(axis=2).sum(axis=1).argmin()
        taken = np.vstack([taken, boxes[best]])
        style: dict[str, Any] = {
            "fontsize": 8,
            "ha": "center",
            "va": "center",
            "path_effects": halo,
            "parse_math": False,
        }
        ax.annotate(name, positions[node], offsets[best], textcoords="offset points", **style)
