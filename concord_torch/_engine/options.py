"""The options of a fit, and which of them go together."""

from __future__ import annotations

import difflib
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypedDict

from .._data.validation import scalars
from .._data.validation.types import Group, Pairs, Start
from .method import Method, refusal
from .parts import Feature
from .registry import LOSSES, PENALTIES, SOLVERS, STEPS, TRANSFORMS


class JointKeywords(TypedDict, total=False):
    tol: float | None
    max_iter: int | None
    standardize: bool
    ridge: float
    progress: bool | None
    missing: str
    transform: str | None
    free: Pairs | None
    forbid: Pairs | None


class Keywords(JointKeywords, total=False):
    """``Options`` as keyword arguments, for editors and type checkers."""

    solver: str
    step: str | None
    working_set: bool
    penalty: str
    gamma: float | None
    loss: str
    group: Group
    rows: str
    checkpoint: str | os.PathLike[str] | None


class FitKeywords(Keywords, total=False):
    n_edges: int | None
    init: Start | None


@dataclass(frozen=True, eq=False)
class Options:
    """The keywords of ``fit`` that stay the same along a path."""

    solver: str = "auto"
    step: str | None = None
    working_set: bool = True
    tol: float | None = None
    max_iter: int | None = None
    standardize: bool = True
    ridge: float = 0.0
    progress: bool | None = None
    penalty: str = "l1"
    gamma: float | None = None
    loss: str = "concord"
    missing: str = "error"
    free: Pairs | None = None
    forbid: Pairs | None = None
    group: Group = None
    rows: str = "replicated"
    checkpoint: str | os.PathLike[str] | None = None
    transform: str | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Options:
        known = [field.name for field in fields(cls)]
        for name in keywords:
            if name not in known:
                close = difflib.get_close_matches(name, known, n=1)
                hint = f"did you mean {close[0]!r}?" if close else f"use {', '.join(known)}"
                raise TypeError(f"unknown option {name!r}; {hint}")
        return cls(**keywords)

    def __post_init__(self) -> None:
        scalars.choice("solver", self.solver, SOLVERS)
        scalars.choice("penalty", self.penalty, PENALTIES)
        scalars.choice("loss", self.loss, LOSSES)
        scalars.choice("missing", self.missing, ("error", "impute"))
        scalars.choice("rows", self.rows, ("replicated", "sharded"))
        scalars.flag("working_set", self.working_set)
        scalars.flag("standardize", self.standardize)
        scalars.non_negative("ridge", self.ridge)
        if self.step is not None:
            scalars.choice("step", self.step, STEPS)
        if self.transform is not None:
            scalars.choice("transform", self.transform, TRANSFORMS)
        if self.tol is not None:
            scalars.between("tol", self.tol, 0)
        if self.max_iter is not None:
            scalars.integer("max_iter", self.max_iter, 1)
        if self.progress is not None:
            scalars.flag("progress", self.progress)
        self._check_method()
        self._check_group()

    @property
    def method(self) -> Method:
        return Method(self.loss, self.penalty, self.solver)

    @property
    def concavity(self) -> float:
        return float(self.gamma or PENALTIES[self.penalty].default_gamma)

    def check_differentiable(self) -> None:
        kind = self.method.lacking(Feature.GRADIENTS, "loss", "penalty")
        is_ranked = self.transform in ("rank", "robust")
        if name := kind or (self.rows == "sharded" and "rows") or (is_ranked and "transform"):
            raise ValueError(
                f"gradients are not supported with {name}={getattr(self, name)!r}; use "
                f"{name}={getattr(Options, name)!r}, or detach the input"
            )

    def record(self) -> dict[str, Any]:
        """What a graph keeps of how it was fitted."""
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
            scalars.between("gamma", self.gamma, method.penalty.least_gamma)
        method.check_parts_agree()
        for name, feature in ("working_set", Feature.ALL_PAIRS), ("standardize", Feature.RAW_SCALE):
            if not getattr(self, name) and feature not in method.loss.supports:
                raise refusal(method.quoted("loss"), f"{name}=False", "leave it out")
        if self.ridge:
            method.check_supports(Feature.RIDGE, "ridge", "loss")
        if self.group is not None:
            method.check_supports(Feature.GROUP, "group", "loss")
        if self.checkpoint:
            method.check_supports(Feature.CHECKPOINT, "checkpoint", "loss", "penalty")

    def _check_group(self) -> None:
        if self.group is not None and not self.working_set:
            raise refusal("group", "working_set=False", "leave it out")
        if self.rows == "sharded" and self.group is None:
            raise refusal('rows="sharded"', "group=None", "pass the group")
        if self.rows == "sharded" and self.missing != "error":
            raise refusal('rows="sharded"', "missing", "impute first")
