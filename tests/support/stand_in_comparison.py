"""A result whose edges are changes, with values that a test can choose."""

from dataclasses import dataclass

import torch

from concord_torch._base.sparse import Pattern, Symmetric
from concord_torch._results.estimate import Estimate
from concord_torch._results.network import Network

KINDS = ("gained", "lost", "reversed", "stronger", "weaker")
FIRST, SECOND = [0.0, 0.3, 0.7, 0.5, -0.6], [0.2, 0.0, -0.6, 0.9, -0.1]


@dataclass(frozen=True, eq=False, repr=False)
class Changes(Network):
    """A chain of five edges, one of each kind."""

    _weight_column = "difference"
    _categories = {"change": KINDS}

    def save(self, path):
        raise NotImplementedError

    def _predictability(self):
        return None

    def _columns(self):
        first, second = torch.tensor([FIRST, SECOND], dtype=torch.float64)
        difference, small = second - first, torch.full_like(first, 0.01)
        return {
            "first": first,
            "second": second,
            "difference": difference,
            "ci_low": difference - 0.1,
            "ci_high": difference + 0.1,
            "p_value": small,
            "q_value": 2 * small,
            "change": torch.arange(5),
        }


def changes():
    omega = Symmetric(Pattern(6, torch.arange(5), torch.arange(1, 6)), torch.ones(11))
    return Changes(Estimate(omega, torch.ones(6), torch.ones(6)), list("abcdef"), 50, {"fdr": 0.05})
