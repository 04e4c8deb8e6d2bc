"""Stands in for the CUDA operators that no method of ``PlainBackend`` matches."""

from .plain_descent import descend
from .plain_survey import regrow, survey

__all__ = ["descend", "regrow", "survey"]
