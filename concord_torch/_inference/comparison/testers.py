"""Tests the difference of any pair, in either way of conditioning."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import stored
from ..conditioning import PAIRS_AT_A_TIME, Neighbourhoods
from ..distributions import beyond, quantile_95, upper_tail
from ..variance import fisher_z
from .differences import Differences, differences, measure

CHANGES = ("gained", "lost", "reversed", "stronger", "weaker")
PRESENT = 2.576  # standard errors from 0, from which a value counts as an edge of its own table
SCREEN_MARGIN = 0.8  # the screen is not the test, so it lets more through
STORED_FIELDS = ("least_p", "rank_noise", "largest", "min_size")


class Tests(NamedTuple):
    first: Tensor
    second: Tensor
    difference: Tensor
    ci_low: Tensor
    ci_high: Tensor
    p_value: Tensor
    pooled_statistic: Tensor
    change: Tensor


@dataclass(frozen=True, eq=False)
class BothGivenNeighbours:
    """Both tables are conditioned on the same neighbours."""

    first: Neighbourhoods
    second: Neighbourhoods
    is_paired: bool
    # A pair's difference of residual correlations, times both factors, is about a z-score or more.
    screen_factors: Tensor

    def differences(self, one: Tensor, other: Tensor) -> Differences:
        variances, parts = (self.first.variance, self.second.variance), []
        for ends in zip(one.split(PAIRS_AT_A_TIME), other.split(PAIRS_AT_A_TIME)):
            estimates = self.first.estimates(*ends), self.second.estimates(*ends)
            parts.append(torch.stack(differences(measure(estimates, variances, self.is_paired))))
        return Differences(*torch.cat(parts, dim=1))

    def screen_p_values(self, one: Tensor, other: Tensor) -> Tensor:
        """A floor on each p-value, so that a pair that the screen leaves out can never pass."""
        is_screened = ~self.first.are_neighbours(one, other)
        ends = one[is_screened], other[is_screened]
        change = self.second.residual_correlations(*ends) - self.first.residual_correlations(*ends)
        z = change.abs() * self.screen_factors[ends[0]] * self.screen_factors[ends[1]]
        floors = torch.special.erfc(z.cpu().double() / (SCREEN_MARGIN * 2**0.5))
        return floors.new_zeros(len(one)).masked_scatter_(is_screened.cpu(), floors)


@dataclass(frozen=True, eq=False)
class DifferenceTester:
    source: Differences | BothGivenNeighbours  # the first holds all pairs, as (p, p) matrices
    least_p: Tensor  # by variable; it is 1 for one that is constant in either table
    rank_noise: (
        Tensor  # by variable: how far ranking may move a difference, per unit of correlation
    )
    largest: float  # in a few samples, ranks can agree perfectly by chance
    min_size: float

    def test(self, one: Tensor, other: Tensor) -> Tests:
        least_p = torch.maximum(self.least_p[one], self.least_p[other]).cpu().double()
        is_constant = (least_p >= 1).to(one.device)
        if isinstance(self.source, Differences):
            found = Differences(*(part[one, other] for part in self.source))
        else:
            found = self.source.differences(one, other)
            least_p = torch.maximum(least_p, self.source.screen_p_values(one, other))
        first, second = (
            own.clamp(-self.largest, self.largest).masked_fill(is_constant, 0) for own in found[:2]
        )
        variance = found.variance.masked_fill(is_constant, torch.inf)
        found = found._replace(first=first, second=second, variance=variance)
        size = torch.maximum(found.first.abs(), found.second.abs())
        noise = (self.rank_noise[one] + self.rank_noise[other]) / 2 * size
        found = found._replace(variance=found.variance + noise.square())
        tests = self._tests(Differences(*(part.cpu().double() for part in found)), least_p)
        return Tests(*(part.to(found.first) for part in tests))

    def _tests(self, found: Differences, least_p: Tensor) -> Tests:
        z, difference = found.z, found.second - found.first
        slope = torch.where(z.abs() > 1e-6, difference / z, 1 - found.first.square())
        error = (found.variance.sqrt() * slope).nan_to_num(torch.inf, torch.inf).clamp(min=1e-15)
        if self.min_size:
            p_value = beyond(difference.abs(), self.min_size, 1 / error, found.dof)
        else:
            p_value = 2 * upper_tail(difference.abs() / error, found.dof)
        width = quantile_95(found.dof.floor()) * error
        low, high = (difference - width).clamp(min=-2), (difference + width).clamp(max=2)
        p_value = torch.maximum(p_value, least_p)
        others = found.pooled_statistic(), _changes(found)
        return Tests(found.first, found.second, difference, low, high, p_value, *others)

    def contents(self) -> dict[str, Any]:
        own: dict[str, Any] = {name: getattr(self, name) for name in STORED_FIELDS}
        if isinstance(self.source, Differences):
            return own | {f"all.{k}": v.contiguous() for k, v in self.source._asdict().items()}
        for name in ("first", "second"):
            parts = stored.of_conditioning(getattr(self.source, name))
            own |= {f"{name}.{key}": value for key, value in parts.items()}
        return own | {"paired": self.source.is_paired, "screen_factors": self.source.screen_factors}

    @classmethod
    def from_contents(cls, contents: Mapping[str, Any]) -> DifferenceTester:
        def part(prefix: str) -> dict[str, Any]:
            return {k.removeprefix(prefix): v for k, v in contents.items() if k.startswith(prefix)}

        source: Differences | BothGivenNeighbours
        if "screen_factors" in contents:
            first, second = (stored.conditioning_from(part(k)) for k in ("first.", "second."))
            assert isinstance(first, Neighbourhoods) and isinstance(second, Neighbourhoods)
            source = BothGivenNeighbours(
                first, second, contents["paired"], contents["screen_factors"]
            )
        else:
            source = Differences(**part("all."))
        return cls(source, *(contents[name] for name in STORED_FIELDS))


def _changes(found: Differences) -> Tensor:
    """The index in ``CHANGES`` of each pair."""
    before = fisher_z(found.first).abs() > PRESENT * found.first_variance.sqrt()
    after = fisher_z(found.second).abs() > PRESENT * found.second_variance.sqrt()
    is_smaller = (found.second.abs() < found.first.abs()).long()
    is_reversed = found.first * found.second < 0
    in_both = torch.where(is_reversed, CHANGES.index("reversed"), 3 + is_smaller)
    return torch.where(
        before & after, in_both, torch.where(before != after, before.long(), is_smaller)
    )
