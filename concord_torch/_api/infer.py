"""``infer``: which dependences are real."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.runtime.diagnostics import Name, warn
from .._base.runtime.precision import moved, solving
from .._base.sparse import Symmetric
from .._data.validation import covariates as reading
from .._data.validation import scalars
from .._data.validation.arrays import Table
from .._data.validation.matrices import read_pairs
from .._data.validation.sources import Covariance, read_source
from .._data.validation.stream import Stream
from .._data.validation.types import Covariates, Data, Matrix, Pairs
from .._engine.fitting.influence import warn_of_one_row
from .._engine.fitting.progress import ProgressBar
from .._engine.options import Options
from .._inference import premises, rows
from .._inference.discovery import Question, discover
from .._inference.result import Inference
from .._inference.rows import Prepared
from .._results.estimate import Estimate


class _Problem(NamedTuple):
    """One table of a batch, ready to be tested."""

    prepared: Prepared
    names: list[Name] | None
    n_samples: int
    n_covariates: int
    dtype: torch.dtype
    problems: int = 1

    @property
    def p(self) -> int:
        return len(self.prepared.scale)

    @property
    def device(self) -> torch.device:
        return self.prepared.scale.device


def infer(
    X: Data | None = None,
    fdr: float = 0.05,
    transform: str | None = "robust",
    covariates: Covariates | None = None,
    *,
    covariance: Matrix | None = None,
    n_samples: int | None = None,
    free: Pairs | None = None,
    forbid: Pairs | None = None,
    missing: str = "error",
    progress: bool | None = None,
) -> Inference:
    """Find the edges that the data supports, with unshrunk sizes, intervals and p-values.

    Returns an ``Inference`` on the input's device, or a list of them for a batch, which a type
    checker cannot tell from a table. The rows must be independent. No gradients pass through it.

    Args:
        X: As for ``fit``. Batches from an iterable are joined in memory.
        fdr: The expected share of false edges among those found.
        transform: "robust" undoes skew and heavy tails, "rank" only skew, and "clr" is for counts
            and shares of a whole. None tests the plain partial correlations.
        covariates: What else to condition on, such as batch or age: names of columns of X, or
            values with one entry for each row. Text and categorical columns are categories.
        covariance, n_samples: In place of ``X``. It cannot be transformed, and the tests then
            assume Gaussian rows.
        free: Pairs known to matter. They are always conditioned on, and are tested like any other.
        forbid: Pairs that are ruled out, and not counted as tests.
        missing: "error", or "impute" to accept NaN. Filled cells then help to choose what to
            condition on, and each test uses only rows in which its variables were observed.
        progress: By default a bar shows only on long runs, in a terminal or notebook.

    >>> from concord_torch import datasets
    >>> result = infer(datasets.ar2(2000, 5).X, fdr=0.01)
    >>> result.n_edges, round(result.test(0, 2).estimate, 1)
    (7, -0.4)
    """
    options = Options(
        transform=transform, free=free, forbid=forbid, missing=missing, progress=progress
    )
    settings: dict[str, Any] = {"fdr": scalars.between("fdr", fdr, 0, 1), "transform": transform}
    X, columns = reading.split(X, covariates) if covariance is None else (X, {})
    source = read_source(X, covariance, n_samples)
    settings["from_covariance"] = isinstance(source, Covariance)
    if isinstance(source, Covariance):
        table, settings["transform"] = source.table, None
        given = _check_covariance(source, options, covariates)
    else:
        table = source.joined() if isinstance(source, Stream) else source
    results = []
    with solving(table.values.device):
        for values in table.values.reshape(-1, *table.values.shape[-2:]):
            one = Table(values, table.names)
            if isinstance(source, Covariance):
                problem = _of_covariance(one, source.n_samples or 0, given)
            else:
                problem = _of_rows(one, columns, options)
            results.append(_answer(problem, options, settings))
            if transform is None and not isinstance(source, Covariance):
                warn_of_one_row(values, results[-1])
    return results if table.values.ndim == 3 else results[0]  # type: ignore[return-value]


def _check_covariance(source: Covariance, options: Options, covariates: object) -> list[int]:
    """Gives the places of the covariates."""
    if source.n_samples is None:
        raise ValueError("testing a covariance needs n_samples=, the number of rows behind it")
    if options.missing != "error" or options.transform in ("rank", "clr"):
        raise ValueError("a covariance cannot be transformed or imputed; pass the rows as X")
    if options.transform is not None:
        warn(
            "a covariance is tested untransformed, which assumes Gaussian rows. Pass the rows as X "
            "to guard against skew and heavy tails, or transform=None to accept this."
        )
    names = source.table.names or []
    wanted = [] if covariates is None else reading.names_in(covariates, names)
    if wanted is None:
        raise ValueError("with covariance=, covariates must be names of its columns")
    return [names.index(name) for name in wanted]


def _of_covariance(table: Table, n_samples: int, given: list[int]) -> _Problem:
    names = table.names and [name for k, name in enumerate(table.names) if k not in given]
    prepared = rows.from_covariance(table, n_samples, given)
    return _Problem(prepared, names, n_samples, len(given), table.dtype)


def _of_rows(table: Table, columns: reading.Columns, options: Options) -> _Problem:
    n, device = len(table.values), table.values.device
    design: Tensor | None = None
    if columns:
        design = reading.design_of(columns, n)
        design = moved(design - design[:, :1], device)
    prepared = rows.from_rows(table, options.transform, design, options.missing)
    return _Problem(prepared, table.names, n, len(columns), table.dtype)


def _answer(problem: _Problem, options: Options, settings: dict[str, Any]) -> Inference:
    prepared, names, fdr = problem.prepared, problem.names, settings["fdr"]
    free = read_pairs("free", options.free, problem, names)
    forbidden = read_pairs("forbid", options.forbid, problem, names)
    if free and forbidden and free.contains(forbidden).any():
        raise ValueError("a pair is in both free and forbid; list it in one of them")
    question = Question(prepared, fdr, free, forbidden, options.progress)
    with ProgressBar(options.progress, "testing edges") as bar:
        bar.show(0, "")
        found = discover(question, bar.show)
    is_edge, evidence = found.q_value <= fdr, prepared.evidence
    edges, tests = found.pairs.select(is_edge), found.tests

    if found.residuals is not None:
        premises.check_independence(found.residuals, names)
    premises.check_power(evidence, prepared.least_p, fdr / question.total(), len(edges))
    premises.check_copies(evidence, edges, found.variance, names)
    premises.check_parts(prepared.parts, evidence.dof)
    premises.check_gaps(evidence, tests.dof)

    diagonal = torch.where(evidence.is_live(), 1 / found.variance.clamp(min=1e-12), 1)
    unit = Symmetric(edges, torch.cat([torch.ones_like(diagonal), -tests.estimate[is_edge]]))
    omega = Symmetric(edges, unit.scaled(diagonal.sqrt()).values.to(problem.dtype))
    statistics = torch.stack([tests.ci_low, tests.ci_high, tests.p_value, found.q_value])
    return Inference(
        Estimate(omega, diagonal, prepared.scale),
        names,
        problem.n_samples,
        {**settings, "n_covariates": problem.n_covariates},
        statistics[:, is_edge],
        found.tester,
    )
