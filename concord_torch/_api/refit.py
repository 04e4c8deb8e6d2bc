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
    """The positive definite precision, zero off the graph's edges, that best explains the data.

    It is sparse and in the data's units. Its inverse matches the sample covariance on the diagonal
    and on the edges, which makes it the one to use for Mahalanobis distances and portfolios.

    Args:
        X, covariance, tol, max_iter, missing: As for ``fit``, for one problem.
        ridge: Inflates each variance by this share. With it, a maximum always exists.

    >>> import concord_torch as ct
    >>> X = ct.datasets.ar2(200, 10).X
    >>> precision = refit(ct.fit(X, 0.2), X).to_dense()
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
