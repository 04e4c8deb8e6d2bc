"""A loss, a penalty and a solver that go together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeVar

from .optimization.solution import Scope
from .parts import Feature, Part
from .problem.forms import Form
from .registry import LOSSES, PENALTIES, SOLVERS

P = TypeVar("P", bound=Part)

SMALL_P, SMALL_BATCH = 160, 1 << 21
REGISTRIES: dict[str, Mapping[str, Part]] = {
    "loss": LOSSES,
    "penalty": PENALTIES,
    "solver": SOLVERS,
}


class Method:
    def __init__(self, loss: str, penalty: str, solver: str) -> None:
        self.names = {"loss": loss, "penalty": penalty, "solver": solver}
        self.loss, self.penalty, self.solver = LOSSES[loss], PENALTIES[penalty], SOLVERS[solver]

    @property
    def max_iter(self) -> int:
        return self.loss.max_iter or self.solver.max_iter

    @property
    def allows_rough_fits(self) -> bool:
        """A rough fit is near the full one only in a convex problem whose solver converges."""
        return not self.penalty.is_concave and not self.loss.can_cycle

    def scope_for(self, form: Form, working_set: bool) -> Scope:
        """In a small problem, Python's scans would cost more than the kernel's arithmetic."""
        if not working_set:
            return Scope.ALL_PAIRS
        is_small = form.p <= SMALL_P and form.stacked.numel() <= SMALL_BATCH
        can_screen = form.rows.is_covariance and form.backend.can_screen
        screens = is_small and can_screen and self.solver.is_automatic
        return Scope.SCREENED if screens else Scope.WORKING_SET

    def check_parts_agree(self) -> None:
        if self.penalty.is_concave:
            self.check_supports(Feature.CONCAVE_PENALTY, self.quoted("penalty"), "solver", "loss")
        if not self.loss.accepts(self.solver):
            advice = _suggest("solver", SOLVERS, self.loss.accepts)
            raise unsupported(self.quoted("loss"), self.quoted("solver"), advice)

    def check_supports(self, feature: Feature, asked: str, *kinds: str) -> None:
        if kind := self.lacking(feature, *kinds):
            advice = _suggest(kind, REGISTRIES[kind], lambda part: feature in part.supports)
            raise unsupported(asked, self.quoted(kind), advice)

    def lacking(self, feature: Feature, *kinds: str) -> str | None:
        """The first of these kinds of part that does not support the feature."""
        return next((kind for kind in kinds if feature not in getattr(self, kind).supports), None)

    def quoted(self, kind: str) -> str:
        return f"{kind}={self.names[kind]!r}"


def unsupported(one: str, other: str, advice: str) -> ValueError:
    return ValueError(f"{one} is not supported with {other}; {advice}")


def _suggest(kind: str, parts: Mapping[str, P], is_suitable: Callable[[P], bool]) -> str:
    names = [f'"{name}"' for name, part in parts.items() if is_suitable(part)]
    *most, last = names[:1] if kind == "loss" else names  # of the losses, suggest only the default
    return f"use {kind}={', '.join(most)}{' or ' if most else ''}{last}"
