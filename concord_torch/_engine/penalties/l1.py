"""The lasso."""

from __future__ import annotations

from ..parts import Feature, Penalty


class L1(Penalty):
    supports = (Feature.CHECKPOINT, Feature.GRADIENTS)
