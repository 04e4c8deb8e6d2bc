"""The options of a fit, and which of them go together.

To add an option, give it a line in ``Keywords`` (or in ``JointKeywords``, if ``fit_joint`` takes it
too) and add it to the signature of ``fit``. Everything else is derived from those.
"""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NoReturn, TypedDict, get_type_hints

from typing_extensions import Unpack

from .._data.validation.scalars import between, choice, flag, integer, non_negative
from .._data.validation.types import Group, Pairs, Start
from .method import Method, unsupported
from .parts import Feature
from .registry import LOSSES, PENALTIES, SOLVERS, STEPS, TRANSFORMS

Check = Callable[[str, object], object]  # takes the name and the value, and raises if it is bad


@dataclass(frozen=True, eq=False)
class Option:
    """If the default is None, so may the value be, and ``check`` is then skipped."""

    default: object
    check: Check | None = None
    per_rank: bool = False  # its value is not compared between the ranks of a process group


def _one_of(allowed: Collection[str]) -> Check:
    return partial(choice, allowed=allowed)


class JointKeywords(TypedDict, total=False):
    """The options that ``fit_joint`` takes."""

    tol: Annotated[float | None, Option(None, partial(between, low=0))]
    max_iter: Annotated[int | None, Option(None, partial(integer, least=1))]
    standardize: Annotated[bool, Option(True, flag)]
    ridge: Annotated[float, Option(0.0, non_negative)]
    progress: Annotated[bool | None, Option(None, flag, per_rank=True)]
    missing: Annotated[str, Option("error", _one_of(("error", "impute")))]
    transform: Annotated[str | None, Option(None, _one_of(TRANSFORMS))]
    # These two are checked and compared once they have been matched to the data's columns.
    free: Annotated[Pairs | None, Option(None, per_rank=True)]
    forbid: Annotated[Pairs | None, Option(None, per_rank=True)]


class Keywords(JointKeywords, total=False):
    """The options of ``fit`` that stay the same along a path."""

    solver: Annotated[str, Option("auto", _one_of(SOLVERS))]
    step: Annotated[str | None, Option(None, _one_of(STEPS))]
    working_set: Annotated[bool, Option(True, flag)]
    penalty: Annotated[str, Option("l1", _one_of(PENALTIES))]
    gamma: Annotated[float | None, Option(None)]  # its range depends on the penalty
    loss: Annotated[str, Option("concord", _one_of(LOSSES))]
    group: Annotated[Group, Option(None, per_rank=True)]
    rows: Annotated[str, Option("replicated", _one_of(("replicated", "sharded")))]
    checkpoint: Annotated[str | os.PathLike[str] | None, Option(None, per_rank=True)]


class FitKeywords(Keywords, total=False):
    """Adds the arguments that only a single fit takes."""

    n_edges: int | None
    init: Start | None


OPTIONS: dict[str, Option] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Keywords, include_extras=True).items()
}


class Options:
    """Checked values of all the ``Keywords``, as read-only attributes."""

    def __init__(self, **keywords: Unpack[Keywords]) -> None:
        for name in keywords:
            if name not in OPTIONS:
                close = difflib.get_close_matches(name, OPTIONS, n=1)
                hint = f"did you mean {close[0]!r}?" if close else f"use {', '.join(OPTIONS)}"
                raise TypeError(f"unknown option {name!r}; {hint}")
        for name, option in OPTIONS.items():
            value = vars(self)[name] = keywords.get(name, option.default)
            if option.check is not None and value is not option.default:
                option.check(name, value)
        self._check_method()
        self._check_group()

    def __getattr__(self, name: str) -> Any:
        """An option that is missing from an old pickle has its default."""
        if name not in OPTIONS:
            raise AttributeError(f"there is no option {name!r}")
        return OPTIONS[name].default

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("options are read-only; use replace()")

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Options:
        """For keywords whose types are not known statically."""
        return cls(**keywords)

    def replace(self, **changes: Unpack[Keywords]) -> Options:
        return Options.of({**vars(self), **changes})

    def shared_by_ranks(self) -> dict[str, object]:
        """The values that all the ranks of a process group must agree on."""
        return {name: getattr(self, name) for name, one in OPTIONS.items() if not one.per_rank}

    @property
    def is_rank_based(self) -> bool:
        """Whether the transform replaces the values by functions of their ranks."""
        return self.transform in ("rank", "robust", "ordinal")

    @property
    def method(self) -> Method:
        return Method(self.loss, self.penalty, self.solver)

    @property
    def concavity(self) -> float:
        return float(self.gamma or PENALTIES[self.penalty].default_gamma)

    def check_differentiable(self) -> None:
        kind = self.method.lacking(Feature.GRADIENTS, "loss", "penalty")
        if (
            name := kind
            or (self.rows == "sharded" and "rows")
            or (self.is_rank_based and "transform")
        ):
            raise ValueError(
                f"gradients are not supported with {name}={getattr(self, name)!r}; use "
                f"{name}={OPTIONS[name].default!r}, or detach the input"
            )

    def record(self) -> dict[str, Any]:
        """The options that a graph records in its ``settings``."""
        return {
            "loss": self.loss,
            "penalty": self.penalty,
            "gamma": self.concavity or None,
            "ridge": float(self.ridge),
            "standardize": bool(self.standardize),
            "solver": self.solver,
            "transform": self.transform,
        }

    def _check_method(self) -> None:
        method = self.method
        if self.step:
            method.check_supports(Feature.STEP, "step", "solver")
        if self.gamma is not None:
            method.check_supports(Feature.GAMMA, "gamma", "penalty")
            between("gamma", self.gamma, method.penalty.least_gamma)
        method.check_parts_agree()
        for name, feature in ("working_set", Feature.ALL_PAIRS), ("standardize", Feature.RAW_SCALE):
            if not getattr(self, name) and feature not in method.loss.supports:
                raise unsupported(method.quoted("loss"), f"{name}=False", "leave it out")
        if self.ridge:
            method.check_supports(Feature.RIDGE, "ridge", "loss")
        if self.group is not None:
            method.check_supports(Feature.GROUP, "group", "loss")
        if self.checkpoint:
            method.check_supports(Feature.CHECKPOINT, "checkpoint", "loss", "penalty")

    def _check_group(self) -> None:
        if self.group is not None and not self.working_set:
            raise unsupported("group", "working_set=False", "leave it out")
        if self.rows == "sharded" and self.group is None:
            raise unsupported('rows="sharded"', "group=None", "pass the group")
        if self.rows == "sharded" and self.missing != "error":
            raise unsupported('rows="sharded"', "missing", "impute first")
