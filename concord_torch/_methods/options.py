"""The options of a fit, and which of them go together."""

from __future__ import annotations

import difflib
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from .._kernels.operands import PenaltyKind
from .._problem.calibration import LEAST_GAMMA
from . import scalars

SOLVERS = ("auto", "cd", "pcd", "ista", "fista", "newton")
COORDINATE_SOLVERS = SOLVERS[:3]
STEPS = ("constant", "previous", "bb")
PENALTIES = {"l1": PenaltyKind.L1, "mcp": PenaltyKind.MCP, "scad": PenaltyKind.SCAD}
LOSSES = ("concord", "gaussian", "symlasso", "space")
DEFAULT_GAMMA = {"l1": 0.0, "mcp": 3.0, "scad": 3.7}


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
    free: Any = None
    forbid: Any = None
    group: Any = None
    rows: str = "replicated"
    checkpoint: str | os.PathLike[str] | None = None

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
        if self.tol is not None:
            scalars.between("tol", self.tol, 0)
        if self.max_iter is not None:
            scalars.integer("max_iter", self.max_iter, 1)
        if self.progress is not None:
            scalars.flag("progress", self.progress)
        if self.gamma is not None and self.penalty != "l1":
            scalars.between("gamma", self.gamma, LEAST_GAMMA[PENALTIES[self.penalty]])
        self._check_combination()

    @property
    def concavity(self) -> float:
        return float(self.gamma or DEFAULT_GAMMA[self.penalty])

    def record(self) -> dict[str, Any]:
        """What a graph keeps of how it was fitted."""
        return {
            "loss": self.loss,
            "penalty": self.penalty,
            "gamma": self.concavity or None,
            "ridge": float(self.ridge),
            "standardize": bool(self.standardize),
            "solver": self.solver,
        }

    def _check_combination(self) -> None:
        solver, loss = f"solver={self.solver!r}", f"loss={self.loss!r}"
        penalty, is_concord = f"penalty={self.penalty!r}", self.loss == "concord"
        is_coordinate, is_l1 = self.solver in COORDINATE_SOLVERS, self.penalty == "l1"
        is_gaussian, is_space = self.loss == "gaussian", self.loss == "space"
        has_step = self.solver in ("ista", "fista")
        coordinate, concord = 'use solver="auto", "cd" or "pcd"', 'use loss="concord"'
        is_shared, is_sharded = self.group is not None, self.rows == "sharded"
        for is_refused, one, other, cure in (
            (self.step and not has_step, "step", solver, 'use solver="ista" or "fista"'),
            (self.gamma is not None and is_l1, "gamma", penalty, 'use penalty="mcp" or "scad"'),
            (not is_l1 and not is_coordinate, penalty, solver, coordinate),
            (not is_l1 and not is_concord, penalty, loss, concord),
            (is_gaussian and self.solver != "auto", loss, solver, 'use solver="auto"'),
            (not is_concord and not is_coordinate, loss, solver, coordinate),
            (is_gaussian and not self.working_set, loss, "working_set=False", "leave it out"),
            (is_space and not self.standardize, loss, "standardize=False", "leave it out"),
            (self.ridge and not is_concord, "ridge", loss, concord),
            (is_shared and (is_gaussian or is_space), "group", loss, concord),
            (is_shared and not self.working_set, "group", "working_set=False", "leave it out"),
            (is_sharded and not is_shared, 'rows="sharded"', "group=None", "pass the group"),
            (is_sharded and self.missing != "error", 'rows="sharded"', "missing", "impute first"),
            (self.checkpoint and (is_gaussian or is_space), "checkpoint", loss, concord),
            (self.checkpoint and not is_l1, "checkpoint", penalty, 'use penalty="l1"'),
        ):
            if is_refused:
                raise ValueError(f"{one} is not supported with {other}; {cure}")
