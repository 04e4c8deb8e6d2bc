"""The positions of the nodes in a picture."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

EMBEDDING_STEPS = 300
SEPARATION_STEPS = 60
EXACT_COMPONENTS = 60
NEGATIVE_SAMPLES = 6  # the number of random nodes that repel a node in each step


def layout(
    p: int, ends: np.ndarray, weight: np.ndarray, seed: int, exact_up_to: int = 1000
) -> np.ndarray:
    """Lay out each component on its own, and stack them in rows, largest first.

    Returns:
        The (p, 2) positions, with neighbouring nodes about one unit apart.
    """
    rng = np.random.default_rng(seed)
    adjacency = coo_array((weight + 1e-12, tuple(ends.astype(np.int32))), shape=(p, p)).tocsr()
    adjacency = adjacency + adjacency.T
    labels = connected_components(adjacency, directed=False)[1]
    members = np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])
    members.sort(key=len, reverse=True)
    is_large = p > exact_up_to or sum(len(nodes) > 1 for nodes in members) > EXACT_COMPONENTS
    sampled = _sampled_embedding(adjacency, labels, rng) if is_large else None
    positions, x, y, row_height, width = np.zeros((p, 2)), 0.0, 0.0, 0.0, 0.0
    for nodes in members:
        own = np.array([[0.0, 0], [1, 0]])[: len(nodes)]
        if len(nodes) > 2 and sampled is not None:
            own = _spread(sampled[nodes])
        elif len(nodes) > 2:
            own = _spread(_exact_embedding(adjacency[nodes][:, nodes].toarray(), rng))
        size = own.max(axis=0) + 1.2
        width = width or max(size[0], 1.2 * p**0.5)
        if x + size[0] > width:
            x, y, row_height = 0.0, y + row_height, 0.0
        positions[nodes] = own + (x, y)
        x, row_height = x + size[0], max(row_height, size[1])
    return positions * (1, -1)


def _exact_embedding(affinity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """t-SNE with the edges as its affinities. It separates modules far better than springs."""
    count = len(affinity)
    transition = affinity / affinity.sum(axis=1, keepdims=True)
    target = (transition + transition.T) / (2 * count)
    points, velocity = rng.normal(size=(count, 2)) / 100, np.zeros((count, 2))
    for step in range(EMBEDDING_STEPS):
        kernel = 1 / (1 + cdist(points, points, "sqeuclidean"))
        np.fill_diagonal(kernel, 0)
        exaggeration = 8 if step < EMBEDDING_STEPS / 3 and count > 100 else min(1 + count / 400, 2)
        force = (exaggeration * target - kernel / kernel.sum()) * kernel
        velocity = 0.8 * velocity - count / 8 * (
            force.sum(axis=1)[:, None] * points - force @ points
        )
        points += velocity
    return points


def _sampled_embedding(
    adjacency: csr_array, labels: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Like `_exact_embedding`, for all components at once, and with negative sampling."""
    p, sizes = len(labels), np.bincount(labels)
    transition = adjacency.multiply(1 / np.maximum(adjacency.sum(axis=1), 1e-30)[:, None]).tocoo()
    points = rng.normal(size=(p, 2))
    for _ in range(EMBEDDING_STEPS):  # smoothing noise along the edges gives the rough shape
        points = points + transition @ points
        points -= np.stack([np.bincount(labels, axis) / sizes for axis in points.T], 1)[labels]
        spread = np.stack([np.bincount(labels, axis**2) / sizes for axis in points.T], 1) ** 0.5
        points /= spread[labels] + 1e-30
    # Complex numbers are points in the plane that NumPy can gather in one go.
    z = (points + rng.normal(size=(p, 2)) / 10) @ [1, 1j] * sizes[labels] ** 0.25
    by_label, starts = labels.argsort(kind="stable"), (sizes.cumsum() - sizes)[labels]
    for rate in np.linspace(1, 0.02, EMBEDDING_STEPS):
        offset = z[transition.col] - z[transition.row]
        attraction = transition.data * offset / np.sqrt(1 + np.abs(offset) ** 2)
        z += rate * (
            np.bincount(transition.row, attraction.real, p)
            + 1j * np.bincount(transition.row, attraction.imag, p)
        )
        drawn = starts + (rng.random((NEGATIVE_SAMPLES, p)) * sizes[labels]).astype(int)
        offset = z - z[by_label[drawn]]
        squared = np.abs(offset) ** 2
        z += rate * (offset / ((0.2 + squared) * (1 + squared / 9))).mean(axis=0)
    return np.stack([z.real, z.imag], axis=1)


def _spread(points: np.ndarray) -> np.ndarray:
    """Move outliers inwards, as they would shrink the rest, and separate nodes that overlap."""
    points = points - np.median(points, axis=0)
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T  # longest side across
    radius = np.linalg.norm(points, axis=1, keepdims=True) + 1e-12
    typical = np.quantile(radius, 0.8)
    points *= np.tanh(0.7 * radius / typical) / radius * (len(points) - 1.6) ** 0.5
    if np.ptp(points[:, 1]) < 0.5:  # on one line, an edge would hide behind the nodes it passes
        points[points[:, 0].argsort()[::2], 1] += 0.7
    for _ in range(SEPARATION_STEPS):
        one, other = KDTree(points).query_pairs(0.8, output_type="ndarray").T
        offset = points[one] - points[other]
        distance = np.linalg.norm(offset, axis=1, keepdims=True) + 1e-9
        if not (distance < 0.75).any():
            break
        shift = 0.3 * (0.8 - distance) / distance * offset
        np.add.at(points, one, shift)
        np.subtract.at(points, other, shift)
    return points - points.min(axis=0)
