"""The result of ``infer``."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.runtime.diagnostics import Name
from .._base.runtime.names import public
from .._base.runtime.precision import solving
from .._base.storage.archive import write_archive
from .._base.storage.atomic import PathLike
from .._base.storage.pickling import State, current, versioned
from .._results.estimate import Estimate
from .._results.network import Network
from .significance import Tester

FILE_VERSION = 1
FACTS = ("names", "n_samples", "settings")
COLUMNS = ("ci_low", "ci_high", "p_value", "q_value")


@public()
class PairTest(NamedTuple):
    """A partial correlation, its 95% interval, and its p-value as a test on its own."""

    estimate: float
    interval: tuple[float, float]
    p_value: float


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Inference(Network):
    """The edges that the data supports, with their sizes. It has the views of a ``Graph``.

    It comes from ``infer`` and ``load``. The constructor is private.
    """

    _statistics: Tensor  # a row for each of COLUMNS
    _tester: Tester

    @property
    def fdr(self) -> float:
        return self.settings["fdr"]

    @property
    def expected_false(self) -> float:
        """About how many of the edges are false, at most."""
        return self.n_edges * float(self._statistics[3].max()) if self.n_edges else 0.0

    @property
    def edge_interval(self) -> Tensor:
        """(2 * n_edges, 2): the 95% interval of each ``edge_weight``."""
        return self._at_edge_index(self._statistics[:2].T)

    @property
    def edge_p_value(self) -> Tensor:
        return self._at_edge_index(self._statistics[2])

    @property
    def edge_q_value(self) -> Tensor:
        """The smallest ``fdr`` at which each column of ``edge_index`` is an edge."""
        return self._at_edge_index(self._statistics[3])

    def test(self, a: Name, b: Name) -> PairTest:
        """Any two variables, by name or by column number, whether they are an edge or not."""
        first, second = sorted((self._place(a), self._place(b)))
        if first == second:
            raise ValueError(f"{a!r} and {b!r} are the same variable; pass two different ones")
        with solving(self.device):
            tests = self._tester.test(*torch.tensor([[first], [second]], device=self.device))
        estimate, low, high, p_value = (float(part) for part in tests[:4])
        return PairTest(estimate, (low, high), p_value)

    def __repr__(self) -> str:
        false = self.expected_false
        expectation = f"about {false:,.0f}" if false >= 1 else "fewer than 1"
        edges = f"{self.n_edges:,} edge{'s' * (self.n_edges != 1)}"
        edges += f", of which {expectation} expected to be false" * bool(self.n_edges)
        how = f"transform={self.transform!r}"
        if self.settings["from_covariance"]:
            how = "untransformed, from a covariance"
        if count := self.settings["n_covariates"]:
            how += f", given {count} covariate{'s' * (count > 1)}"
        return f"Inference({self.n_nodes:,} nodes, {edges}; fdr={self.fdr:g}, {how})"

    def save(self, path: PathLike) -> None:
        """Write it atomically, for ``load``. So that ``test`` works, it may hold the data."""
        write_archive(path, "inference", FILE_VERSION, self._contents())

    def __getstate__(self) -> State:
        return versioned(self._contents())

    def __setstate__(self, state: State) -> None:
        vars(self).update(vars(inference_from(current("Inference", state))))

    def _contents(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in FACTS},
            **self._estimate.arrays(),
            **{name: row.clone() for name, row in zip(COLUMNS, self._statistics)},
            **self._tester.contents(),
        }

    def _columns(self) -> dict[str, Tensor]:
        return super()._columns() | dict(zip(COLUMNS, self._statistics))

    def _place(self, name: Name) -> int:
        places = [k for k, own in enumerate(self.names or ()) if own == name]
        if len(places) > 1:
            raise ValueError(f"{len(places)} columns are named {name!r}; pass a column number")
        if places:
            return places[0]
        number = name.item() if isinstance(name, Tensor) else name
        has_numbers_as_names = any(isinstance(own, int) for own in self.names or ())
        is_number = isinstance(number, numbers.Integral) and not has_numbers_as_names
        if not (is_number and 0 <= int(number) < self.n_nodes):
            names = "one of its names, or " if self.names else ""
            raise ValueError(
                f"there is no variable {name!r}; pass {names}a number from 0 to {self.n_nodes - 1}"
            )
        return int(number)


def inference_from(contents: Mapping[str, Any]) -> Inference:
    """From the facts and arrays of its file, which docs/inference.md specifies."""
    estimate, statistics = Estimate.from_arrays(contents), [contents[name] for name in COLUMNS]
    tester = Tester.from_contents(contents)
    shapes = [row.shape == (len(estimate.pattern),) for row in statistics]
    if not all(shapes) or tester.least_p.shape != (estimate.pattern.nodes,):
        raise ValueError("its arrays have the wrong shapes")
    names, n_samples, settings = (contents[name] for name in FACTS)
    return Inference(estimate, names, n_samples, settings, torch.stack(statistics), tester)
