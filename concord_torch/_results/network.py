"""Named, weighted edges: what every kind of result can show and export."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from typing_extensions import Self

from .._base.runtime.diagnostics import Name
from .._base.runtime.extras import import_optional
from .._base.runtime.precision import moved
from .._base.storage.atomic import PathLike
from .estimate import Estimate

if TYPE_CHECKING:
    import networkx
    import pandas
    import torch_sparse

MATRICES = ("partial_correlation", "precision", "omega")
UNITS = {
    None: "the data's own units",
    "rank": "normal scores of the ranks",
    "robust": "t scores of the ranks, with each row rescaled",
    "clr": "centred log-ratios",
}


@dataclass(frozen=True, eq=False, repr=False)
class Network(ABC):
    _estimate: Estimate
    names: list[Name] | None
    n_samples: int | None
    settings: dict[str, Any]

    @property
    def n_nodes(self) -> int:
        return self._estimate.pattern.nodes

    @property
    def n_edges(self) -> int:
        return len(self._estimate.pattern)

    @property
    def device(self) -> torch.device:
        return self._estimate.omega.values.device

    @property
    def transform(self) -> str | None:
        return self.settings.get("transform")

    @property
    def units(self) -> str:
        """What ``precision`` is the inverse covariance of."""
        return UNITS[self.transform]

    @property
    def omega(self) -> Tensor:
        """On the standardised scale. Of a fit it is the minimiser, and not the precision."""
        return self._estimate.omega.coo()

    @property
    def partial_correlation(self) -> Tensor:
        """Sparse and symmetric, with ones on the diagonal."""
        return self._estimate.correlations().coo()

    @property
    def precision(self) -> Tensor:
        """The inverse covariance, in ``units``. Use ``refit`` for a positive definite one."""
        return self._estimate.precision().coo()

    @property
    def edge_index(self) -> Tensor:
        """(2, 2 * n_edges): each edge in both directions, sorted, as PyG expects."""
        row, column, _ = self._estimate.pattern.slots
        return torch.stack([row, column])[:, row != column]

    @property
    def edge_weight(self) -> Tensor:
        """The partial correlation of each column of ``edge_index``."""
        return self._at_edge_index(self._estimate.correlations().off_diagonal)

    @property
    def degree(self) -> Tensor:
        return self._estimate.pattern.degrees()

    @property
    def components(self) -> Tensor:
        """A label for each node, counted from 0, that is shared within a connected component."""
        return self._estimate.pattern.components()

    def hubs(self, k: int | None = 10) -> list[tuple[Name, int]]:
        """The ``k`` nodes with the most edges, as (name, degree)."""
        degree, nodes = (
            part[:k].tolist() for part in self.degree.sort(descending=True, stable=True)
        )
        return list(zip(named(self, nodes), degree))

    def strongest_edges(self, k: int | None = 10) -> list[tuple[Name, Name, float]]:
        """The ``k`` largest edges in size, as (source, target, partial correlation)."""
        return self._estimate.correlations().ranked_edges(self.names, k)

    def to(self, device: torch.device | str) -> Self:
        parts: dict[str, Any] = {
            name: moved(part, device) if isinstance(part, Tensor) else part.to(device)
            for name, part in vars(self).items()
            if hasattr(part, "to")
        }
        return replace(self, **parts)

    def to_pandas(self) -> pandas.DataFrame:
        """A row for each edge, strongest first."""
        header, rows = edge_table(self)
        return import_optional("pandas", "pandas").DataFrame(rows, columns=header)

    def to_scipy(self, matrix: str = "partial_correlation") -> scipy.sparse.csr_array:
        """One of "partial_correlation", "precision" and "omega"."""
        if matrix not in MATRICES:
            raise ValueError(f"unknown matrix={matrix!r}; use one of {MATRICES}")
        sparse = getattr(self, matrix).detach().cpu()
        ends = tuple(sparse.indices().numpy().astype(np.int32))
        return scipy.sparse.csr_array((sparse.values().numpy(), ends), shape=tuple(sparse.shape))

    def to_networkx(self) -> networkx.Graph:
        """Edges carry the columns of ``to_pandas``, and their size as ``weight``."""
        graph = import_optional("networkx", "networkx").Graph()
        graph.add_nodes_from(named(self, range(self.n_nodes)))
        if len(graph) < self.n_nodes:
            raise ValueError(
                "some columns share a name, which would merge their nodes; rename them"
            )
        header, rows = edge_table(self)
        for source, target, *values in rows:
            graph.add_edge(source, target, **dict(zip(header[2:], values)), weight=abs(values[0]))
        return graph

    def to_torch_sparse(self) -> torch_sparse.SparseTensor:
        """A ``torch_sparse.SparseTensor`` of ``edge_index`` and ``edge_weight``."""
        return import_optional("torch_sparse", "sparse").SparseTensor.from_edge_index(
            self.edge_index, self.edge_weight, (self.n_nodes, self.n_nodes), is_sorted=True
        )

    @abstractmethod
    def save(self, path: PathLike) -> None:
        """Write it atomically, for ``concord_torch.load``."""

    def _columns(self) -> dict[str, Tensor]:
        """What is known of each edge, in the pattern's order."""
        return {"partial_correlation": self._estimate.correlations().off_diagonal}

    def _at_edge_index(self, by_edge: Tensor) -> Tensor:
        row, column, variable = self._estimate.pattern.slots
        return by_edge[variable[row != column] - self.n_nodes]


# The package's other layers read a result through these, which keeps them out of its public names.


def estimate_of(network: Network) -> Estimate:
    return network._estimate  # noqa: SLF001


def edge_columns(network: Network) -> dict[str, Tensor]:
    return network._columns()  # noqa: SLF001


def named(network: Network, nodes: Iterable[int]) -> list[Name]:
    return [node if network.names is None else network.names[node] for node in nodes]


def edge_table(network: Network, count: int | None = None) -> tuple[list[str], list[tuple]]:
    """The header, and a row for each of the strongest edges."""
    columns, pattern = edge_columns(network), estimate_of(network).pattern
    order = columns["partial_correlation"].abs().argsort(descending=True, stable=True)[:count]
    ends = (named(network, end[order].tolist()) for end in (pattern.first, pattern.second))
    values = (column[order].tolist() for column in columns.values())
    return ["source", "target", *columns], list(zip(*ends, *values))
