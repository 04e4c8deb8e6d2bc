"""The result of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

from torch import Tensor

from .._base.runtime.names import public
from .._base.storage.archive import write_archive
from .._base.storage.atomic import PathLike
from .._base.storage.pickling import State, current, versioned
from .estimate import Estimate
from .network import Network, estimate_of

FILE_VERSION = 2  # which adds the array of variances; a graph without it is written as version 1
METADATA = (
    *("names", "objective", "kkt", "duality_gap", "converged"),
    *("n_iter", "history", "n_samples", "settings"),
)


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Graph(Network):
    """A sparse partial-correlation graph, on the device of the data that it was fitted to.

    Graphs come from `fit`, `path` and `load`. The constructor is private.

    Attributes:
        names: The name of each variable, or `None` if the data had none.
        n_samples: The number of rows behind the fit, or `None` for a covariance without it.
        settings: The options of the fit, such as `loss`, `penalty` and `transform`.
        lam: The penalty that was given or chosen: a number, or a (p, p) matrix.
        objective: The value of the objective at the solution.
        kkt: The KKT residual: the largest violation of the optimality conditions.
        duality_gap: A bound on the objective's distance from its minimum. It is `None` unless the
            fit is CONCORD with one positive `lam`, the L1 penalty and no ridge.
        converged: Whether `kkt` reached the tolerance.
        n_iter: The number of iterations of the solver.
        history: A dictionary of `n_iter`, `objective`, `kkt` and `n_edges` for each check of
            all pairs.

    Example:
        >>> import concord_torch as ct
        >>> graph = ct.fit(ct.datasets.ar2(2000, 5).X, lam=0.1)
        >>> graph.n_nodes, graph.converged, graph.kkt < 1e-4
        (5, True, True)
    """

    lam: float | Tensor
    objective: float
    kkt: float
    duality_gap: float | None
    converged: bool
    n_iter: int
    history: list[dict[str, float]]

    def __repr__(self) -> str:
        lam = "matrix" if isinstance(self.lam, Tensor) else f"{self.lam:.4g}"
        state = "" if self.converged else ", converged=False"
        state += f", transform={self.transform!r}" if self.transform else ""
        size = f"{self.n_nodes} nodes, {self.n_edges} edges"
        return f"Graph({size}, lam={lam}, kkt={self.kkt:.1e}{state})"

    def save(self, path: PathLike) -> None:
        """Write the graph atomically, for `concord_torch.load`.

        Args:
            path: The file to write, by convention with the suffix `.npz`.

        Raises:
            OSError: If the file cannot be written. An existing one is then left as it was.
        """
        contents = contents_of(self)
        write_archive(path, "graph", FILE_VERSION if "variance" in contents else 1, contents)

    def __getstate__(self) -> State:
        return versioned(contents_of(self))

    def __setstate__(self, state: State) -> None:
        vars(self).update(vars(graph_from(current("Graph", state))))


def contents_of(graph: Graph) -> dict[str, Any]:
    return {name: getattr(graph, name) for name in (*METADATA, "lam")} | estimate_of(graph).arrays()


def graph_from(contents: Mapping[str, Any]) -> Graph:
    """Build a graph from the contents of its file, which docs/graphs.md specifies."""
    metadata = {name: contents[name] for name in (*METADATA, "lam")}
    return Graph(Estimate.from_arrays(contents), **metadata)


class Graphs(Sequence[Graph]):
    """The base of results that hold several graphs."""

    def __init__(self, graphs: list[Graph]) -> None:
        self._graphs = graphs

    @overload
    def __getitem__(self, index: int) -> Graph: ...
    @overload
    def __getitem__(self, index: slice) -> list[Graph]: ...
    def __getitem__(self, index: int | slice) -> Graph | list[Graph]:
        return self._graphs[index]

    def __len__(self) -> int:
        return len(self._graphs)
