"""A graph as an image of its matrix. It needs no plotting library, and takes a millisecond."""

from __future__ import annotations

import numpy as np

from .network import Network

POSITIVE, NEGATIVE = (178, 24, 43), (33, 102, 172)
SATURATED_AT = 0.5  # the partial correlation that gets the full colour


def pooled_matrix(graph: Network, side: int, order: np.ndarray | None = None) -> np.ndarray:
    """The edge weights on a grid of at most `side` by `side`. A cell shows its strongest edge."""
    p = graph.n_nodes
    cell = (np.arange(p) if order is None else order.argsort()) * min(p, side) // p
    row, column = cell[graph.edge_index.cpu().numpy()]
    weight = graph.edge_weight.detach().cpu().numpy()
    weakest_first = np.abs(weight).argsort(kind="stable")
    matrix = np.zeros((min(p, side),) * 2)
    matrix[row[weakest_first], column[weakest_first]] = weight[weakest_first]
    return matrix


def heatmap(graph: Network, side: int = 384) -> np.ndarray:
    """An RGB image of shape (height, width, 3). Its colour scale is fixed, so images compare."""
    matrix = pooled_matrix(graph, side)[..., None]
    saturation = np.where(
        matrix == 0, 0, 0.15 + 0.85 * np.minimum(np.abs(matrix) / SATURATED_AT, 1) ** 0.7
    )
    image = 255 - saturation * (255 - np.where(matrix > 0, POSITIVE, NEGATIVE))
    if len(matrix) == graph.n_nodes:
        image[np.diag_indices(len(matrix))] = 200
    zoom = side // len(matrix)
    return image.astype(np.uint8).repeat(zoom, axis=0).repeat(zoom, axis=1)
