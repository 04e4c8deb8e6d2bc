"""The pictures of a matrix, intervals, a path and a solver's progress."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

from .._data.validation import scalars
from .._data.validation.types import Labels
from .._inference.result import Inference
from .._results.graph import Graph
from .._results.heatmap import pooled_matrix
from .._results.network import Network, edge_table, estimate_of
from ._canvas import NEGATIVE, POSITIVE, axes, names_of, read_groups

NAMED_UP_TO = 50
MAX_CELLS = 250


def matrix(graph: Network, groups: Labels | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the partial correlations as a matrix.

    Beyond 250 nodes, a cell covers several pairs and shows its strongest edge.

    Args:
        graph: A result of `fit` or `infer`.
        groups: A label for each node, or a mapping from names to labels, to sort by.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `groups` does not match the nodes.
    """
    ax, p = axes(ax, 8, 7), graph.n_nodes
    distinct, group_of = (
        ([], np.zeros(p, dtype=int)) if groups is None else read_groups(graph, groups)
    )
    order = group_of.argsort(kind="stable")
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
    ax.figure.colorbar(image, ax=ax, label="partial correlation", shrink=0.7, extend=extend)
    sizes = np.bincount(group_of)
    for border in sizes.cumsum()[:-1] - 0.5:
        ax.axhline(border, color="0.6", linewidth=0.5)
        ax.axvline(border, color="0.6", linewidth=0.5)
    if p <= NAMED_UP_TO:
        ticks, labels = np.arange(p), [names_of(graph)[node] for node in order]
    elif distinct:
        ticks, labels = sizes.cumsum() - (sizes + 1) / 2, distinct
    else:
        return ax
    ax.set_xticks(ticks, labels, rotation=90, fontsize=8, parse_math=False)
    ax.set_yticks(ticks, labels, fontsize=8, parse_math=False)
    return ax


def intervals(result: Inference, n_edges: int = 20, *, ax: Axes | None = None) -> Axes:
    """Draw the strongest edges, each with its 95% interval.

    Args:
        result: A result of `infer`.
        n_edges: How many edges to draw.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        TypeError: If the result has no intervals.
    """
    if not isinstance(result, Inference):
        raise TypeError("only a result of concord_torch.infer has intervals; call that first")
    rows = edge_table(result, scalars.integer("n_edges", n_edges, 1))[1]
    ax = axes(ax, 7, 1.3 + 0.24 * max(len(rows), 3))
    for row, (_, _, estimate, low, high, *_) in enumerate(rows):
        colour = POSITIVE if estimate > 0 else NEGATIVE
        ax.plot([low, high], [row, row], color=colour, linewidth=1.5)
        ax.plot(estimate, row, "o", color=colour, markersize=5)
    ax.axvline(0, color="0.6", linewidth=0.8)
    labels = [f"{source} – {target}" for source, target, *_ in rows]
    ax.set_yticks(range(len(rows)), labels, fontsize=8, parse_math=False)
    ax.set(xlabel="partial correlation, with its 95% interval", ylim=(max(len(rows), 1), -1))
    ax.set_title(f"{len(rows)} of {result.n_edges:,} edges at fdr {result.fdr:g}", fontsize=11)
    ax.grid(axis="y", color="0.93")
    return ax


def path(graphs: Sequence[Graph], *, n_edges: int = 60, ax: Axes | None = None) -> Axes:
    """Draw how the strongest edges grow as `lam` falls. The top axis counts all edges.

    Args:
        graphs: A result of `path`, or any fits of the same variables.
        n_edges: How many edges to follow.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = axes(ax, 8, 5)
    graphs = sorted((graph.to("cpu") for graph in graphs), key=lambda graph: -float(graph.lam))
    lams, last = [float(graph.lam) for graph in graphs], estimate_of(graphs[-1]).correlations()
    strongest = last.off_diagonal.abs().argsort(descending=True)[:n_edges]
    pairs = last.pattern.take(strongest)
    weights = np.array(
        [estimate_of(g).correlations().at(pairs)[pairs.nodes :].detach().numpy() for g in graphs]
    )
    ax.plot(lams, weights[:, 5:], color="0.75", linewidth=0.8)
    lines, names = ax.plot(lams, weights[:, :5], linewidth=1.8), names_of(graphs[0])
    labels = [f"{names[i]} – {names[j]}" for i, j in zip(pairs.first[:5], pairs.second[:5])]
    for text in ax.legend(lines, labels, fontsize=8, frameon=False).get_texts():
        text.set_parse_math(False)
    ax.set(xscale="log" if min(lams) > 0 else "linear", xlabel="lam", ylabel="partial correlation")
    ax.invert_xaxis()
    if min(lams) > 0:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
        ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    top, marked = ax.secondary_xaxis("top"), slice(None, None, max(1, len(lams) // 7))
    top.set_xticks(lams[marked], [f"{graph.n_edges:,}" for graph in graphs[marked]])
    top.minorticks_off()
    top.set_xlabel("edges")
    return ax


def convergence(*graphs: Graph, ax: Axes | None = None) -> Axes:
    """Draw the KKT residual over all pairs against the solver's iterations.

    Args:
        *graphs: Results of `fit`. Each gets a line.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = axes(ax, 7, 4.5)
    for graph in graphs:
        steps, residuals = ([one[key] for one in graph.history] for key in ("n_iter", "kkt"))
        ax.semilogy(steps, np.maximum(residuals, 1e-17), "o-", label=graph.settings["solver"])
    for tol in {graph.settings["tol"] for graph in graphs}:
        ax.axhline(tol, color="0.5", linestyle="--", linewidth=1, label="tolerance")
    ax.set(xlabel="iterations", ylabel="KKT residual")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax
