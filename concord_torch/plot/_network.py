"""The network picture."""

from __future__ import annotations

from typing import Any

import matplotlib
import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from .._data.validation import scalars
from .._results.groups import Labels
from .._results.network import Network, edge_arrays, node_measures
from ._canvas import EdgeStyle, axes, edge_styles, names_of, on_cpu, shortened, shows_changes
from ._layout import layout
from ._nodes import NEUTRAL, GroupNames, ShownGroups, check_size, shown_groups

ALL_LABELLED_UP_TO = 60
LABELLED_HUBS = 15
ALL_LISTED_UP_TO, LISTED_GROUPS = 30, 19


def network(
    graph: Network,
    groups: Labels | None = None,
    *,
    size: str = "degree",
    group_names: GroupNames | None = None,
    labels: bool | None = None,
    max_nodes: int = 1000,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the graph as nodes and edges.

    Edges are red if positive, blue if negative and wider if stronger. For a result of `compare`,
    each kind of change has its own colour and dashes.

    Args:
        graph: A result of `fit`, `infer` or `compare`.
        groups: What to colour by: a label for each node, a mapping from names to labels, or
            `"module"`. By default it is the modules, except for a result of `compare`.
        size: The column of `graph.nodes()` to size the nodes by.
        group_names: Your own text for some of the groups or modules, by label. A list of words
            is joined by commas. The legend shows the start of a long text.
        labels: Whether to name the nodes. By default all in a small graph, else the largest.
        max_nodes: Of a larger graph, only this many nodes of the highest degree are drawn.
        seed: The seed of the layout.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        TypeError: If `graph` is not a result.
        ValueError: If `groups` or `group_names` does not match the nodes, or `size` is unknown.
    """
    graph = on_cpu(graph)
    grouping = shown_groups(graph, groups, group_names)
    measures = node_measures(graph, grouping.unpooled)
    check_size(size, measures)
    by_degree = np.argsort(-measures["degree"], kind="stable")
    if max_nodes is not None:
        by_degree = by_degree[: scalars.integer("max_nodes", max_nodes, 1)]
    shown = np.sort(by_degree)
    (ends, weight), (styles, style_of) = edge_arrays(graph), edge_styles(graph)
    is_drawn = np.isin(ends, shown).all(axis=0)
    ends, weight = np.searchsorted(shown, ends[:, is_drawn]), weight[is_drawn]
    positions, ax = layout(len(shown), ends, np.abs(weight) ** 1.5, seed), axes(ax, 10, 8)
    _draw_edges(
        ax, positions[ends.T], weight, [styles[k] for k in style_of[is_drawn]], shows_changes(graph)
    )
    values = measures[size][shown] - min(measures[size].min(), 0)
    areas = min(16000 / len(shown), 160) * (0.5 + 1.7 * values / (values.max() or 1))
    colours = matplotlib.colors.to_rgba_array(grouping.colours)[grouping.group_of[shown]]
    x, y = positions.T
    ax.scatter(x, y, s=areas, c=colours, edgecolors="white", linewidths=0.4, zorder=2)
    width_share = _draw_legend(ax, _group_entries(grouping, shown) + _style_entries(styles, size))
    if labels is not False:
        names, is_small = names_of(graph), labels or len(shown) <= ALL_LABELLED_UP_TO
        chosen = np.argsort(-values, kind="stable")[: None if is_small else LABELLED_HUBS]
        _draw_labels(ax, positions, {k: names[shown[k]] for k in chosen}, areas, width_share)
    part = f" (the {len(shown):,} best connected are drawn)" if len(shown) < graph.n_nodes else ""
    noun = "changes" if shows_changes(graph) else "edges"
    ax.set_title(f"{graph.n_nodes:,} variables, {graph.n_edges:,} {noun}{part}", fontsize=11)
    ax.set_axis_off()
    return ax


def _group_entries(grouping: ShownGroups, shown: np.ndarray) -> list[tuple[Line2D, str]]:
    """Of many groups, only the largest are listed."""
    present, counts = np.unique(grouping.group_of[shown], return_counts=True)
    listed = [group for group in present if grouping.colours[group] != NEUTRAL]
    rest = len(listed) - LISTED_GROUPS if len(listed) > ALL_LISTED_UP_TO else 0
    if rest:
        listed = sorted(present[np.argsort(-counts, kind="stable")[:LISTED_GROUPS]])
    entries = [(_dot(grouping.colours[k]), shortened(grouping.texts[k])) for k in listed]
    return entries + [(_dot("none"), f"and {rest:,} smaller")] * bool(rest)


def _style_entries(styles: list[EdgeStyle], size: str) -> list[tuple[Line2D, str]]:
    entries = [
        (Line2D([], [], color=style.colour, linestyle=(0, style.dashes)), style.text)
        for style in styles
    ]
    return [*entries, (_dot(NEUTRAL, fillstyle="none"), f"size: {size.replace('_', ' ')}")]


def _dot(colour: str, **style: Any) -> Line2D:
    return Line2D([], [], marker="o", linestyle="", color=colour, **style)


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
            *zip(*entries),
            frameon=False,
            handlelength=2.6,
            fontsize=size,
            **(beside if is_alone else {"loc": 1}),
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


def _draw_edges(
    ax: Axes, segments: np.ndarray, weight: np.ndarray, styles: list[EdgeStyle], is_bold: bool
) -> None:
    """Weak edges fade, unless `is_bold` keeps their colours and dashes readable."""
    if not len(weight):
        return
    order = np.abs(weight).argsort()
    strength = np.minimum(np.abs(weight[order]) / np.quantile(np.abs(weight), 0.98), 1)
    colours = matplotlib.colors.to_rgba_array([styles[edge].colour for edge in order])
    crowding = np.clip((150 / len(weight)) ** 0.3, 0.3, 1)
    colours[:, 3] = 0.9 if is_bold else 0.25 * crowding + 0.6 * strength
    widths = crowding * (1.2 + 1.5 * strength if is_bold else 0.5 + 3 * strength)
    dashes: Any = [(0, styles[edge].dashes) for edge in order] if is_bold else "solid"
    lines = list(segments[order])
    ax.add_collection(
        LineCollection(lines, colors=colours, linewidths=widths, linestyles=dashes, zorder=1)
    )


def _draw_labels(
    ax: Axes, positions: np.ndarray, names: dict[int, str], areas: np.ndarray, width_share: float
) -> None:
    """Each label goes above its node, or else wherever it overlaps the earlier ones least."""
    halo = [patheffects.withStroke(linewidth=2.5, foreground="white")]
    extent = np.maximum(np.ptp(positions, axis=0), 1e-9)
    points = positions / extent * ax.bbox.size * (width_share, 1) * 72 / ax.figure.dpi
    taken = np.empty((0, 4))
    for node, name in names.items():
        half, margin = np.array([2.4 * len(name), 5]), areas[node] ** 0.5 / 2 + 1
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
