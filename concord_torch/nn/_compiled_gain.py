"""Joins the gain's compiled call to graphs: its warm starts, and the graph of its batch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.sparse import Symmetric
from .._data.validation import scalars
from .._engine.fitting.dataset import Dataset, form_of
from .._engine.fitting.fitter import Fitter
from .._engine.options import Options
from .._engine.problem.standardize import Columns
from .._kernels.gain import Start
from .._results.graph import Graph
from .._results.network import estimate_of


class SolvedBatch(NamedTuple):
    """A batch whose gain is known. Its graph takes longer, and is seldom asked for."""

    unit: Tensor
    deviation: Tensor
    omega: Symmetric
    sweeps: int
    lam: float
    tol: float | None

    def graph(self) -> Graph:
        """Go on from Ω to the tolerance of `fit`."""
        options, deviation = Options(tol=self.tol, progress=False), self.deviation[None]
        columns = Columns(self.unit[None], torch.zeros_like(deviation), deviation)
        fitter = Fitter(Dataset(*form_of(columns, options), len(self.unit), None), options)
        start = Symmetric(self.omega.pattern, self.omega.values.to(self.unit.dtype))
        solution = fitter.solve(self.lam, start)
        rounds = [one._replace(n_iter=one.n_iter + self.sweeps) for one in solution.rounds]
        return fitter.graphs(solution._replace(rounds=rounds), self.lam)[0]


def start_at(graph: Graph | None) -> Start | None:
    """A start from the general solver. A warm solve goes on to that solver's default tolerance."""
    if graph is None:
        return None
    omega = estimate_of(graph).omega
    return Start(omega, scalars.tolerance(None, omega.values.dtype))


def stored(start: Start | None) -> dict[str, Any] | None:
    """The start as plain data, for state dicts and pickles."""
    if start is None:
        return None
    return {**start.omega.arrays(), "tol": start.tol, "reuses": start.reuses}


def restored(contents: Mapping[str, Any] | None) -> Start | None:
    if contents is None:
        return None
    return Start(Symmetric.from_arrays(contents), float(contents["tol"]), int(contents["reuses"]))
