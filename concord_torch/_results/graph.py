"""The result of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._runtime.diagnostics import Name
from .._runtime.extras import require
from .._sparse import Symmetric
from .._storage.atomic import PathLike
from . import graph_file

if TYPE_CHECKING:
    import networkx
    import pandas

MATRICES = ("partial_correlation", "precision", "omega")


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A sparse partial-correlation graph, on the device of the data that it was fitted to.

    Graphs come from ``fit``, ``path`` and ``load``. The constructor is private.
    """

    _omega: Symmetric
    _precision_diagonal: Tensor  # on the standardised scale
    _scale: Tensor  # what each column was divided by
    names: list[Name] | None
    lam: float | Tensor
    objective: float
    kkt: float
    duality_gap: float | None
    converged: bool
    n_iter: int
    history: list[dict[str, float]]
    n_samples: int | None
    settings: dict[str, Any]

    def __repr__(self) -> str:
        lam = "matrix" if isinstance(self.lam, Tensor) else f"{self.lam:.4g}"
        state = "" if self.converged else ", converged=False"
        size = f"{self.n_nodes} nodes, {self.n_edges} edges"
        return f"Graph({size}, lam={lam}, kkt={self.kkt:.1e}{state})"

    @property
    def n_nodes(self) -> int:
        return self._omega.pattern.nodes

    @property
    def n_edges(self) -> int:
        return len(self._omega.pattern)

    @property
    def device(self) -> torch.device:
        return self._omega.values.device

    @property
    def omega(self) -> Tensor:
        """The minimiser of the objective, on the standardised scale. It is not the precision."""
        return self._omega.pattern.coo(self._omega.values)

    @property
    def partial_correlation(self) -> Tensor:
        """Sparse and symmetric, with ones on the diagonal."""
        return self._omega.pattern.coo(self._correlations().values)

    @property
    def precision(self) -> Tensor:
        """The inverse covariance in the data's units. Use ``refit`` for a positive definite one."""
        pattern, correlations = self._correlations()
        root = self._precision_diagonal.to(self._scale.dtype).sqrt() / self._scale
        edges = -correlations[self.n_nodes :].detach() * root[pattern.first] * root[pattern.second]
        values = torch.cat([root.square(), edges])
        narrow = values.to(correlations.dtype)
        in_range = narrow.isfinite().all() and (narrow[: self.n_nodes] > 0).all()
        return pattern.coo(narrow if in_range else values)

    @property
    def edge_index(self) -> Tensor:
        """(2, 2 * n_edges): each edge in both directions, sorted, as PyG expects."""
        row, column, _ = self._omega.pattern.slots
        return torch.stack([row, column])[:, row != column]

    @property
    def edge_weight(self) -> Tensor:
        """The partial correlation of each column of ``edge_index``."""
        row, column, variable = self._omega.pattern.slots
        return self._correlations().values[variable[row != column]]

    @property
    def degree(self) -> Tensor:
        return self._omega.pattern.degrees()

    @property
    def components(self) -> Tensor:
        """A label for each node, counted from 0, that is shared within a connected component."""
        return self._omega.pattern.components()

    def hubs(self, k: int | None = 10) -> list[tuple[Name, int]]:
        """The ``k`` nodes with the most edges, as (name, degree)."""
        degree, nodes = (
            part[:k].tolist() for part in self.degree.sort(descending=True, stable=True)
        )
        return list(zip(self._named(nodes), degree))

    def strongest_edges(self, k: int | None = 10) -> list[tuple[Name, Name, float]]:
        """The ``k`` largest edges in size, as (source, target, partial correlation)."""
        return self._correlations().ranked_edges(self.names, k)

    def to(self, device: torch.device | str) -> Graph:
        return replace(
            self,
            _omega=self._omega.to(device),
            _precision_diagonal=self._precision_diagonal.to(device),
            _scale=self._scale.to(device),
            lam=self.lam.to(device) if isinstance(self.lam, Tensor) else self.lam,
        )

    def to_pandas(self) -> pandas.DataFrame:
        """A row for each edge, strongest first."""
        columns = ["source", "target", "partial_correlation"]
        return require("pandas", "pandas").DataFrame(self.strongest_edges(None), columns=columns)

    def to_scipy(self, matrix: str = "partial_correlation") -> scipy.sparse.csr_array:
        """One of "partial_correlation", "precision" and "omega"."""
        if matrix not in MATRICES:
            raise ValueError(f"unknown matrix={matrix!r}; use one of {MATRICES}")
        sparse = getattr(self, matrix).detach().cpu()
        ends = tuple(sparse.indices().numpy().astype(np.int32))
        return scipy.sparse.csr_array((sparse.values().numpy(), ends), shape=tuple(sparse.shape))

    def to_networkx(self) -> networkx.Graph:
        """Edges carry ``partial_correlation``, and its size as ``weight``."""
        graph = require("networkx", "networkx").Graph()
        graph.add_nodes_from(self._named(list(range(self.n_nodes))))
        if len(graph) < self.n_nodes:
            raise ValueError(
                "some columns share a name, which would merge their nodes; rename them"
            )
        for source, target, value in self.strongest_edges(None):
            graph.add_edge(source, target, partial_correlation=value, weight=abs(value))
        return graph

    def to_torch_sparse(self) -> Any:
        """A ``torch_sparse.SparseTensor`` of ``edge_index`` and ``edge_weight``."""
        return require("torch_sparse", "sparse").SparseTensor.from_edge_index(
            self.edge_index, self.edge_weight, (self.n_nodes, self.n_nodes), is_sorted=True
        )

    def save(self, path: PathLike) -> None:
        """Write the graph atomically, for ``concord_torch.load``."""
        graph_file.write(path, vars(self))

    def _correlations(self) -> Symmetric:
        pattern, root = self._omega.pattern, self._omega.diagonal.sqrt()
        edges = -self._omega.off_diagonal / (root[pattern.first] * root[pattern.second])
        return Symmetric(pattern, torch.cat([torch.ones_like(root), edges]))

    def _named(self, nodes: list[int]) -> list[Name]:
        return [node if self.names is None else self.names[node] for node in nodes]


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


def load(path: PathLike, device: torch.device | str = "cpu") -> Graph:
    """Read a graph written by ``Graph.save``. No code in the file is run."""
    return Graph(**graph_file.read(path)).to(device)
