"""The base class of the results: named, weighted edges, with their views and exports."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from typing_extensions import Self

from .._base.runtime.diagnostics import Name, warn
from .._base.runtime.extras import import_optional
from .._base.runtime.precision import moved
from .._base.runtime.spelling import option
from .._base.sparse import Symmetric
from .._base.storage.atomic import PathLike
from .centrality import centralities
from .estimate import Estimate
from .groups import Groups, Labels, read_groups, totals_between
from .modules import find_modules
from .overlap import edge_overlap
from .predictability import predictability

if TYPE_CHECKING:
    import networkx
    import pandas
    import torch_sparse

MATRICES = ("partial_correlation", "precision", "omega")
UNITS = {
    None: "the data's own units",
    "rank": "normal scores of the ranks",
    "robust": "t scores of the ranks, with each row rescaled",
    "ordinal": "the standard normal variables behind the levels",
    "clr": "centred log-ratios",
}


@dataclass(frozen=True, eq=False, repr=False)
class Network(ABC):
    """What the results of `fit` and `infer` have in common.

    Attributes:
        names: The name of each variable, or None if the columns had none.
        n_samples: The number of rows in the data, or None if it is unknown.
        settings: The options that the result was computed with.
    """

    _estimate: Estimate
    names: list[Name] | None
    n_samples: int | None
    settings: dict[str, Any]

    # The column of `_columns()` that holds the edges' weights.
    _weight_column: ClassVar[str] = "partial_correlation"
    # The columns of `_columns()` that hold integer codes, with the text of each code.
    _categories: ClassVar[dict[str, tuple[str, ...]]] = {}

    @property
    def n_nodes(self) -> int:
        """The number of variables."""
        return self._estimate.pattern.nodes

    @property
    def n_edges(self) -> int:
        """The number of edges, each counted once."""
        return len(self._estimate.pattern)

    @property
    def device(self) -> torch.device:
        """The device that holds the tensors."""
        return self._estimate.omega.values.device

    @property
    def transform(self) -> str | None:
        """The transform that was applied to the data, if any."""
        return self.settings.get("transform")

    @property
    def units(self) -> str:
        """The units of `precision`, in words."""
        return UNITS[self.transform]

    @property
    def omega(self) -> Tensor:
        """The sparse matrix Ω, on the standardised scale. A fit's Ω is not its precision."""
        return self._estimate.omega.coo()

    @property
    def partial_correlation(self) -> Tensor:
        """The sparse, symmetric matrix of partial correlations, with ones on the diagonal."""
        return self._estimate.correlations().coo()

    @property
    def precision(self) -> Tensor:
        """The sparse inverse covariance, in `units`. Use `refit` for a positive definite one."""
        return self._estimate.precision().coo()

    @property
    def edge_index(self) -> Tensor:
        """Each edge in both directions, sorted, with shape (2, 2 * n_edges), as PyG expects."""
        row, column, _ = self._estimate.pattern.slots
        return torch.stack([row, column])[:, row != column]

    @property
    def edge_weight(self) -> Tensor:
        """The partial correlation of each column of `edge_index`, or for `compare` its change.

        Negative weights can make PyG's `GCNConv` and `ChebConv` return NaN, so give those
        `edge_weight.abs().float()`.
        """
        return self._at_edge_index(edge_weights(self))

    @property
    def degree(self) -> Tensor:
        """The number of edges at each node."""
        return self._estimate.pattern.degrees()

    @property
    def components(self) -> Tensor:
        """The connected component of each node, numbered from 0."""
        return self._estimate.pattern.components()

    def hubs(self, k: int | None = 10) -> list[tuple[Name, int]]:
        """List the nodes with the most edges.

        Args:
            k: How many to list. None lists all.

        Returns:
            Pairs of (name, degree), highest degree first.
        """
        degree, nodes = (
            part[:k].tolist() for part in self.degree.sort(descending=True, stable=True)
        )
        return list(zip(named(self, nodes), degree))

    def strongest_edges(self, k: int | None = 10) -> list[tuple[Name, Name, float]]:
        """List the edges with the largest absolute weights.

        Args:
            k: How many to list. None lists all.

        Returns:
            Triples of (source, target, weight), strongest first.
        """
        weights = edge_weights(self)
        values = torch.cat([weights.new_zeros(self.n_nodes), weights])
        return Symmetric(self._estimate.pattern, values).ranked_edges(self.names, k)

    def modules(self, resolution: float = 1.0, seed: int = 0) -> Tensor:
        """Find groups of nodes that are joined more strongly to each other than to the rest.

        This maximises the modularity of the absolute weights, so a negative edge joins its ends
        as a positive one does. It uses Leiden if the `modules` extra is installed, and otherwise
        NetworkX's Louvain, which is slower and can give other modules.

        Args:
            resolution: Higher values give more and smaller modules.
            seed: The same graph, seed and library give the same labels.

        Returns:
            The module of each node, numbered from 0 with the largest first. A module is
            connected, so a node without edges is a module of its own.

        Raises:
            TypeError: If `resolution` is not a number, or `seed` is not an integer.
            ValueError: If `resolution` is not positive, or `seed` is negative.

        Example:
            >>> import concord_torch as ct
            >>> X = ct.datasets.ar2(2000, 4).X
            >>> two_sets = torch.cat([X[:1000, :3], X[1000:]], dim=1)
            >>> ct.fit(two_sets, 0.2).modules()
            tensor([1, 1, 1, 0, 0, 0, 0])
        """
        labels = find_modules(self.n_nodes, *edge_arrays(self), resolution, seed)
        return torch.as_tensor(labels, dtype=torch.int64, device=self.device)

    def nodes(self, labels: Labels | None = None) -> pandas.DataFrame:
        """Tabulate how central each node is. This needs the `pandas` extra.

        | Column | Meaning |
        | --- | --- |
        | `degree` | The number of its edges |
        | `strength` | The sum of their absolute weights |
        | `expected_influence` | The sum of their signed weights |
        | `bridge_strength` | The strength of its edges to other modules |
        | `predictability` | Its R² given the others. A penalty lowers it. Not for `compare` |
        | `module` | Its module, or its label if `labels` is given |

        Args:
            labels: The groups to use in place of `modules()`: a label for each node, or a dict or
                Series from names to labels.

        Returns:
            A row for each node, in the order of the data's columns and indexed by name.

        Raises:
            TypeError: If `labels` is not a sequence or a mapping.
            ValueError: If `labels` does not match the nodes.

        Example:
            >>> import concord_torch as ct
            >>> table = ct.fit(ct.datasets.ar2(2000, 5).X, 0.2).nodes()
            >>> int(table.strength.idxmax())
            2
        """
        pandas = import_optional("pandas", "pandas")
        index = pandas.Index(named(self, range(self.n_nodes)), name="node")
        return pandas.DataFrame(_node_columns(self, labels), index)

    def between(
        self, labels: Labels | None = None, total: str = "strength", *, per_pair: bool = False
    ) -> pandas.DataFrame:
        """Total the edges within and between groups of nodes. This needs the `pandas` extra.

        `concord_torch.plot.between` draws the same matrix.

        Args:
            labels: A label for each node, or a dict or Series from names to labels. By default
                the groups are the `modules()`.
            total: `"strength"` sums the absolute weights, `"signed"` sums the weights, and
                `"count"` counts the edges.
            per_pair: Whether to divide each total by its number of pairs of nodes, so that
                groups of different sizes compare.

        Returns:
            A symmetric matrix with a row and a column for each label, sorted. The diagonal
            counts each edge within a group once.

        Raises:
            TypeError: If `labels` is not a sequence or a mapping.
            ValueError: If `labels` does not match the nodes, or `total` is unknown.

        Example:
            >>> import concord_torch as ct
            >>> result = ct.infer(ct.datasets.ar2(2000, 5).X, fdr=0.01)
            >>> result.between(["a", "a", "a", "b", "b"], "count")
               a  b
            a  3  3
            b  3  1
        """
        pandas, groups = import_optional("pandas", "pandas"), groups_of(self, labels)
        matrix = totals_between(groups, *edge_arrays(self), total, per_pair)
        return pandas.DataFrame(matrix, pandas.Index(groups.labels), pandas.Index(groups.labels))

    def summary(self) -> dict[str, float]:
        """Describe the graph by a few numbers, the same that `GraphLogger` logs.

        Returns:
            `edges`, `density` (the share of all pairs that are edges), `max_degree` and
            `components`. A fit with one `lam` for all pairs also has `lam`.

        Example:
            >>> import concord_torch as ct
            >>> ct.fit(ct.datasets.ar2(2000, 5).X, 0.2).summary()
            {'edges': 8.0, 'density': 0.8, 'max_degree': 4.0, 'components': 1.0, 'lam': 0.2}
        """
        p, lam = self.n_nodes, getattr(self, "lam", None)
        numbers = {
            "edges": float(self.n_edges),
            "density": self.n_edges / max(p * (p - 1) / 2, 1),
            "max_degree": float(self.degree.max()),
            "components": float(self.components.max()) + 1,
        }
        return numbers if lam is None or isinstance(lam, Tensor) else {**numbers, "lam": lam}

    def overlap(self, other: Network) -> float:
        """Measure how many edges two graphs share, whatever their signs and sizes.

        Nodes are matched by name if both graphs have names, and otherwise by position. Variables
        that only one graph has are left out, with a warning.

        Args:
            other: Another result.

        Returns:
            The Jaccard index: the edges in both graphs, as a share of those in either. It is 1 if
            neither has an edge.

        Raises:
            TypeError: If `other` is not a result.
            ValueError: If the nodes cannot be matched.

        Example:
            >>> import concord_torch as ct
            >>> X = ct.datasets.ar2(2000, 5).X
            >>> ct.fit(X, n_edges=4).overlap(ct.fit(X, n_edges=8))
            0.5
        """
        if not isinstance(other, Network):
            raise TypeError(
                f"overlap takes one result of fit, infer or load, not a {type(other).__name__}"
            )
        return edge_overlap(
            self._estimate.pattern, self.names, estimate_of(other).pattern, other.names
        )

    def to(self, device: torch.device | str) -> Self:
        """Move the result to a device.

        Args:
            device: The device to move to.

        Returns:
            A result of the same class, on that device.
        """
        parts: dict[str, Any] = {
            name: moved(part, device) if isinstance(part, Tensor) else part.to(device)
            for name, part in vars(self).items()
            if hasattr(part, "to")
        }
        return replace(self, **parts)

    def to_pandas(self) -> pandas.DataFrame:
        """Export the edges as a table. This needs the `pandas` extra.

        Returns:
            A row for each edge, strongest first, with its `source`, `target` and values.
        """
        header, rows = edge_table(self)
        return import_optional("pandas", "pandas").DataFrame(rows, columns=header)

    def to_scipy(self, matrix: str = "partial_correlation") -> scipy.sparse.csr_array:
        """Export one of the matrices to SciPy.

        Args:
            matrix: `"partial_correlation"`, `"precision"` or `"omega"`.

        Returns:
            The symmetric matrix, with its diagonal.

        Raises:
            ValueError: If `matrix` is none of these.
        """
        if matrix not in MATRICES:
            raise ValueError(f"unknown matrix={matrix!r}; use one of {MATRICES}")
        sparse = getattr(self, matrix).detach().cpu()
        ends = tuple(sparse.indices().numpy().astype(np.int32))
        return scipy.sparse.csr_array((sparse.values().numpy(), ends), shape=tuple(sparse.shape))

    def to_networkx(self) -> networkx.Graph:
        """Export the graph to NetworkX. This needs the `networkx` extra.

        Returns:
            A graph whose edges carry the columns of `to_pandas`, and their absolute weight as
            `weight`.

        Raises:
            ValueError: If two variables have the same name.
        """
        graph = import_optional("networkx", "networkx").Graph()
        graph.add_nodes_from(named(self, range(self.n_nodes)))
        if len(graph) < self.n_nodes:
            raise ValueError(
                "some columns share a name, which would merge their nodes; rename them"
            )
        header, rows = edge_table(self)
        for source, target, *values in rows:
            columns = dict(zip(header[2:], values))
            graph.add_edge(source, target, **columns, weight=abs(columns[self._weight_column]))
        return graph

    def to_torch_sparse(self) -> torch_sparse.SparseTensor:
        """Export the edges to torch-sparse. This needs the `sparse` extra.

        Returns:
            The adjacency matrix made of `edge_index` and `edge_weight`.
        """
        return import_optional("torch_sparse", "sparse").SparseTensor.from_edge_index(
            self.edge_index, self.edge_weight, (self.n_nodes, self.n_nodes), is_sorted=True
        )

    @abstractmethod
    def save(self, path: PathLike) -> None:
        """Write the result atomically, for `concord_torch.load`.

        Args:
            path: The file to write.
        """

    def _columns(self) -> dict[str, Tensor]:
        """The columns of the edge table, with the edges in the pattern's order."""
        return {"partial_correlation": self._estimate.correlations().off_diagonal}

    def _predictability(self) -> Tensor | None:
        """Each node's R² given the others, or None if this result has none."""
        return predictability(self._estimate, self.settings)

    def _at_edge_index(self, by_edge: Tensor) -> Tensor:
        row, column, variable = self._estimate.pattern.slots
        return by_edge[variable[row != column] - self.n_nodes]


# The package's other layers use these functions, so that a result needs no more public methods.


def estimate_of(network: Network) -> Estimate:
    return network._estimate  # noqa: SLF001


def edge_columns(network: Network) -> dict[str, Tensor]:
    return network._columns()  # noqa: SLF001


def weight_column(network: Network) -> str:
    return network._weight_column  # noqa: SLF001


def edge_weights(network: Network) -> Tensor:
    """The weight of each edge, in the pattern's order."""
    return edge_columns(network)[weight_column(network)]


def edge_arrays(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """The (2, n_edges) ends and the float64 weights, with each edge once."""
    ends, weights = estimate_of(network).pattern.pairs(), edge_weights(network).detach()
    return ends.cpu().numpy(), weights.cpu().double().numpy()


def edge_categories(network: Network) -> dict[str, tuple[str, ...]]:
    return network._categories  # noqa: SLF001


def node_measures(network: Network, groups: Groups) -> dict[str, np.ndarray]:
    """The numeric columns of `nodes()`."""
    measures = centralities(*edge_arrays(network), groups.group_of)
    explained = network._predictability()  # noqa: SLF001
    return (
        measures if explained is None else {**measures, "predictability": explained.cpu().numpy()}
    )


def groups_of(
    network: Network, labels: Labels | None, argument: str = "labels", is_lenient: bool = False
) -> Groups:
    """The groups that `labels` gives, or else the modules."""
    are_modules = labels is None or (isinstance(labels, str) and labels in ("module", "modules"))
    given = network.modules() if are_modules else labels
    return read_groups(given, network.n_nodes, network.names, argument, is_lenient)


def named(network: Network, nodes: Iterable[int]) -> list[Name]:
    return [node if network.names is None else network.names[node] for node in nodes]


def edge_table(network: Network, count: int | None = None) -> tuple[list[str], list[tuple]]:
    """The header, and a row for each of the strongest edges."""
    columns, pattern = edge_columns(network), estimate_of(network).pattern
    order = columns[weight_column(network)].abs().argsort(descending=True, stable=True)[:count]
    ends = (named(network, end[order].tolist()) for end in (pattern.first, pattern.second))
    values = {name: column[order].tolist() for name, column in columns.items()}
    for name, texts in edge_categories(network).items():
        values[name] = [texts[int(code)] for code in values[name]]
    return ["source", "target", *columns], list(zip(*ends, *values.values()))


def node_table(network: Network) -> tuple[list[str], list[tuple]]:
    """The header and the rows of `nodes()`, with the names first. It does not need pandas."""
    columns, names = _node_columns(network, None), named(network, range(network.n_nodes))
    return ["node", *columns], list(zip(names, *columns.values()))


def _node_columns(network: Network, labels: Labels | None) -> dict[str, list[Any]]:
    groups = groups_of(network, labels)
    columns = {name: array.tolist() for name, array in node_measures(network, groups).items()}
    if "predictability" not in columns and not network.settings.get("standardize", True):
        warn(
            "predictability is left out: it needs the columns' variances, which this fit with "
            f"{option('standardize', False)} does not hold. Fit it again with this release."
        )
    return {**columns, "module": [groups.labels[group] for group in groups.group_of]}
