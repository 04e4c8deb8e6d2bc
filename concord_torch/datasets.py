"""Seeded samples from sparse graphical models, with the true graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor

from ._base.sparse import Pattern, Symmetric
from ._base.storage.pickling import State, current, versioned
from ._data.validation import scalars
from ._results.network import Network, estimate_of

__all__ = ["Sample", "ar2", "random_sparse", "scale_free"]

DOMINANCE = 1.25


@dataclass(frozen=True, eq=False)
class Sample:
    """Simulated rows, and the graph that they were drawn from.

    Attributes:
        X: The (n, p) rows.
    """

    X: Tensor
    _truth: Symmetric

    def __getstate__(self) -> State:
        return versioned({**vars(self), "_truth": self._truth.arrays()})

    def __setstate__(self, state: State) -> None:
        state = current("Sample", state)
        vars(self).update(state, _truth=Symmetric.from_arrays(state["_truth"]))

    @property
    def precision(self) -> Tensor:
        """The sparse (p, p) inverse of the true covariance, or with `df` of the scale matrix."""
        return self._truth.coo()

    @property
    def edge_index(self) -> Tensor:
        """The (2, 2 * n_edges) true edges, laid out like `Graph.edge_index`."""
        index = self.precision.indices()
        return index[:, index[0] != index[1]]

    @property
    def n_edges(self) -> int:
        """The number of true edges."""
        return len(self._truth.pattern)

    def f1(self, graph: Network) -> float:
        """Score a graph's edges against the true ones.

        Args:
            graph: A result of `fit` or `infer` on these variables.

        Returns:
            The harmonic mean of precision and recall, or 1 if neither graph has an edge.

        Raises:
            ValueError: If the graph has another number of nodes.
        """
        if graph.n_nodes != self.X.shape[1]:
            raise ValueError(f"the graph has {graph.n_nodes} nodes, not {self.X.shape[1]}")
        found = int(self._truth.pattern.contains(estimate_of(graph).pattern.to("cpu")).sum())
        total = graph.n_edges + self.n_edges
        return 2 * found / total if total else 1.0


def ar2(
    n: int, p: int, *, df: float | None = None, seed: int = 0, dtype: torch.dtype = torch.float64
) -> Sample:
    """Draw from an AR(2) model: a precision with diagonal 1 and bands of 0.45 and 0.4.

    Args:
        n: The number of rows.
        p: The number of variables.
        df: If given, the rows are multivariate t with this many degrees of freedom. By default
            they are Gaussian.
        seed: The seed of the rows.
        dtype: The type of the tensors.

    Returns:
        The rows and the true graph.

    Raises:
        ValueError: If `n`, `p` or `df` is not positive, or `seed` is negative.

    Example:
        >>> sample = ar2(200, 10)
        >>> sample.X.shape, sample.n_edges
        (torch.Size([200, 10]), 17)
    """
    rng = _generator(n, p, df, seed)
    bands = np.repeat([[0.4], [0.45], [1.0]], p, axis=1)
    factor = scipy.linalg.cholesky_banded(bands)
    gaussian = scipy.linalg.solve_banded((0, 2), factor, rng.standard_normal((n, p)).T)
    precision = sum(
        value * scipy.sparse.eye(p, k=band) for band, value in enumerate((1, 0.45, 0.4)[:p])
    )
    return _sample(gaussian, precision, df, rng, dtype)


def scale_free(
    n: int, p: int, *, df: float | None = None, seed: int = 0, dtype: torch.dtype = torch.float64
) -> Sample:
    """Draw from a tree grown by preferential attachment, in which a few nodes are hubs.

    Args:
        n: The number of rows.
        p: The number of variables.
        df: If given, the rows are multivariate t with this many degrees of freedom. By default
            they are Gaussian.
        seed: The seed of the graph and the rows.
        dtype: The type of the tensors.

    Returns:
        The rows and the true graph.

    Raises:
        ValueError: If `n`, `p` or `df` is not positive, or `seed` is negative.

    Example:
        >>> scale_free(200, 10).n_edges
        9
    """
    rng = _generator(n, p, df, seed)
    ends: list[int] = []
    for node, draw in enumerate(rng.random(p - 1), start=1):
        ends += [ends[int(draw * len(ends))] if ends else 0, node]
    first, second = np.array(ends, dtype=np.int64).reshape(-1, 2).T
    return _weighted_sample(n, p, first, second, df, rng, dtype)


def random_sparse(
    n: int,
    p: int,
    *,
    degree: float = 3.0,
    df: float | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
) -> Sample:
    """Draw from a graph whose edges are chosen uniformly from all pairs.

    Args:
        n: The number of rows.
        p: The number of variables.
        degree: The mean number of edges at a node.
        df: If given, the rows are multivariate t with this many degrees of freedom. By default
            they are Gaussian.
        seed: The seed of the graph and the rows.
        dtype: The type of the tensors.

    Returns:
        The rows and the true graph.

    Raises:
        ValueError: If `n`, `p` or `df` is not positive, or `seed` or `degree` is negative.

    Example:
        >>> random_sparse(200, 10, degree=2).n_edges
        10
    """
    rng = _generator(n, p, df, seed)
    pairs = p * (p - 1) // 2
    count = min(round(scalars.non_negative("degree", degree) * p / 2), pairs)
    rank = rng.choice(pairs, count, replace=False)
    second = ((1 + np.sqrt(1 + 8 * rank)) // 2).astype(np.int64)
    return _weighted_sample(n, p, rank - second * (second - 1) // 2, second, df, rng, dtype)


def _generator(n: int, p: int, df: float | None, seed: int) -> np.random.Generator:
    scalars.integer("n", n, 1)
    scalars.integer("p", p, 1)
    if df is not None:
        scalars.between("df", df, 0)
    return np.random.default_rng(scalars.integer("seed", seed, 0))


def _weighted_sample(
    n: int,
    p: int,
    first: np.ndarray,
    second: np.ndarray,
    df: float | None,
    rng: np.random.Generator,
    dtype: torch.dtype,
) -> Sample:
    """Weights of size 0.5 to 1 under a dominant diagonal, scaled to a unit diagonal.

    Such a precision is B B' with B sparse, and solving it against B times noise gives the right
    covariance. So no factorisation is needed, which for a random graph would be dense.
    """
    count = len(first)
    weight = rng.uniform(0.5, 1, count) * rng.choice([-1, 1], count)
    ends, size = np.concatenate([first, second]), np.abs(weight)
    load = np.bincount(ends, np.tile(size, 2), minlength=p)
    diagonal = np.where(load > 0, DOMINANCE * load, 1)
    entries = np.concatenate([np.sqrt(size), np.sign(weight) * np.sqrt(size)])
    by_edge = scipy.sparse.coo_matrix((entries, (ends, np.tile(np.arange(count), 2))), (p, count))
    root = scipy.sparse.hstack([by_edge, scipy.sparse.diags(np.sqrt(diagonal - load))])
    root = (scipy.sparse.diags(diagonal**-0.5) @ root).tocsr()
    precision = (root @ root.T).tocsr()
    # Chebyshev's iteration for a spectrum within 1 ± 0.8 halves the error at every step.
    right = root @ rng.standard_normal((root.shape[1], n))
    older, gaussian, relaxation = np.zeros_like(right), right, 2.0
    for _ in range(45):
        relaxation = 1 / (1 - relaxation / (4 * DOMINANCE**2))
        jacobi = gaussian + right - precision @ gaussian
        older, gaussian = gaussian, older + relaxation * (jacobi - older)
    return _sample(gaussian, precision, df, rng, dtype)


def _sample(
    gaussian: np.ndarray,
    precision: scipy.sparse.spmatrix,
    df: float | None,
    rng: np.random.Generator,
    dtype: torch.dtype,
) -> Sample:
    p, n = gaussian.shape
    if df is not None:
        gaussian = gaussian / np.sqrt(rng.chisquare(df, n) / df)
    upper = scipy.sparse.triu(precision, 1).tocsr().sorted_indices().tocoo()
    pattern = Pattern(p, torch.from_numpy(upper.row).long(), torch.from_numpy(upper.col).long())
    values = torch.from_numpy(np.concatenate([precision.diagonal(), upper.data])).to(dtype)
    return Sample(torch.from_numpy(gaussian.T).to(dtype).contiguous(), Symmetric(pattern, values))
