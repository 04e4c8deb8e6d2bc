"""Graphs over a range of lam."""

from __future__ import annotations

from typing import TypedDict, cast

from typing_extensions import Unpack

from .._base.runtime.names import public
from .._base.storage.pickling import State, current, versioned
from .._data.validation import scalars
from .._data.validation.types import Data, Matrix, Vector
from .._engine.fitting.dataset import Dataset
from .._engine.fitting.distributed import on_all_ranks
from .._engine.fitting.fitter import Fitter
from .._engine.fitting.prepare import prepare
from .._engine.options import Keywords, Options
from .._results.graph import Graph, Graphs
from .._selection.automatic import have_same_edges, warn_if_at_an_end
from .._selection.cross_validation import Folds, predictive_risk
from .._selection.ebic import DEFAULT_GAMMA, extended_bics
from .._selection.grid import (
    DEFAULT_COUNT,
    check_single_fit_options,
    default_lam_min,
    fit_path,
    geometric_grid,
)


class ScoreKeywords(TypedDict, total=False):
    gamma: float
    folds: Folds
    time_ordered: bool
    seed: int


@public()
class Path(Graphs):
    """A sequence with a `Graph` for each of `lams`, from `path`.

    It keeps the data, so that it can score its graphs.

    Example:
        >>> import concord_torch as ct
        >>> graphs = ct.path(ct.datasets.ar2(200, 5).X, [0.9, 0.2])
        >>> graphs.lams, graphs[0].n_edges
        ([0.9, 0.2], 0)
    """

    def __init__(self, fitter: Fitter, graphs: list[Graph]) -> None:
        super().__init__(graphs)
        self._fitter = fitter

    def __repr__(self) -> str:
        first, last = self[0], self[-1]
        lams = f"lam {first.lam:.3g} to {last.lam:.3g}"
        return f"Path({len(self)} graphs, {lams}, {first.n_edges} to {last.n_edges} edges)"

    def __getstate__(self) -> State:
        dataset, options = self._fitter.dataset.plain(), dict(vars(self._fitter.options))
        return versioned({"_graphs": list(self), "dataset": dataset, "options": options})

    def __setstate__(self, state: State) -> None:
        state = current("Path", state)
        self._graphs = state["_graphs"]
        self._fitter = Fitter(Dataset.from_plain(state["dataset"]), Options(**state["options"]))

    @property
    def lams(self) -> list[float]:
        """The `lam` of each graph, in order."""
        return [float(graph.lam) for graph in self]

    def scores(self, criterion: str = "ebic", **settings: Unpack[ScoreKeywords]) -> list[float]:
        """Score each graph. Lower is better.

        Args:
            criterion: `"ebic"` for the extended BIC, or `"cv"` for the cross-validated predictive
                risk.
            **settings: `"ebic"` takes `gamma` (1; larger favours sparser graphs). `"cv"` takes
                `folds` (5; or a scikit-learn splitter, or (train, test) pairs), `time_ordered`
                (false) and `seed` (0).

        Returns:
            The scores, in the order of the graphs.

        Raises:
            ValueError: If the criterion is unknown, if `"ebic"` lacks `n_samples`, or if `"cv"`
                lacks the rows or has too few for its folds.
            TypeError: If a setting does not belong to the criterion.
        """
        allowed = {"ebic": ("gamma",), "cv": ("folds", "time_ordered", "seed")}
        for name in settings.keys() - set(allowed[scalars.choice("criterion", criterion, allowed)]):
            raise TypeError(f"unknown option {name!r}; {criterion!r} takes {allowed[criterion]}")
        if criterion == "ebic":
            gamma = scalars.non_negative("gamma", settings.get("gamma", DEFAULT_GAMMA))
            return extended_bics(self._fitter.dataset, self, gamma)
        decreasing = sorted(set(self.lams), reverse=True)
        risk = dict(
            zip(decreasing, predictive_risk(self._fitter, decreasing, **cast(dict, settings)))
        )
        return [risk[lam] for lam in self.lams]

    def select(self, criterion: str = "ebic", **settings: Unpack[ScoreKeywords]) -> Graph:
        """Choose the graph with the lowest of `scores`.

        Graphs with the same edges tie in the extended BIC. Of those it takes the smallest lam or,
        if `gamma` is given, the first on the path.

        Args:
            criterion: `"ebic"` or `"cv"`, as for `scores`.
            **settings: The criterion's settings, as for `scores`.

        Returns:
            One of the path's graphs.

        Raises:
            ValueError: As for `scores`.
            TypeError: As for `scores`.

        Warns:
            ConcordWarning: If that graph is at an end of the path, where a better one may lie
                beyond it.
        """
        chosen = min(zip(self.scores(criterion, **settings), self), key=lambda pair: pair[0])[1]
        decreasing = sorted(self, key=lambda graph: -float(graph.lam))
        if criterion == "ebic" and "gamma" not in settings:
            chosen = [graph for graph in decreasing if have_same_edges(graph, chosen)][-1]
        warn_if_at_an_end(self._fitter, chosen, [graph.n_edges for graph in decreasing])
        return chosen


def path(
    X: Data | None = None,
    lams: Vector | None = None,
    *,
    covariance: Matrix | None = None,
    n_samples: int | None = None,
    n_lams: int = DEFAULT_COUNT,
    lam_min: float | None = None,
    **options: Unpack[Keywords],
) -> Path:
    """Fit a graph at each of many values of lam, with warm starts.

    Args:
        X: The data of one problem, as for `fit`. No gradients flow back to it.
        lams: The values, in the order that the graphs should have. By default, `n_lams` values
            that fall geometrically from the smallest lam with no edges to `lam_min`.
        covariance: A (p, p) covariance, in place of `X`.
        n_samples: The number of rows behind `covariance`. The extended BIC needs it.
        n_lams: The number of values in the default grid.
        lam_min: The smallest value of the default grid. By default it is about the size of
            chance correlations, and the path also ends at the first graph that is too dense for
            the number of samples.
        **options: The options of `fit`, except `n_edges`, `init` and `checkpoint`.

    Returns:
        The graphs, which can be scored and selected from.

    Raises:
        ValueError: If `X` is a batch, if `lam_min` is too large to give an edge, or as for `fit`.
        TypeError: If `lams` is given with `n_lams` or `lam_min`, or an option is unknown.

    Example:
        >>> import concord_torch as ct
        >>> graphs = ct.path(ct.datasets.ar2(500, 20).X, n_lams=10)
        >>> len(graphs), graphs[0].n_edges
        (10, 0)
    """
    fitter = prepare(X, covariance, n_samples, options)
    with on_all_ranks(fitter.options.group) as must_agree:
        check_single_fit_options(fitter, "path")
        if fitter.dataset.is_batch:
            raise ValueError("path takes one problem, not a batch; call it for each")
        count = scalars.integer("n_lams", n_lams, 1)
        smallest = None if lam_min is None else scalars.between("lam_min", lam_min, 0)
        if lams is not None and (smallest is not None or count != DEFAULT_COUNT):
            raise TypeError("pass either lams, or n_lams and lam_min")
        wanted = None if lams is None else scalars.lams(lams)
        must_agree.update(lams=wanted, n_lams=count, lam_min=smallest)
    if wanted is None:
        return default_path(fitter, count, smallest)
    decreasing = sorted(set(wanted), reverse=True)
    by_lam = dict(zip(decreasing, fit_path(fitter, decreasing)))
    return Path(fitter, [by_lam[lam] for lam in wanted])


def default_path(fitter: Fitter, count: int = DEFAULT_COUNT, lam_min: float | None = None) -> Path:
    if lam_min is not None and 0 < fitter.lam_max <= lam_min:
        raise ValueError(f"lam_min={lam_min} gives no edges; it must be below {fitter.lam_max:.4g}")
    grid = geometric_grid(fitter.lam_max, lam_min or default_lam_min(fitter), count)
    return Path(fitter, fit_path(fitter, grid, until_saturated=lam_min is None))
