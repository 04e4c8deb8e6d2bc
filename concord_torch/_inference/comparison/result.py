"""The result of ``compare``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from ..._base.runtime.diagnostics import Name
from ..._base.runtime.names import public
from ..._base.runtime.precision import solving
from ..tested import STATISTICS, TestedNetwork, shared_fields
from .testers import CHANGES, DifferenceTester

FILE_VERSION = 1
COLUMNS = ("first", "second", "difference", *STATISTICS, "change")


@public()
class PairDifference(NamedTuple):
    """The test of one pair's change, not adjusted for other tests.

    Attributes:
        first: The partial correlation in the first table.
        second: That in the second.
        difference: `second - first`.
        interval: The difference's 95% confidence interval.
        p_value: Of the hypothesis that it is 0, or no larger in size than `min_size`.
    """

    first: float
    second: float
    difference: float
    interval: tuple[float, float]
    p_value: float


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Comparison(TestedNetwork):
    """The pairs whose partial correlation differs between two tables.

    It has the views, pictures and exports of a `Graph`. Its edges are the pairs that changed, and
    their weight is the difference: the second table's value less the first's. It comes from
    `compare` and `load`. The constructor is private.

    Attributes:
        names: The name of each variable, or None if the columns had none.
        n_samples: The number of rows in both tables together, or of pairs of rows.
        settings: The options that it was computed with, and under `"sample_sizes"` the rows of
            each table.
        p_value: Of the hypothesis that no partial correlation differs, or none by over `min_size`.
    """

    p_value: float
    _tester: DifferenceTester

    _kind, _file_version = "comparison", FILE_VERSION
    _weight_column = "difference"
    _categories = {"change": CHANGES}

    @property
    def edge_values(self) -> Tensor:
        """Each column of `edge_index` in the first and the second table: (2 * n_edges, 2)."""
        both = self._statistics["first"], self._statistics["second"]
        return self._at_edge_index(torch.stack(both, dim=1))

    @property
    def precision(self) -> Tensor:
        """A difference of two graphs has none, so this raises an `AttributeError`."""
        raise AttributeError("a comparison has no precision matrix; call infer on either table")

    @property
    def omega(self) -> Tensor:
        """A difference of two graphs has none, so this raises an `AttributeError`."""
        raise AttributeError("a comparison has no omega; call infer on either table")

    @property
    def partial_correlation(self) -> Tensor:
        """The second table's less the first's, at the pairs that differ: sparse and symmetric."""
        pattern, values = self._estimate.correlations()
        return pattern.coo(torch.cat([0 * values[: pattern.nodes], values[pattern.nodes :]]))

    def test(self, a: Name, b: Name) -> PairDifference:
        """Test whether any one pair differs, be it an edge or not.

        Args:
            a: A variable's name or column number.
            b: Another's.

        Returns:
            Both partial correlations, and their difference with its interval and p-value. A pair
            that cannot be tested, as with a constant column, gets zeros, the interval (-2, 2) and a
            p-value of 1.

        Raises:
            ValueError: If there is no such variable, or both are the same.
        """
        with solving(self.device):
            *values, low, high, p_value = map(float, self._tester.test(*self._pair(a, b))[:6])
        return PairDifference(values[0], values[1], values[2], (low, high), p_value)

    def __repr__(self) -> str:
        how = self._describe_settings() + ", paired" * self.settings["paired"]
        return f"Comparison({self.n_nodes:,} nodes: {describe(self)}; {how})"

    def _columns(self) -> dict[str, Tensor]:
        return self._statistics

    def _predictability(self) -> None:
        return None

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {"overall_p_value": self.p_value} | self._tester.contents()

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        shared = shared_fields(contents, COLUMNS)
        if not ((contents["change"] >= 0) & (contents["change"] < len(CHANGES))).all():
            raise ValueError("it has an unknown kind of change")
        tester = DifferenceTester.from_contents(contents)
        return cls(*shared, float(contents["overall_p_value"]), tester)  # type: ignore[call-arg]


def describe(comparison: Comparison) -> str:
    """What was found, in plain words."""
    p_value = "p < 1e-300" if comparison.p_value < 1e-300 else f"p = {comparison.p_value:.2g}"
    if not (count := comparison.n_edges):
        return f"no pair is shown to differ ({p_value} for any difference)"
    codes = comparison._statistics["change"]  # noqa: SLF001
    counts = zip(codes.bincount(minlength=len(CHANGES)).tolist(), CHANGES)
    kinds = ", ".join(f"{number:,} {kind}" for number, kind in counts if number)
    pairs = f"{count:,} pair{'s differ' if count > 1 else ' differs'} ({kinds})"
    return f"the graphs differ ({p_value}). {pairs}{comparison._describe_false()}"  # noqa: SLF001


def comparison_from(contents: Mapping[str, Any]) -> Comparison:
    return Comparison._from_contents(contents)  # noqa: SLF001
