"""Reads the graph from a regulariser's state dict of version 1."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._base.sparse import Symmetric
from .._results.estimate import Estimate
from .._results.graph import Graph

KEYS = ("omega", "precision_diagonal", "scale", "summary")


def restore(state: Mapping[str, Tensor], settings: dict[str, Any]) -> Graph | None:
    if not state["omega"].numel():
        return None
    omega = Symmetric.from_dense(state["omega"])
    lam, objective, kkt, duality_gap, tol, n_iter, n_samples = state["summary"].tolist()
    return Graph(
        Estimate(omega, state["precision_diagonal"], state["scale"]),
        names=None,
        lam=lam,
        objective=objective,
        kkt=kkt,
        duality_gap=None if math.isnan(duality_gap) else duality_gap,
        converged=kkt <= tol,
        n_iter=int(n_iter),
        history=[],
        n_samples=int(n_samples) or None,
        settings={**settings, "tol": tol},
    )
