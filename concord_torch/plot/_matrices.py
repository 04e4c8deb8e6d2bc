"""The pictures of matrices: of the nodes, and of groups of nodes."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, PowerNorm

from .._results.groups import Labels, totals_between
from .._results.heatmap import pooled_matrix
from .._results.network import Network, edge_arrays
from ._canvas import axes, names_of, on_cpu, shortened, shows_changes, weight_label
from ._nodes import GroupNames, shown_groups

NAMED_UP_TO = 50
MAX_CELLS = 250
MAX_TICKS = 50
NUMBERS_UP_TO = 16


def matrix(
    graph: Network,
    groups: Labels | None = None,
    *,
    group_names: GroupNames | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the edges' weights as a matrix.

    Beyond 250 nodes, a cell covers several pairs and shows its strongest edge.

    Args:
        graph: A result of `fit`, `infer` or `compare`.
        groups: What to sort by: a label for each node, a mapping from names to labels, or
            `"module"`. By default the nodes keep their order.
        group_names: Your own text for some of the groups, as for `network`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        TypeError: If `graph` is not a result.
        ValueError: If `groups` or `group_names` does not match the nodes.
    """
    graph = on_cpu(graph)
    p, texts, group_of = graph.n_nodes, list[str](), np.zeros(graph.n_nodes, dtype=int)
    if groups is not None or group_names is not None:
        texts, _, group_of, *_ = shown_groups(graph, groups, group_names)
    order, ax = group_of.argsort(kind="stable"), axes(ax, 8, 7)
    cells = pooled_matrix(graph, MAX_CELLS, order)
    limit = (
        np.quantile(np.abs(cells[cells != 0]), 1 if p <= NAMED_UP_TO else 0.9) if cells.any() else 1
    )
    image = ax.imshow(
        cells,
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        extent=(-0.5, p - 0.5, p - 0.5, -0.5),
        interpolation="nearest",
    )
    extend = "neither" if p <= NAMED_UP_TO else "both"
    ax.figure.colorbar(image, ax=ax, label=weight_label(graph), shrink=0.7, extend=extend)
    sizes = np.bincount(group_of)
    centres = sizes.cumsum() - (sizes + 1) / 2
    marked = _groups_with_room(centres, sizes, p / MAX_TICKS)
    for border in (
        np.setdiff1d([sizes.cumsum()[marked], (sizes.cumsum() - sizes)[marked]], [0, p]) - 0.5
    ):
        ax.axhline(border, color="0.6", linewidth=0.5)
        ax.axvline(border, color="0.6", linewidth=0.5)
    if p <= NAMED_UP_TO:
        _label_both_axes(ax, np.arange(p), [names_of(graph)[node] for node in order])
    elif texts:
        _label_both_axes(ax, centres[marked], [shortened(texts[k]) for k in marked])
    return ax


def _groups_with_room(centres: np.ndarray, sizes: np.ndarray, spacing: float) -> list[int]:
    """The groups whose labels do not overlap. Of two that would, the larger group is kept."""
    kept: list[int] = []
    for group in np.argsort(-sizes, kind="stable"):
        if (np.abs(centres[kept] - centres[group]) >= spacing).all():
            kept.append(group)
    return sorted(kept)


def between(
    graph: Network,
    labels: Labels | None = None,
    total: str = "strength",
    *,
    per_pair: bool = False,
    group_names: GroupNames | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `graph.between(labels)`: the totals of the edges within and between groups.

    Args:
        graph: A result of `fit`, `infer` or `compare`.
        labels: A label for each node, or a mapping from names to labels. By default the modules.
        total: `"strength"`, `"signed"` or `"count"`.
        per_pair: Whether to divide each total by its number of pairs of nodes.
        group_names: Your own text for some of the groups, as for `network`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        TypeError: If `graph` is not a result.
        ValueError: If `labels` or `group_names` does not match the nodes, or `total` is unknown.
    """
    graph = on_cpu(graph)
    grouping = shown_groups(graph, labels, group_names, "labels", is_lenient=False)
    cells = totals_between(grouping.pooled, *edge_arrays(graph), total, per_pair)
    ax, limit, is_signed = axes(ax, 8, 7), np.abs(cells).max() or 1, total == "signed"
    # Totals within groups dwarf those between them, which a square-root scale keeps visible.
    norm = CenteredNorm(halfrange=limit) if is_signed else PowerNorm(0.5, 0, limit)
    image = ax.imshow(cells, "RdBu_r" if is_signed else "Purples", norm, interpolation="nearest")
    what = "differences" if shows_changes(graph) else "partial correlations"
    title = {
        "strength": f"sum of absolute {what}",
        "signed": f"sum of {what}",
        "count": "changes" if shows_changes(graph) else "edges",
    }[total]
    ax.figure.colorbar(
        image, ax=ax, label=title + ", per pair of nodes" * bool(per_pair), shrink=0.7
    )
    ticks = np.arange(0, len(cells), -(-len(cells) // MAX_TICKS))
    _label_both_axes(ax, ticks, [shortened(grouping.texts[k], 30) for k in ticks])
    if len(cells) <= NUMBERS_UP_TO:
        digits = 0 if cells.dtype.kind == "i" else max(2 - int(np.ceil(np.log10(limit))), 0) + 1
        for row, column in np.argwhere(cells):
            value = cells[row, column]
            colour = "white" if abs(value) > (0.6 if is_signed else 0.4) * limit else "black"
            text = f"{value:.{digits}f}"
            ax.text(column, row, text, color=colour, fontsize=7, ha="center", va="center")
    return ax


def _label_both_axes(ax: Axes, ticks: np.ndarray, labels: list[str]) -> None:
    ax.set_xticks(ticks, labels, rotation=90, fontsize=8, parse_math=False)
    ax.set_yticks(ticks, labels, fontsize=8, parse_math=False)
