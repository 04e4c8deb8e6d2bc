"""``fit_joint``: graphs for several conditions, with a penalty on their differences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._base.runtime import memory
from .._base.runtime.diagnostics import Name
from .._base.runtime.names import public
from .._base.runtime.precision import solving
from .._base.sparse import Symmetric
from .._data.validation import scalars
from .._data.validation.arrays import read_samples
from .._data.validation.frames import is_frame
from .._data.validation.matrices import read_lam
from .._data.validation.types import Lam, Matrix
from .._engine.fitting.dataset import Dataset
from .._engine.fitting.fitter import Fitter
from .._engine.fitting.prepare import dataset_of
from .._engine.optimization.solution import Round, Settings
from .._engine.options import OPTIONS, JointKeywords, Options
from .._engine.problem.forms import CovarianceForm, DataForm, Form
from .._engine.solvers import joint
from .._results.data_table import DataTable
from .._results.graph import Graph, Graphs
from .._results.network import estimate_of, named


@public()
class JointGraphs(Graphs):
    """A sequence with a `Graph` for each condition, from `fit_joint`.

    Attributes:
        fuse (float): The weight of the penalty on the differences.
        objective (float): The joint objective, which includes that penalty. Each graph's own
            `objective` does not.
    """

    def __init__(self, graphs: list[Graph], fuse: float, objective: float) -> None:
        super().__init__(graphs)
        self.fuse, self.objective = fuse, objective

    def __repr__(self) -> str:
        edges = [graph.n_edges for graph in self]
        return f"JointGraphs({self[0].n_nodes} nodes, {edges} edges, fuse={self.fuse:.4g})"

    def differences(self, one: int = 0, other: int = 1) -> list[tuple[Name, Name, float, float]]:
        """List the edges whose entry of Ω differs between two conditions.

        The list has no error rate: sampling noise alone can put a pair on it, and `fuse` sets its
        length. To test which partial correlations differ, use `ct.compare(X, Y)`.

        Args:
            one: The index of the first condition.
            other: The index of the second condition.

        Returns:
            Tuples of source, target, partial correlation in `one` and partial correlation in
                `other`, with the largest change first.

        Raises:
            IndexError: If there is no such condition.
        """
        both = estimate_of(self[one]), estimate_of(self[other])
        pattern = both[0].pattern.union(both[1].pattern)
        before, after = (each.omega.at(pattern)[pattern.nodes :] for each in both)
        pattern = pattern.select(before != after)
        before, after = (each.correlations().at(pattern)[pattern.nodes :] for each in both)
        order = (before - after).abs().argsort(descending=True, stable=True)
        ends = (named(self[one], end[order].tolist()) for end in (pattern.first, pattern.second))
        return [
            (i, j, a, b) for i, j, a, b in zip(*ends, before[order].tolist(), after[order].tolist())
        ]


def fit_joint(
    Xs: Sequence[Matrix] | Tensor | np.ndarray,
    lam: Lam,
    fuse: float,
    **options: Unpack[JointKeywords],
) -> JointGraphs:
    """Fit a graph to each of several conditions, with a fused penalty on their differences.

    It minimises the sum of the conditions' CONCORD objectives and of `fuse * |Ω_k - Ω_l|` over
    all k < l. The last sum covers every entry, the diagonal too.

    Args:
        Xs: Two or more tables with the same columns. Their numbers of rows may differ.
        lam: The penalty on the edges: a number or a matrix, as for `fit`.
        fuse: The weight of the penalty on the differences. 0 gives the separate fits, and a
            large value gives one graph.
        **options: `tol`, `max_iter`, `standardize`, `ridge`, `progress`, `missing`,
            `transform`, `free` and `forbid`, as for `fit`.

    Returns:
        The graphs, in the order of `Xs`.

    Raises:
        ValueError: If there are fewer than two tables, if they differ in columns, precision or
            device, if one requires grad, or if an option is invalid or not supported here.
        TypeError: If an option is unknown or has the wrong type.

    Example:
        >>> import concord_torch as ct
        >>> Xs = [ct.datasets.ar2(100, 10, seed=seed).X for seed in (0, 1)]
        >>> ct.fit_joint(Xs, lam=0.2, fuse=1.0).differences()
        []
    """
    settings = Options.of(options)
    for name in options.keys() - JointKeywords.__optional_keys__:
        if getattr(settings, name) != OPTIONS[name].default:
            raise ValueError(
                f"{name}={getattr(settings, name)!r} is not supported with fit_joint; leave it out"
            )
    fuse = scalars.non_negative("fuse", fuse)
    if is_frame(Xs) or isinstance(Xs, DataTable) or getattr(Xs, "ndim", 3) != 3 or len(Xs) < 2:
        raise ValueError("fit_joint takes a list of two or more tables; for one table, use fit")
    if torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in (*Xs, lam)):
        raise ValueError("gradients are not supported with fit_joint; detach the input")
    parts = [dataset_of(read_samples(X, what=f"Xs[{k}]"), settings) for k, X in enumerate(Xs)]
    with solving(parts[0].form.device):
        fitter = Fitter(_stacked(parts), settings)
        fitter.dataset.warn_of_constants()
        lam = read_lam(lam, fitter.form, fitter.dataset.names)
        problem = fitter.problem(lam)
        with fitter.progress_bar("fit") as bar:

            def observe(omega: Symmetric, rounds: list[Round]) -> None:
                bar.show_rounds(rounds, fitter.tol)

            limits = Settings(fitter.tol, fitter.max_iter, observe=observe)
            solution, objective = joint.solve(problem, fuse, limits)
    graphs = fitter.graphs(solution, lam)
    sized = [replace(graph, n_samples=part.n_samples) for graph, part in zip(graphs, parts)]
    return JointGraphs(sized, fuse, objective)


def _stacked(parts: list[Dataset]) -> Dataset:
    first, forms = parts[0], [part.form for part in parts]
    for k, part in enumerate(parts):
        if part.form.p != first.form.p or part.names != first.names:
            raise ValueError(
                f"Xs[{k}] does not have the columns of Xs[0]; give all the same, in order"
            )
        if (part.form.dtype, part.form.device) != (first.form.dtype, first.form.device):
            raise ValueError(f"Xs[{k}] and Xs[0] differ in precision or device; make them the same")
    variance, p = torch.cat([form.variance for form in forms]), first.form.p
    form: Form
    if any(one.rows.is_covariance for one in forms):
        needed = 3 * len(forms) * p * p * variance.element_size()
        memory.check_available(
            needed, variance.device, f"a joint fit of {p:,} variables", "Use fewer."
        )
        every = torch.arange(p, device=variance.device)[None]
        form = CovarianceForm(torch.cat([one.blocks(every) for one in forms]), variance)
    else:  # rows of zeros leave S as it is
        width = max(one.stacked.shape[2] for one in forms)
        padded = [
            torch.nn.functional.pad(one.stacked, (0, width - one.stacked.shape[2])) for one in forms
        ]
        form = DataForm(torch.cat(padded), variance)
    return Dataset(
        form, torch.cat([part.scale for part in parts]), None, first.names, is_batch=True
    )
