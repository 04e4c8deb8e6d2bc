"""Modules for use inside a training loop."""

from ._loss import ConcordLoss
from ._regularizer import ConcordRegularizer
from ._running import RunningCovariance

__all__ = ["ConcordLoss", "ConcordRegularizer", "RunningCovariance"]
