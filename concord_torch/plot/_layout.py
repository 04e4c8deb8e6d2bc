"""Where the nodes of a network go."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

EMBEDDING_STEPS = 300
CROWDING_STEPS = 60


def layout(p: int, ends: np.ndarray, weight: np.ndarray, seed: int) -> np.ndarray:
    """Each component is laid out on its own, and they are stacked in rows, largest first.

    Neighbouring nodes end up about one unit apart.
    """
    affinity, rng = np.zeros((p, p)), np.random.default_rng(seed)
    affinity[ends[0], ends[1]] = affinity[ends[1], ends[0]] = weight
    labels = connected_components(affinity > 0, directed=False)[1]
    positions, x, y, row_height, width = np.zeros((p, 2)), 0.0, 0.0, 0.0, 0.0
    for label in np.argsort(-np.bincount(labels), kind="stable"):
        nodes, own = np.flatnonzero(labels == label), np.zeros((1, 2))
        if len(nodes) > 1:
            own = _spread(_embedded(affinity[np.ix_(nodes, nodes)], rng))
        size = own.max(axis=0) + 1.2
        width = width or max(size[0], 1.2 * p**0.5)
        if x + size[0] > width:
            x, y, row_height = 0.0, y + row_height, 0.0
        positions[nodes] = own + (x, y)
        x, row_height = x + size[0], max(row_height, size[1])
    return positions * (1, -1)


def _embedded(affinity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """t-SNE with the edges as its affinities. It parts communities far better than springs do."""
    count = len(affinity)
    shares = affinity / affinity.sum(axis=1, keepdims=True)
    wanted = (shares + shares.T) / (2 * count)
    points, velocity = rng.normal(size=(count, 2)) / 100, np.zeros((count, 2))
    for step in range(EMBEDDING_STEPS):
        nearness = 1 / (1 + cdist(points, points, "sqeuclidean"))
        np.fill_diagonal(nearness, 0)
        pull = 8 if step < EMBEDDING_STEPS / 3 and count > 100 else min(1 + count / 400, 2)
        force = (pull * wanted - nearness / nearness.sum()) * nearness
        velocity = 0.8 * velocity - count / 8 * (
            force.sum(axis=1)[:, None] * points - force @ points
        )
        points += velocity
    return points


def _spread(points: np.ndarray) -> np.ndarray:
    """Pull in stragglers, which would shrink the rest, and part nodes that overlap."""
    points = points - np.median(points, axis=0)
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T  # longest side across
    radius = np.linalg.norm(points, axis=1, keepdims=True) + 1e-12
    typical = np.quantile(radius, 0.8)
    points *= np.tanh(0.7 * radius / typical) / radius * (len(points) - 1.6) ** 0.5
    for _ in range(CROWDING_STEPS):
        distance = cdist(points, points) + np.eye(len(points)) + 1e-9
        push = np.maximum(0.8 - distance, 0) / distance
        points += 0.3 * (push.sum(axis=1)[:, None] * points - push @ points)
    return points - points.min(axis=0)
