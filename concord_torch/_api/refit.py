"""``refit``: the Gaussian maximum-likelihood precision on a graph's edges."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.runtime.precision import solving
from .._data.validation import scalars
from .._data.validation.types import Data, Matrix
from .._engine.fitting.fitter import Fitter
from .._engine.fitting.prepare import prepare
from .._engine.losses import gaussian
from .._engine.optimization.solution import Settings
from .._engine.problem.problem import Problem
from .._results.network import Network


def refit(
    graph: Network,
    X: Data | None = None,
    *,
    covariance: Matrix | None = None,
    ridge: float = 0.0,
    tol: float | None = None,
    max_iter: int | None = None,
    missing: str = "error",
) -> Tensor:
    """Estimate the Gaussian maximum-likelihood precision that is zero off a graph's edges.

    Its inverse matches the sample covariance on the diagonal and on the edges, which makes it
    the one to use for Mahalanobis distances and portfolios.

    Args:
        graph: A result of `fit` or `infer`. Only its edges are used.
        X: The data of one problem, as for `fit`, with the graph's columns in order.
        covariance: A (p, p) covariance, in place of `X`.
        ridge: Inflates each variance by this share. If it is positive, a maximum always exists.
        tol: The largest KKT residual to accept. By default 1e-5, or 1e-4 in float32.
        max_iter: A limit on the sweeps. By default 2,000.
        missing: `"error"` refuses NaN, and `"impute"` fills it in.

    Returns:
        A sparse, positive definite (p, p) tensor, in the data's units.

    Raises:
        ValueError: If the data does not have the graph's columns, or the likelihood has no
            maximum.
        TypeError: If `graph` is not a graph.
        MemoryError: If a connected component is too large to hold as a dense matrix.

    Example:
        >>> import torch
        >>> import concord_torch as ct
        >>> X = ct.datasets.ar2(200, 10).X
        >>> precision = ct.refit(ct.fit(X, 0.2), X).to_dense()
        >>> bool(torch.linalg.eigvalsh(precision).min() > 0)
        True
    """
    if not isinstance(graph, Network):
        raise TypeError(
            f"refit takes a Graph and then its data, not a {type(graph).__name__} first"
        )
    ridge = scalars.non_negative("ridge", ridge)
    options = {"loss": "gaussian", "tol": tol, "max_iter": max_iter, "missing": missing}
    read = prepare(X, covariance, None, options)
    names = read.dataset.names
    is_renamed = None not in (names, graph.names) and names != graph.names
    if read.dataset.is_batch or read.form.p != graph.n_nodes or is_renamed:
        raise ValueError(
            f"the data must be one table with the graph's {graph.n_nodes} columns, in order"
        )
    fitter = Fitter(read.dataset, read.options.replace(free=graph.edge_index.T))
    with solving(fitter.form.device):
        problem = Problem(fitter.form, fitter.penalty(math.inf), ridge)
        solution = gaussian.solve(problem, None, Settings(fitter.tol, fitter.max_iter))
    return fitter.graphs(solution, torch.inf)[0].precision
