"""SYMLASSO, which differs from CONCORD only in how it treats the diagonal."""

from __future__ import annotations

from ..._kernels.operands import DiagonalKind
from ..parts import Feature, Loss


class Symlasso(Loss):
    supports = (Feature.ALL_PAIRS, Feature.RAW_SCALE, Feature.GROUP, Feature.CHECKPOINT)
    diagonal = DiagonalKind.SYMLASSO
