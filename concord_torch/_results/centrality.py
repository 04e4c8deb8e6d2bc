"""Sums over the edges of each node, as R's qgraph and networktools define them."""

from __future__ import annotations

import numpy as np


def centralities(
    ends: np.ndarray, weights: np.ndarray, group_of: np.ndarray
) -> dict[str, np.ndarray]:
    """Bridge strength counts the edges to nodes of other groups than the node's own."""

    def by_node(by_edge: np.ndarray) -> np.ndarray:
        sums = np.bincount(ends.ravel(), np.tile(by_edge, 2), minlength=len(group_of))
        return sums.astype(np.float64)  # without edges, bincount returns integers

    is_bridge = group_of[ends[0]] != group_of[ends[1]]
    return {
        "degree": np.bincount(ends.ravel(), minlength=len(group_of)),
        "strength": by_node(np.abs(weights)),
        "expected_influence": by_node(weights),
        "bridge_strength": by_node(np.abs(weights) * is_bridge),
    }
