"""``sparsenet``: sparse regression over a grid of lam and gamma (Mazumder, Friedman and Hastie)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import ConvergenceWarning
from .._base.runtime.diagnostics import Name, name_columns, warn
from .._base.runtime.names import public
from .._base.runtime.precision import solving
from .._data.validation import scalars
from .._data.validation.arrays import as_table, read_samples
from .._data.validation.types import Matrix, Vector
from .._engine.fitting.dataset import checked_columns
from .._engine.penalties.calibration import LEAST_GAMMA, calibrated
from .._engine.registry import PENALTIES
from .._engine.solvers.regression import PenalisedRegression
from .._kernels.operands import PenaltyKind, Rules
from .._selection.grid import geometric_grid


@public()
@dataclass(frozen=True, eq=False, repr=False)
class SparseNet:
    """Regression coefficients over a grid of lam and gamma, from `sparsenet`.

    Attributes:
        lams: The values of lam, decreasing.
        gammas: The values of gamma, decreasing. `inf` is the lasso.
        coef: The (lams, gammas, p) coefficients, in the data's own units.
        intercept: The (lams, gammas) intercepts.
        thresholds: The (lams, gammas) thresholds that the penalty used, after calibration.
        kkt: The (lams, gammas) distances from stationarity, as shares of the standard deviation
            of `y`.
        converged: Whether every point of the grid reached `tol`.
        names: The names of the columns of `X`, if it had any.
    """

    lams: list[float]
    gammas: list[float]
    coef: Tensor
    intercept: Tensor
    thresholds: Tensor
    kkt: Tensor
    converged: bool
    names: list[Name] | None

    def __repr__(self) -> str:
        return "SparseNet({} lams, {} gammas, {} variables)".format(*self.coef.shape)

    def predict(self, X: Matrix) -> Tensor:
        """Predict the response at every point of the grid.

        Args:
            X: A (rows, p) table, with its columns in the order of the fit.

        Returns:
            A (lams, gammas, rows) tensor.

        Raises:
            ValueError: If `X` is not a table of p columns.
        """
        values = as_table(X, "X").values.to(self.coef)
        if values.ndim != 2 or values.shape[1] != self.coef.shape[2]:
            raise ValueError(
                f"X must have shape (rows, {self.coef.shape[2]}), not {tuple(values.shape)}"
            )
        return self.coef @ values.T + self.intercept[..., None]


def sparsenet(
    X: Matrix,
    y: Vector,
    lams: Sequence[float] | None = None,
    gammas: Sequence[float] | None = None,
    *,
    penalty: str = "mcp",
    calibrate: bool = True,
    tol: float | None = None,
    max_iter: int = 20_000,
) -> SparseNet:
    """Fit sparse regressions with MCP or SCAD over a grid of lam and gamma.

    It finds stationary points of `|y - Xb|² / 2n + Σ penalty(b_j)`, with standardised columns.
    At each lam the lasso is solved first, and each gamma starts from the next larger one.

    Args:
        X: The (n, p) predictors.
        y: The n responses.
        lams: The values of lam, which are sorted to decrease. By default 50, starting from the
            smallest that selects nothing.
        gammas: The values of gamma, which are sorted to decrease, with `inf` for the lasso. By
            default `inf` and 8 more.
        penalty: `"mcp"` or `"scad"`.
        calibrate: Whether to raise the threshold as gamma falls, so that the degrees of freedom
            stay the same at each lam.
        tol: The largest KKT residual to accept. By default 1e-5, or 1e-4 in float32.
        max_iter: A limit on the sweeps at each point of the grid.

    Returns:
        The coefficients at every point of the grid.

    Raises:
        ValueError: If `X` or `y` is not finite, if their lengths differ, or if a gamma is not
            above 1 for MCP or 2 for SCAD.

    Warns:
        ConvergenceWarning: If a point of the grid does not reach `tol`.

    Example:
        >>> import torch
        >>> import concord_torch as ct
        >>> X = torch.randn(100, 20, generator=torch.Generator().manual_seed(0))
        >>> surface = ct.sparsenet(X, 3 * X[:, 4], lams=[0.5], gammas=[torch.inf, 2])
        >>> [round(float(b), 1) for b in surface.coef[0, :, 4]]
        [2.5, 3.0]
    """
    kind = PENALTIES[
        scalars.choice(
            "penalty", penalty, [name for name, one in PENALTIES.items() if one.is_concave]
        )
    ].kind
    table, target = read_samples(X), as_table(y, "y").values.detach()
    (n, p), dtype, least = table.values.shape, table.dtype, LEAST_GAMMA[kind]
    if target.shape not in ((n,), (n, 1)) or not target.isfinite().all():
        raise ValueError(f"y must be {n} finite numbers, one for each row of X")
    tol = scalars.tolerance(tol, dtype)
    if gammas is None:
        gammas = [math.inf, *(least + np.geomspace(150, 0.1, 8))]
    gammas = sorted(scalars.lams(gammas, "gammas"), reverse=True)
    if gammas[-1] <= least:
        raise ValueError(f"gammas must be above {least} for {penalty}, and one is {gammas[-1]}")
    with solving(table.values.device):
        x = checked_columns(table.values.detach(), dtype, table.names)
        response = checked_columns(target.to(x.unit.device).reshape(n, 1), dtype, ["y"])
        if constants := (x.deviation == 0).nonzero()[:, 0].tolist():
            warn(f"constant {name_columns(constants, table.names)}: the coefficient is 0")
        regression = PenalisedRegression(
            x.unit.T.contiguous(),
            response.unit[:, 0],
            tol,
            scalars.integer("max_iter", max_iter, 1),
        )
        y_scale = float(response.deviation) or 1.0
        if lams is None:
            largest = y_scale * regression.lam_max()
            lams = geometric_grid(largest, largest * (1e-3 if n > p else 0.05), 50)
        lams = sorted(scalars.lams(lams), reverse=True)
        noise = y_scale / math.sqrt(n) if scalars.flag("calibrate", calibrate) else None
        thresholds = [[_threshold(lam, kind, gamma, noise) for gamma in gammas] for lam in lams]
        coef, kkt = _surface(regression, kind, gammas, thresholds, y_scale)
        coef = coef * y_scale / x.deviation.masked_fill(x.deviation == 0, 1)
        intercept = response.mean - coef @ x.mean
    if not (converged := bool(kkt.max() <= tol)):
        warn(
            f"sparsenet stopped with a residual of {kkt.max():.2g}; raise max_iter",
            ConvergenceWarning,
        )
    return SparseNet(
        lams,
        gammas,
        coef.to(dtype),
        intercept.to(dtype),
        kkt.new_tensor(thresholds),
        kkt,
        converged,
        table.names,
    )


def _threshold(lam: float, kind: PenaltyKind, gamma: float, noise: float | None) -> float:
    return (
        lam if noise is None or math.isinf(gamma) else noise * calibrated(lam / noise, kind, gamma)
    )


def _surface(
    regression: PenalisedRegression,
    kind: PenaltyKind,
    gammas: list[float],
    thresholds: list[list[float]],
    y_scale: float,
) -> tuple[Tensor, Tensor]:
    lasso = torch.zeros_like(regression.columns[:, 0])
    coef = lasso.new_empty(len(thresholds), len(gammas), len(lasso))
    kkt = lasso.new_empty(coef.shape[:2])
    for row, levels in enumerate(thresholds):
        lasso = current = regression.solve(lasso, levels[0] / y_scale, Rules())[0]
        for column, (gamma, level) in enumerate(zip(gammas, levels)):
            shape = Rules() if math.isinf(gamma) else Rules(kind, gamma=gamma)
            current, kkt[row, column] = regression.solve(current, level / y_scale, shape)
            coef[row, column] = current
    return coef, kkt
