"""What the pictures share: the axes, the colours and the groups of nodes."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._results import heatmap
from .._results.network import Network

POSITIVE, NEGATIVE = (
    "#{:02x}{:02x}{:02x}".format(*c) for c in (heatmap.POSITIVE, heatmap.NEGATIVE)
)


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def names_of(graph: Network) -> list[str]:
    return [str(name) for name in graph.names or range(graph.n_nodes)]


def read_groups(graph: Network, groups: Any) -> tuple[list[str], np.ndarray]:
    """The groups' names, and the index of each node's group."""
    keys = graph.names or range(graph.n_nodes)
    if hasattr(groups, "keys") and any(key in groups for key in keys):
        groups = [groups.get(key, "other") for key in keys]
    labels = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if len(labels) != graph.n_nodes or isinstance(groups, dict):
        raise ValueError(
            f"groups must be {graph.n_nodes} labels, or map the nodes' names to labels"
        )
    distinct, group_of = np.unique([str(label) for label in labels], return_inverse=True)
    return distinct.tolist(), group_of
