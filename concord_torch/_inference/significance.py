"""From measured pairs to p-values and intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .conditioning import AllOthers, Neighbourhoods
from .distributions import Z_95, beyond, needed_size, quantile_95, upper_tail
from .variance import Measures, fisher_z

WILD_INFLATION = 3.0
RANK_NOISE_MARGIN = 1.5  # the attenuation varies by about half its mean
SCREEN_MARGIN = 0.85  # on Fisher's scale; the screen is not the test, so it lets more through


class Tests(NamedTuple):
    estimate: Tensor
    ci_low: Tensor
    ci_high: Tensor
    p_value: Tensor

    def select(self, which: Tensor) -> Tests:
        return Tests(*(part[which] for part in self))


@dataclass(frozen=True, eq=False)
class Tester:
    """All that it takes to test any pair."""

    conditioning: AllOthers | Neighbourhoods
    least_p: Tensor  # by variable: the chance that shuffling it gives the very same column
    rank_noise: Tensor  # by variable: the noise of ranking, as a share of its residual variance
    min_size: float = 0.0
    n_parts: int = 0  # of a whole; results stored in version 1 correct for their shared total

    def test(self, first: Tensor, second: Tensor, is_bound: bool = False) -> Tests:  # noqa: PT028
        """With ``is_bound``, the p-values are lower bounds that are quicker to compute."""
        own = self.conditioning
        least_p = torch.maximum(self.least_p[first], self.least_p[second]).cpu().double()
        if isinstance(own, AllOthers):
            measures = own.measure(first, second)
        else:
            measures = own.measure(first, second, is_bound)
            if own.is_screened and not is_bound:
                least_p = torch.maximum(least_p, _screen_p_values(own, first, second))
        is_testable = self._is_testable[first] & self._is_testable[second]
        measures = measures._replace(
            estimate=torch.where(is_testable, measures.estimate, 0),
            dof=torch.where(is_testable, measures.dof, 0),
        )
        rank_noise = (self.rank_noise[first] + self.rank_noise[second]).cpu() / 2
        on_host = Measures(*(part.cpu().double() for part in measures))
        p_value = torch.maximum(self._p_values(on_host), least_p)
        tests = on_host.estimate.clamp(-1, 1), *_interval(on_host, rank_noise), p_value
        return Tests(*(part.to(measures.estimate) for part in tests))

    @cached_property
    def _is_testable(self) -> Tensor:
        """False for a variable that is constant, or that the covariates explain."""
        is_testable = self.least_p < 1
        if isinstance(self.conditioning, AllOthers):
            # Such a variable is not among those given, and all its estimates are exactly 0.
            measures = self.conditioning.measures
            if measures.n_given.max() < len(is_testable) - 2:
                is_testable &= measures.estimate.any(dim=1)
        return is_testable

    def _p_values(self, measures: Measures) -> Tensor:
        # Heavy tails act as fewer samples: the statistic shrinks, and its tails widen.
        dof, size = measures.dof / measures.tail_inflation, measures.estimate.abs()
        if self.n_parts:  # independent amounts, as shares of their sum, have this much correlation
            closure = 1 / (self.n_parts - 1 - measures.n_given).clamp(min=1)
            size = (size - closure * (measures.estimate < 0)).clamp(min=0)
        z, null = fisher_z(size), math.atanh(self.min_size)
        if null:
            p_value = beyond(z, null, (dof - 1).clamp(min=0).sqrt(), dof)
        else:
            p_value = 2 * upper_tail(z.sinh() * dof.sqrt(), dof)
        # On a few wild samples r can be near 1 by chance. The self-normalised sum cannot.
        normalised = size * (dof / (1 + 2 * size.square())).sqrt()
        wild = torch.special.erfc(normalised / 2**0.5) * (measures.tail_inflation > WILD_INFLATION)
        p_value = torch.maximum(p_value, wild)
        if measures.jackknife_variance.any():
            precision = measures.jackknife_variance.clamp(min=1e-30).rsqrt()
            p_value = torch.maximum(p_value, beyond(z, null, precision, measures.jackknife_dof))
        return torch.where(measures.dof > 0, p_value, 1)


def screen_floor(p_value: float, dof: int) -> float:
    """Below this correlation of their residuals, only neighbours can get this p-value."""
    size = min(needed_size(p_value, dof - 1), 1 - 1e-15)
    return max(math.tanh(SCREEN_MARGIN * math.atanh(size)) - 1e-5, 0)  # it is made in float32


def _screen_p_values(conditioning: Neighbourhoods, first: Tensor, second: Tensor) -> Tensor:
    """A floor on each p-value, so that a pair that the screen leaves out can never be an edge."""
    is_screened = ~conditioning.are_neighbours(first, second)
    sizes = conditioning.residual_correlations(first[is_screened], second[is_screened]).abs()
    z = fisher_z(sizes.cpu().double()) / SCREEN_MARGIN
    dof = z.new_full((), max(conditioning.correlations.dof - 1, 0))
    floors = 2 * upper_tail(z.sinh() * dof.sqrt(), dof)
    return z.new_zeros(len(first)).masked_scatter_(is_screened.cpu(), floors)


def _interval(measures: Measures, rank_noise: Tensor) -> tuple[Tensor, Tensor]:
    dof, centre = measures.dof / measures.tail_inflation, fisher_z(measures.estimate)
    width = torch.maximum(
        Z_95 / (dof - 1).clamp(min=0).sqrt(),
        quantile_95(measures.jackknife_dof) * measures.jackknife_variance.sqrt(),
    )
    # The noise of ranking shrinks an estimate towards 0, so the interval reaches further out.
    outward = RANK_NOISE_MARGIN * rank_noise * measures.estimate.clamp(-1, 1)
    low, high = centre - width + outward.clamp(max=0), centre + width + outward.clamp(min=0)
    return low.tanh(), high.tanh()
