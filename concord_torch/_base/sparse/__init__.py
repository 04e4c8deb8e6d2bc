"""The sparse types that the solvers and the results share."""

from .pattern import Pattern, Slots, csr_matrix
from .symmetric import Symmetric

__all__ = ["Pattern", "Slots", "Symmetric", "csr_matrix"]
