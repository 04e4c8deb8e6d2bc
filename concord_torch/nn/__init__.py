"""Modules for use inside a training loop, and a recorder of activations."""

from ._loss import ConcordLoss
from ._recorder import Recorder
from ._regularizer import ConcordRegularizer
from ._running import RunningCovariance

__all__ = ["ConcordLoss", "ConcordRegularizer", "Recorder", "RunningCovariance"]
