"""Thresholds of equal degrees of freedom (Mazumder, Friedman and Hastie's SparseNet).

MCP and SCAD shrink less than the lasso, so at one threshold they fit more noise. By Stein's formula
the degrees of freedom of a threshold rule are its mean slope, taken here at pure noise. Thresholds
are in units of that noise's standard deviation.
"""

from __future__ import annotations

import math

from scipy.special import log_ndtr, ndtri_exp

from ..._kernels.operands import PenaltyKind

LEAST_GAMMA = {PenaltyKind.MCP: 1.0, PenaltyKind.SCAD: 2.0}


def equivalent_lasso(threshold: float, kind: PenaltyKind, gamma: float) -> float:
    """The lasso's threshold with the same degrees of freedom."""
    if kind == PenaltyKind.L1 or not 0 < threshold < 1e4:
        return threshold
    tail = log_ndtr(-threshold)

    def share_beyond(multiple: float) -> float:
        return math.exp(log_ndtr(-multiple * threshold) - tail)

    start = 1.0 if kind == PenaltyKind.MCP else share_beyond(2)
    inflation = (start - share_beyond(gamma)) / (gamma - LEAST_GAMMA[kind])
    return max(-float(ndtri_exp(tail + math.log1p(inflation))), 0.0)


def calibrated(lasso_threshold: float, kind: PenaltyKind, gamma: float) -> float:
    """The inverse of ``equivalent_lasso``."""
    from scipy.optimize import brentq  # it is slow to import

    def error(threshold: float) -> float:
        return equivalent_lasso(threshold, kind, gamma) - lasso_threshold

    if kind == PenaltyKind.L1 or not 0 < lasso_threshold < 1e4 or error(lasso_threshold) >= 0:
        return lasso_threshold
    return brentq(error, lasso_threshold, lasso_threshold + 3)
