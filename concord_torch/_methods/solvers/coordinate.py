"""Coordinate descent."""

from __future__ import annotations

from ..._solvers.coordinate import CoordinateDescent
from ..parts import Feature, Solver


class _Coordinate(Solver):
    supports = (Feature.CONCAVE_PENALTY,)
    is_coordinate = True
    coloured: bool | None

    def inner(self, step: str | None) -> CoordinateDescent:
        return CoordinateDescent(self.coloured)


class Automatic(_Coordinate):
    coloured, is_automatic = None, True


class Cyclic(_Coordinate):
    coloured = False


class Coloured(_Coordinate):
    coloured = True
