"""Where the nodes of a network go."""

from __future__ import annotations

import numpy as np

from .._extras import require

CROWDING_STEPS = 60


def layout(p: int, ends: np.ndarray, weight: np.ndarray, seed: int) -> np.ndarray:
    """Each component is laid out on its own, and they are stacked in rows, largest first.

    Neighbouring nodes end up about one unit apart.
    """
    networkx = require("networkx", "plot")
    graph = networkx.empty_graph(p)
    graph.add_weighted_edges_from(
        zip(*ends.tolist(), (weight / weight.mean()).tolist()) if len(weight) else ()
    )
    positions, x, y, row_height, width = np.zeros((p, 2)), 0.0, 0.0, 0.0, 0.0
    for nodes in sorted(map(sorted, networkx.connected_components(graph)), key=len, reverse=True):
        own = np.zeros((1, 2))
        if len(nodes) > 1:
            springs = networkx.spring_layout(graph.subgraph(nodes), iterations=150, seed=seed)
            own = _spread(np.array([springs[node] for node in nodes]))
        size = own.max(axis=0) + 1.2
        width = width or max(size[0], 1.6 * p**0.5)
        if x + size[0] > width:
            x, y, row_height = 0.0, y + row_height, 0.0
        positions[nodes] = own + (x, y)
        x, row_height = x + size[0], max(row_height, size[1])
    return positions * (1, -1)


def _spread(points: np.ndarray) -> np.ndarray:
    """Pull in stragglers, which would shrink the rest, and part nodes that overlap."""
    points = points - np.median(points, axis=0)
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T  # longest side across
    radius = np.linalg.norm(points, axis=1, keepdims=True) + 1e-12
    typical = np.quantile(radius, 0.8)
    points *= np.tanh(0.7 * radius / typical) / radius * (len(points) - 1.6) ** 0.5
    for _ in range(CROWDING_STEPS):
        gaps = points[:, None] - points
        distance = np.linalg.norm(gaps, axis=2, keepdims=True) + 1e-9
        points += 0.3 * (gaps / distance * np.maximum(0.8 - distance, 0)).sum(axis=1)
    return points - points.min(axis=0)
