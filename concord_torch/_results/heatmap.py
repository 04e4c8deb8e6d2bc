"""A graph as an image of its matrix. It needs no plotting library, and takes a millisecond."""

from __future__ import annotations

import numpy as np

from .network import Network

POSITIVE, NEGATIVE = (178, 24, 43), (33, 102, 172)
STRONG = 0.5  # the partial correlation that gets the full colour


def pooled_matrix(graph: Network, side: int, order: np.ndarray | None = None) -> np.ndarray:
    """Partial correlations on a grid of at most ``side`` cells, each showing its strongest edge."""
    p = graph.n_nodes
    cell = (np.arange(p) if order is None else order.argsort()) * min(p, side) // p
    row, column = cell[graph.edge_index.cpu().numpy()]
    weight = graph.edge_weight.detach().cpu().numpy()
    weakest_first = np.abs(weight).argsort(kind="stable")
    matrix = np.zeros((min(p, side),) * 2)
    matrix[row[weakest_first], column[weakest_first]] = weight[weakest_first]
    return matrix


def heatmap(graph: Network, side: int = 384) -> np.ndarray:
    """(height, width, 3) bytes. The colour scale is fixed, so that images can be compared."""
    matrix = pooled_matrix(graph, side)[..., None]
    depth = np.where(matrix == 0, 0, 0.15 + 0.85 * np.minimum(np.abs(matrix) / STRONG, 1) ** 0.7)
    image = 255 - depth * (255 - np.where(matrix > 0, POSITIVE, NEGATIVE))
    if len(matrix) == graph.n_nodes:
        image[np.diag_indices(len(matrix))] = 200
    zoom = side // len(matrix)
    return image.astype(np.uint8).repeat(zoom, axis=0).repeat(zoom, axis=1)
