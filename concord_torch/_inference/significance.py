"""From measured pairs to p-values, intervals and q-values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._base.runtime.precision import moved
from .conditioning import AllOthers, Measures, Neighbourhoods
from .evidence import Evidence

Z_95 = float(special.ndtri(0.975))
WILD_SPREAD = 3.0
BLUR_MARGIN = 1.5  # the pull varies by about half its mean
NEARLY_ONE = 1 - 1e-15


class Tests(NamedTuple):
    estimate: Tensor
    ci_low: Tensor
    ci_high: Tensor
    p_value: Tensor
    dof: Tensor


class Tester(NamedTuple):
    """All that it takes to test any pair."""

    conditioning: AllOthers | Neighbourhoods
    least_p: Tensor  # by variable: the chance that shuffling it gives the very same column
    blur: Tensor  # by variable: the noise of ranking, as a share of its residual variance
    least_spread: float = 1.0
    parts: int = 0  # of a whole, if the rows sum to a constant

    def test(self, first: Tensor, second: Tensor) -> Tests:
        measures = self.conditioning.measure(first, second)
        least_p = torch.maximum(self.least_p[first], self.least_p[second])
        blur = (self.blur[first] + self.blur[second]) / 2
        on_host = Measures(*(part.cpu().double() for part in measures))
        tests = self._tests(on_host, least_p.cpu(), blur.cpu())
        return Tests(*(part.to(measures.estimate) for part in tests))

    def _tests(self, measures: Measures, least_p: Tensor, blur: Tensor) -> Tests:
        estimate = measures.estimate.clamp(-1, 1)
        # Heavy tails act as fewer rows: the statistic shrinks, and its tails widen.
        dof = measures.dof / measures.spread.clamp(min=self.least_spread)
        size = estimate.abs().clamp(max=NEARLY_ONE)
        centre, reach = size.atanh() * estimate.sign(), Z_95 / (dof - 1).clamp(min=0).sqrt()
        # That noise pulls an estimate towards 0, so the interval reaches further out.
        outward = BLUR_MARGIN * blur * estimate
        low, high = centre - reach + outward.clamp(max=0), centre + reach + outward.clamp(min=0)
        if self.parts:  # independent amounts, as shares of their sum, have this much correlation
            closure = 1 / (self.parts - 1 - measures.given).clamp(min=1)
            size = (size - closure * (estimate < 0)).clamp(min=0)
        p_value = _two_sided(size, dof)
        # On a few wild rows r can be near 1 by chance. The self-normalised sum of products cannot.
        normalised = size * (dof / (1 + 2 * size.square())).sqrt()
        wild = torch.special.erfc(normalised / 2**0.5) * (measures.spread > WILD_SPREAD)
        p_value = torch.maximum(torch.maximum(p_value, wild), least_p)
        p_value = torch.where(measures.dof > 0, p_value, 1)
        return Tests(estimate, low.tanh(), high.tanh(), p_value, dof)

    def contents(self) -> dict[str, Any]:
        """Flat, as it is stored."""
        own = {name: getattr(self, name) for name in self._fields[1:]}
        if isinstance(self.conditioning, AllOthers):
            return own | self.conditioning._asdict()
        return own | self.conditioning.evidence._asdict() | {"neighbours": self.conditioning.table}

    @classmethod
    def from_contents(cls, contents: Mapping[str, Any]) -> Tester:
        def pick(fields: tuple[str, ...]) -> list[Any]:
            return [contents[name] for name in fields]

        if "neighbours" not in contents:
            return cls(AllOthers(*pick(AllOthers._fields)), *pick(cls._fields[1:]))
        evidence = Evidence(*pick(Evidence._fields))
        return cls(Neighbourhoods(evidence, contents["neighbours"]), *pick(cls._fields[1:]))

    def to(self, device: torch.device | str) -> Tester:
        return Tester.from_contents(
            {
                k: moved(v, device) if isinstance(v, Tensor) else v
                for k, v in self.contents().items()
            }
        )


def _two_sided(size: Tensor, dof: Tensor) -> Tensor:
    t = size * (dof / (1 - size.square())).sqrt()
    return torch.from_numpy(2 * special.stdtr(dof.clamp(min=1e-3).numpy(), -t.numpy()))


def needed_size(p_value: float, dof: float) -> float:
    """The partial correlation that has this p-value."""
    t = -float(special.stdtrit(max(dof, 1e-3), min(p_value, 1) / 2))
    return float(np.tanh(np.arcsinh(t / max(dof, 1e-3) ** 0.5)))


def q_values(p_values: Tensor, total: int) -> Tensor:
    """Benjamini and Hochberg's, among ``total`` tests of which the others have larger p-values."""
    ordered, order = p_values.sort()
    adjusted = ordered * total / torch.arange(1, len(order) + 1, device=order.device)
    least_after = adjusted.flip(0).cpu().cummin(0).values.flip(0).to(order.device)
    return torch.empty_like(p_values).scatter_(0, order, least_after.clamp(max=1))
