"""What the results of ``infer`` and ``compare`` share: edges with intervals and p-values."""

from __future__ import annotations

import numbers
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

from .._base.runtime.diagnostics import Name
from .._base.storage.archive import write_archive
from .._base.storage.atomic import PathLike
from .._base.storage.pickling import State, current, versioned
from .._results.estimate import Estimate
from .._results.network import Network
from . import stored

FACTS = ("names", "n_samples", "settings")
STATISTICS = ("ci_low", "ci_high", "p_value", "q_value")


@dataclass(frozen=True, eq=False, repr=False)
class TestedNetwork(Network):
    """Edges that passed at a false-discovery rate."""

    _statistics: dict[str, Tensor]  # further columns of the edge table

    _kind: ClassVar[str]  # these two mark its file
    _file_version: ClassVar[int]

    @property
    def fdr(self) -> float:
        """The false-discovery rate that was asked for."""
        return self.settings["fdr"]

    @property
    def expected_false(self) -> float:
        """About how many of the edges are false, at most."""
        return self.n_edges * float(self._statistics["q_value"].max()) if self.n_edges else 0.0

    @property
    def edge_interval(self) -> Tensor:
        """The 95% interval of each `edge_weight`, of shape (2 * n_edges, 2)."""
        ends = self._statistics["ci_low"], self._statistics["ci_high"]
        return self._at_edge_index(torch.stack(ends, dim=1))

    @property
    def edge_p_value(self) -> Tensor:
        """The p-value of each column of `edge_index`."""
        return self._at_edge_index(self._statistics["p_value"])

    @property
    def edge_q_value(self) -> Tensor:
        """The smallest `fdr` at which each column of `edge_index` is an edge."""
        return self._at_edge_index(self._statistics["q_value"])

    def to(self, device: torch.device | str) -> Self:
        """Move the result to a device.

        Args:
            device: The device to move to.

        Returns:
            A result of the same class, on that device.
        """
        return self._from_contents(stored.on_device(self._contents(), device))

    def save(self, path: PathLike) -> None:
        """Write the result atomically, for `concord_torch.load`.

        So that `test` works afterwards, the file may hold the transformed data.

        Args:
            path: The file to write, by convention ending in `.npz`.
        """
        write_archive(path, self._kind, self._file_version, self._contents())

    def __getstate__(self) -> State:
        return versioned({**self._contents(), "version": self._file_version})

    def __setstate__(self, state: State) -> None:
        name = type(self).__name__
        if state.get("version", 1) > self._file_version:
            raise ValueError(f"this {name} is from a newer concord_torch; upgrade concord_torch")
        vars(self).update(vars(self._from_contents(current(name, state))))

    def _contents(self) -> dict[str, Any]:
        facts = {name: getattr(self, name) for name in FACTS}
        return facts | self._estimate.arrays() | self._statistics

    @classmethod
    @abstractmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self: ...

    def _pair(self, a: Name, b: Name) -> Tensor:
        """A (2, 1) tensor of the two indices, the smaller first."""
        first, second = sorted((self._index(a), self._index(b)))
        if first == second:
            raise ValueError(f"{a!r} and {b!r} are the same variable; pass two different ones")
        return torch.tensor([[first], [second]], device=self.device)

    def _index(self, name: Name) -> int:
        indices = [k for k, own in enumerate(self.names or ()) if own == name]
        if len(indices) > 1:
            raise ValueError(f"{len(indices)} columns are named {name!r}; pass a column number")
        if indices:
            return indices[0]
        number = name.item() if isinstance(name, Tensor) else name
        has_numbers_as_names = any(isinstance(own, int) for own in self.names or ())
        is_number = isinstance(number, numbers.Integral) and not has_numbers_as_names
        if not (is_number and 0 <= int(number) < self.n_nodes):
            names = "one of its names, or " if self.names else ""
            raise ValueError(
                f"there is no variable {name!r}; pass {names}a number from 0 to {self.n_nodes - 1}"
            )
        return int(number)

    def _describe_false(self) -> str:
        false = self.expected_false
        expectation = f"about {false:,.0f}" if false >= 1 else "fewer than 1"
        return f", of which {expectation} expected to be false" if self.n_edges else ""

    def _describe_settings(self) -> str:
        own = self.settings
        parts = [f"fdr={self.fdr:g}", f"transform={self.transform!r}"]
        if own["from_covariance"]:
            parts[1] = "untransformed, from a covariance"
        if own.get("min_size"):
            parts.append(f"min_size={own['min_size']:g}")
        if own.get("series"):
            parts.append("series=True")
        if count := own.get("n_clusters"):
            parts.append(f"{count:,} clusters")
        given = [
            f"{count} {name}{'s' * (count > 1)}"
            for name in ("covariate", "factor", "constraint")
            if (count := own.get(f"n_{name}s"))
        ]
        return ", ".join(parts + [f"given {' and '.join(given)}"] * bool(given))


def shared_fields(contents: Mapping[str, Any], columns: tuple[str, ...]) -> tuple[Any, ...]:
    """The fields of a ``TestedNetwork``, from the contents of its file."""
    estimate = Estimate.from_arrays(contents)
    statistics = {name: contents[name] for name in columns}
    names, n_samples, settings = (contents[name] for name in FACTS)
    return estimate, names, n_samples, settings, statistics
