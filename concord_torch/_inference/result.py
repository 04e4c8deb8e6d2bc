"""The result of ``infer``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor
from typing_extensions import Self

from .._base.runtime.diagnostics import Name
from .._base.runtime.names import public
from .._base.runtime.precision import solving
from . import stored
from .significance import Tester
from .tested import STATISTICS, TestedNetwork, shared_fields

FILE_VERSION = 2


@public()
class PairTest(NamedTuple):
    """The test of one pair, not adjusted for other tests.

    Attributes:
        estimate: The partial correlation.
        interval: Its 95% confidence interval.
        p_value: Of the hypothesis that it is 0, or no larger in size than `min_size`.
    """

    estimate: float
    interval: tuple[float, float]
    p_value: float


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Inference(TestedNetwork):
    """The edges that the data supports, with their sizes. It has the views of a `Graph`.

    It comes from `infer` and `load`. The constructor is private.

    Attributes:
        names: The name of each variable, or None if the columns had none.
        n_samples: The number of rows in the data.
        settings: The options that it was computed with, and under `"conditioning"` whether each
            pair was given `"all others"` or `"neighbours"`.
        loadings: Of shape (p, n_factors): each standardised variable's loading on each hidden
            factor, the strongest factor first.
    """

    loadings: Tensor
    _tester: Tester

    _kind, _file_version = "inference", FILE_VERSION

    @property
    def n_factors(self) -> int:
        """The number of hidden factors that the edges are given."""
        return self.loadings.shape[1]

    def test(self, a: Name, b: Name) -> PairTest:
        """Test any two variables, whether they are an edge or not.

        Args:
            a: A variable's name or column number.
            b: Another's.

        Returns:
            Their partial correlation with its interval and p-value. A pair that cannot be tested
            gets 0, (-1, 1) and 1.

        Raises:
            ValueError: If there is no such variable, or both are the same.
        """
        with solving(self.device):
            estimate, low, high, p_value = map(float, self._tester.test(*self._pair(a, b)))
        return PairTest(estimate, (low, high), p_value)

    def __repr__(self) -> str:
        edges = f"{self.n_edges:,} edge{'s' * (self.n_edges != 1)}{self._describe_false()}"
        return f"Inference({self.n_nodes:,} nodes, {edges}; {self._describe_settings()})"

    def _columns(self) -> dict[str, Tensor]:
        return super()._columns() | self._statistics

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {"loadings": self.loadings} | stored.of_tester(self._tester)

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        shared, scale = shared_fields(contents, STATISTICS), contents["scale"]
        loadings = contents.get("loadings", scale.new_zeros(len(scale), 0))  # version 1 has none
        return cls(*shared, loadings, stored.tester_from(contents))  # type: ignore[call-arg]


def inference_from(contents: Mapping[str, Any]) -> Inference:
    return Inference._from_contents(contents)  # noqa: SLF001
