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

FILE_VERSION = 1
FACTS = (
    *("names", "objective", "kkt", "duality_gap", "converged"),
    *("n_iter", "history", "n_samples", "settings"),
)


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Graph(Network):
    """A sparse partial-correlation graph, on the device of the data that it was fitted to.

    Graphs come from ``fit``, ``path`` and ``load``. The constructor is private.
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
        """Write the graph atomically, for ``concord_torch.load``."""
        write_archive(path, "graph", FILE_VERSION, contents_of(self))

    def __getstate__(self) -> State:
        return versioned(contents_of(self))

    def __setstate__(self, state: State) -> None:
        vars(self).update(vars(graph_from(current("Graph", state))))


def contents_of(graph: Graph) -> dict[str, Any]:
    return {name: getattr(graph, name) for name in (*FACTS, "lam")} | estimate_of(graph).arrays()


def graph_from(contents: Mapping[str, Any]) -> Graph:
    """From the facts and arrays of its file, which docs/graphs.md specifies."""
    facts = {name: contents[name] for name in (*FACTS, "lam")}
    return Graph(Estimate.from_arrays(contents), **facts)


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
