"""The pictures of intervals, a path and a solver's progress."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

from .._data.validation import scalars
from .._results.graph import Graph
from .._results.network import Network, edge_columns, edge_weights, estimate_of
from ._canvas import axes, edge_styles, names_of, shows_changes, weight_label


def intervals(result: Network, n_edges: int = 20, *, ax: Axes | None = None) -> Axes:
    """Draw the strongest edges, each with its 95% interval.

    Args:
        result: A result of `infer` or `compare`.
        n_edges: How many edges to draw.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        TypeError: If the result has no intervals.
    """
    if not isinstance(result, Network) or "ci_low" not in edge_columns(result):
        raise TypeError(
            "only a result of concord_torch.infer or compare has intervals; call one of them first"
        )
    result, count = result.to("cpu"), scalars.integer("n_edges", n_edges, 1)
    weights, columns, (styles, style_of) = (
        edge_weights(result),
        edge_columns(result),
        edge_styles(result),
    )
    edges = weights.abs().argsort(descending=True, stable=True)[:count].tolist()
    ax, legend = axes(ax, 7, 1.3 + 0.24 * max(len(edges), 3)), {}
    for row, edge in enumerate(edges):
        text, colour, dashes = styles[style_of[edge]]
        interval = [float(columns[end][edge]) for end in ("ci_low", "ci_high")]
        (legend[text],) = ax.plot(interval, [row, row], color=colour, linestyle=(0, dashes))
        ax.plot(float(weights[edge]), row, "o", color=colour, markersize=5)
    ax.axvline(0, color="0.6", linewidth=0.8)
    labels = [f"{source} – {target}" for source, target, _ in result.strongest_edges(count)]
    ax.set_yticks(range(len(edges)), labels, fontsize=8, parse_math=False)
    ax.set(xlabel=f"{weight_label(result)}, with its 95% interval", ylim=(max(len(edges), 1), -1))
    noun, fdr = "changes" if shows_changes(result) else "edges", result.settings["fdr"]
    ax.set_title(f"{len(edges)} of {result.n_edges:,} {noun} at fdr {fdr:g}", fontsize=11)
    if shows_changes(result) and edges:
        texts = [style.text for style in styles if style.text in legend]
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        ax.legend(
            [legend[text] for text in texts],
            texts,
            frameon=False,
            fontsize=8,
            handlelength=3,
            **beside,
        )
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
