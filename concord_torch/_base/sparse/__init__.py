"""The sparse types that the solvers and the results share."""

from .pattern import Pattern, Slots, count_allowed_pairs, csr_matrix
from .symmetric import Symmetric

__all__ = ["Pattern", "Slots", "Symmetric", "count_allowed_pairs", "csr_matrix"]
