"""``fit``, the main entry point."""

from __future__ import annotations

from dataclasses import replace
from typing import overload

import torch
from typing_extensions import Unpack

from .._base.storage.atomic import PathLike
from .._data.validation import scalars
from .._data.validation.matrices import read_init, read_lam
from .._data.validation.types import Data, Group, Lam, Matrix, Pairs, Start
from .._engine.fitting import implicit
from .._engine.fitting.distributed import on_all_ranks
from .._engine.fitting.fingerprint import describe_objective
from .._engine.fitting.fitter import Fitter
from .._engine.fitting.influence import warn_of_outlying_rows
from .._engine.fitting.prepare import prepare
from .._engine.options import OPTIONS, FitKeywords
from .._results.data_table import DataTable
from .._results.graph import Graph
from .._results.network import estimate_of
from .._selection import automatic
from .._selection.grid import check_single_fit_options


@overload
def fit(X: Data, lam: Lam | str | None = None, **options: Unpack[FitKeywords]) -> Graph: ...
@overload
def fit(
    *,
    covariance: Matrix,
    lam: Lam | str | None = None,
    n_samples: int | None = None,
    **options: Unpack[FitKeywords],
) -> Graph: ...
def fit(
    X: Data | None = None,
    lam: Lam | str | None = None,
    *,
    covariance: Matrix | None = None,
    n_samples: int | None = None,
    n_edges: int | None = None,
    free: Pairs | None = None,
    forbid: Pairs | None = None,
    solver: str = "auto",
    step: str | None = None,
    working_set: bool = True,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Start | None = None,
    standardize: bool = True,
    ridge: float = 0.0,
    progress: bool | None = None,
    penalty: str = "l1",
    gamma: float | None = None,
    loss: str = "concord",
    missing: str = "error",
    transform: str | None = None,
    group: Group = None,
    rows: str = "replicated",
    checkpoint: PathLike | None = None,
) -> Graph | list[Graph]:
    """Find which variables depend directly on which.

    If `X`, `covariance` or `lam` requires grad, so do the graph's `omega`, `partial_correlation`
    and `edge_weight`.

    Args:
        X: An (n, p) tensor, array or data frame; (B, n, p) for a batch of problems; or an
            iterable of batches of rows, such as a `DataLoader`.
        lam: The penalty: a number, or a symmetric (p, p) matrix in which 0 frees an edge and
            `inf` forbids it. `None` or `"ebic"` chooses it by the extended BIC, and `"cv"` by
            cross-validation. With `None` and 50 or more columns, the search stops once half of
            the pairs are linked.
        covariance: A (p, p) or (B, p, p) covariance, in place of `X`.
        n_samples: The number of rows behind `covariance`. It is needed to choose `lam`.
        n_edges: In place of `lam`, about how many edges to find.
        free: Pairs with no penalty: (m, 2) column numbers or names, or a (p, p) mask, which may
            be sparse.
        forbid: Pairs that may not be edges, given like `free`.
        solver: `"auto"`, `"cd"`, `"pcd"`, `"ista"`, `"fista"` or `"newton"`. All reach the same
            optimum.
        step: The first trial step of ISTA and FISTA: `"constant"`, `"previous"` or `"bb"`.
        working_set: If false, every sweep visits all pairs, as in the papers.
        tol: The largest KKT residual to accept. By default 1e-5, or 1e-4 in float32.
        max_iter: A limit on the sweeps, gradient steps or Newton steps.
        init: A `Graph` or a matrix to start from. It needs a given `lam`.
        standardize: Whether to scale the columns to unit variance. They are always centred.
        ridge: Adds `ridge / 2` times the sum of squares of Ω to the objective.
        progress: Whether to show a progress bar. By default it shows only on long fits, in a
            terminal or notebook.
        penalty: `"l1"`, `"mcp"` or `"scad"`.
        gamma: The concavity parameter of MCP (3 by default) or SCAD (3.7). Larger is nearer to
            the lasso.
        loss: `"concord"`, `"gaussian"` (the graphical lasso), `"symlasso"` or `"space"`.
        missing: `"error"` refuses NaN, and `"impute"` fills it in.
        transform: `"rank"` handles skew and outlying values, `"robust"` also heavy tails that
            affect whole rows. `"ordinal"` is for items and binary columns, also beside continuous
            ones, and `"clr"` for shares of a whole.
        group: A `torch.distributed` process group whose ranks share the work.
        rows: In a group, `"replicated"` if all ranks pass the same `X`, or `"sharded"` if each
            passes its own rows.
        checkpoint: A file to save progress to, and to resume from if it exists.

    Returns:
        A `Graph` on the input's device, or a list of them for a batch. A type checker cannot
            tell a batch from a table, so cast that result to `list[Graph]`.

    Raises:
        ValueError: If the data or an option is invalid, if two options do not go together, or
            if the objective has no minimum.
        TypeError: If an argument has the wrong type, or both `lam` and `n_edges` are given.
        MemoryError: If the fit needs more memory than is free.

    Warns:
        ConvergenceWarning: If the solver stops before it reaches `tol`.
        ConcordWarning: If the chosen graph is too dense to read, or rests on a few outlying rows.

    Example:
        >>> import concord_torch as ct
        >>> graph = ct.fit(ct.datasets.ar2(2000, 5).X, lam=0.1)
        >>> graph.converged, graph.n_nodes
        (True, 5)
    """
    arguments = locals()
    if torch.compiler.is_compiling():  # the solvers' control flow depends on the data
        return torch.compiler.disable(fit)(**arguments)
    options = {name: arguments[name] for name in OPTIONS}
    needs_rows = isinstance(lam, str) and lam == "cv"
    fitter = prepare(X, covariance, n_samples, options, needs_rows, only_lam=lam)
    if lam is None or isinstance(lam, str):
        graphs = _fit_chosen_lam(fitter, lam, n_edges, init)
    else:
        graphs = _fit_given_lam(fitter, lam, n_edges, init)
    if fitter.dataset.is_batch:
        return graphs
    table = None if fitter.dataset.source_is_covariance else fitter.dataset.source
    is_training = implicit.wants_gradient(fitter.dataset, lam)
    if table is not None and not fitter.options.is_rank_based and not is_training:
        annotations = X.annotations if isinstance(X, DataTable) else None
        warn_of_outlying_rows(table, graphs[0], annotations)
    return graphs[0]


def _fit_given_lam(
    fitter: Fitter, given: Lam, n_edges: int | None, init: Start | None
) -> list[Graph]:
    is_tracked = implicit.wants_gradient(fitter.dataset, given)
    with on_all_ranks(fitter.options.group) as must_agree:
        if n_edges is not None:
            raise TypeError("pass either lam or n_edges")
        if is_tracked:
            fitter.options.check_differentiable()
        lam = read_lam(given, fitter.form, fitter.dataset.names)
        start = read_init(init, fitter.form, fitter.dataset.names)
        if fitter.options.group is not None:
            must_agree.update(describe_objective(fitter.problem(lam)))
    solution = fitter.fit(lam, start)
    if is_tracked:
        solution = solution._replace(omega=implicit.attach(fitter, solution.omega, lam, given))
    return fitter.graphs(solution, lam)


def _fit_chosen_lam(
    fitter: Fitter, rule: str | None, n_edges: int | None, init: Start | None
) -> list[Graph]:
    is_tracked = implicit.wants_gradient(fitter.dataset, None)
    with on_all_ranks(fitter.options.group) as must_agree:
        check_single_fit_options(fitter, "choosing lam")
        if rule is not None:
            scalars.choice("lam", rule, ("ebic", "cv"))
        if n_edges is not None:
            n_edges = scalars.integer("n_edges", n_edges, 0)
            if rule is not None:
                raise TypeError("pass either lam or n_edges")
        if init is not None:
            raise TypeError("init goes with a given lam; pass lam too, or leave init out")
        if is_tracked:
            fitter.options.check_differentiable()
        must_agree.update(lam=rule, n_edges=n_edges)
    graphs = []
    for dataset in fitter.dataset.unbatched():
        single = fitter if dataset is fitter.dataset else Fitter(dataset, fitter.options)
        if n_edges is not None:
            graph = automatic.by_edge_count(single, n_edges)
        elif rule == "cv":
            graph = automatic.by_cross_validation(single)
        else:
            graph = automatic.by_ebic(single, limits_edges=rule is None)
        if is_tracked:  # the choice of lam is held fixed
            estimate = estimate_of(graph)
            tracked = implicit.attach(single, estimate.omega, graph.lam, None)
            graph = replace(graph, _estimate=estimate._replace(omega=tracked))
        graphs.append(graph)
    return graphs
