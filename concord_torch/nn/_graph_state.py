"""A graph as a few tensors of fixed shape, which is what tools expect of a state dict."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._results.estimate import Estimate
from .._results.graph import Graph
from .._results.network import estimate_of
from .._sparse import Symmetric

KEYS = ("omega", "precision_diagonal", "scale", "summary")


def export(graph: Graph | None, device: torch.device) -> dict[str, Tensor]:
    if graph is None:
        return {key: torch.empty(0, device=device) for key in KEYS}
    gap = math.nan if graph.duality_gap is None else graph.duality_gap
    summary = [graph.lam, graph.objective, graph.kkt, gap, graph.settings["tol"]]
    summary += [graph.n_iter, graph.n_samples or 0]
    omega, diagonal, scale = estimate_of(graph)
    return dict(zip(KEYS, (omega.dense(), diagonal, scale, scale.new_tensor(summary))))


def restore(state: Mapping[str, Tensor], settings: dict[str, Any]) -> Graph | None:
    if not state["omega"].numel():
        return None
    omega = Symmetric.from_dense(state["omega"])
    lam, objective, kkt, gap, tol, n_iter, n_samples = state["summary"].tolist()
    return Graph(
        Estimate(omega, state["precision_diagonal"], state["scale"]),
        names=None,
        lam=lam,
        objective=objective,
        kkt=kkt,
        duality_gap=None if math.isnan(gap) else gap,
        converged=kkt <= tol,
        n_iter=int(n_iter),
        history=[],
        n_samples=int(n_samples) or None,
        settings={**settings, "tol": tol},
    )
