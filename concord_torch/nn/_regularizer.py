"""A penalty on the direct dependences between learned features."""

from __future__ import annotations

from collections.abc import Mapping

import torch
import torch.distributed as dist
from torch import Tensor

from .._fitting import implicit
from .._fitting.fitter import Fitter
from .._forming.dataset import from_moments
from .._forming.moments import Moments
from .._input import scalars
from .._input.matrices import read_init
from .._input.tables import as_table
from .._input.types import Group, Matrix
from .._methods.options import Options
from .._results.graph import Graph
from .._results.network import estimate_of
from .._runtime.names import public
from .._runtime.precision import full_precision
from .._sparse import Symmetric
from .._storage.pickling import State, current, versioned
from . import _graph_state
from ._activations import as_rows, moments_of, not_finite, tracked
from ._running import RunningCovariance, blend
from ._state import GroupHandle, Stateful


@public("concord_torch.nn")
class ConcordRegularizer(Stateful):
    """Penalises the edges of the features' graph. Add ``weight * regularizer(z)`` to a loss.

    The default penalty is how far the unwanted edges lower the CONCORD objective, divided by the
    number of features. It is zero exactly when none is selected, and ignores each feature's scale.

    Args:
        lam: As for ``fit``. Dependences weaker than this are not penalised.
        allowed: A symmetric boolean (p, p) mask of the edges that cost nothing.
        mode: "gain", as above, or "l1": ``lam`` times the sum of |Ω| over the unwanted edges.
        decay: Blend in earlier batches, their weight multiplied by this at each step.
        feature_dim: Where the features are. All other dimensions count as samples.
        sync: In training, use the rows of all ranks of ``group``, by default the whole world.
            Every rank must then call the module equally often, with any number of rows.
        tol: As for ``fit``.

    >>> import torch
    >>> regularizer = ConcordRegularizer(lam=0.2)
    >>> x = torch.linspace(-1, 1, 50)
    >>> float(regularizer(torch.stack([x, x**2], dim=1))), regularizer.graph.n_edges
    (0.0, 0)
    >>> bool(regularizer(torch.stack([x, x**3], dim=1)) > 0), regularizer.graph.n_edges
    (True, 1)
    """

    def __init__(
        self,
        lam: float = 0.1,
        allowed: Matrix | None = None,
        *,
        mode: str = "gain",
        decay: float | None = None,
        feature_dim: int = -1,
        sync: bool = False,
        group: Group = None,
        tol: float | None = None,
    ) -> None:
        super().__init__()
        self.lam = scalars.between("lam", lam, 0)
        self.allowed = None if allowed is None else _read_mask(allowed)
        self.mode = scalars.choice("mode", mode, ("gain", "l1"))
        self.running = None if decay is None else RunningCovariance(decay=decay)
        self.feature_dim, self.sync = feature_dim, scalars.flag("sync", sync)
        if group is not None and not sync:
            raise ValueError("group has no effect without sync=True; pass that too")
        self._group = None if group is None else GroupHandle(group)
        self.tol = None if tol is None else scalars.between("tol", tol, 0)
        self.graph: Graph | None = None  # of the latest batch that had one

    def extra_repr(self) -> str:
        return f"lam={self.lam}, mode={self.mode!r}, feature_dim={self.feature_dim}"

    @torch.compiler.disable
    def forward(self, z: Tensor, mask: Tensor | None = None) -> Tensor:
        """``mask`` has the shape of ``z`` without its features, and is False or 0 at padding."""
        rows = as_rows(z, mask, self.feature_dim, self._width())
        self._device = rows.device
        total, ranks = moments_of(rows), 1
        if self.sync and self.training and dist.is_available() and dist.is_initialized():
            group = self._group.group if self._group else None
            total, ranks = total.merged_across(group), dist.get_world_size(group)
        if not total.is_finite():
            return not_finite(rows)
        if self.running is not None and total.weight:
            total = blend(self.running, total, keep=self.training)
        if total.weight < 2:
            return (rows * 0).sum()
        with full_precision(rows.device):
            return self._penalty(rows, total, ranks).to(rows.dtype)

    def __getstate__(self) -> State:
        return versioned(super().__getstate__())

    def __setstate__(self, state: State) -> None:
        super().__setstate__(current("ConcordRegularizer", state))

    @property
    def _options(self) -> Options:
        return Options(tol=self.tol, progress=False)

    def _width(self) -> int | None:
        if self.allowed is not None:
            return len(self.allowed)
        return None if self.running is None else self.running.n_features

    def _penalty(self, rows: Tensor, total: Moments, ranks: int) -> Tensor:
        fitter = Fitter(from_moments(total, rows.dtype, None, self._options), self._options)
        is_warm = self.graph is not None and self.graph.n_nodes == rows.shape[1]
        start = read_init(self.graph if is_warm else None, fitter.form)
        (self.graph,) = fitter.graphs(fitter.solve(self.lam, start), self.lam)
        omega = estimate_of(self.graph).omega
        is_unwanted = torch.ones_like(omega.off_diagonal, dtype=torch.bool)
        if self.allowed is not None:
            self.allowed = self.allowed.to(rows.device)
            is_unwanted = ~self.allowed[omega.pattern.first, omega.pattern.second]
        if not is_unwanted.any():
            return (rows * 0).sum()
        correlation = tracked(fitter.form.stacked[0], rows, total, ranks)
        if self.mode == "gain":
            return self._gain(fitter, self.graph, correlation)
        problem, operand = fitter.problem(self.lam), correlation[None]
        moving = implicit.minimiser(problem, omega, operand, True, None, fitter.tol)
        return 2 * self.lam * moving.off_diagonal[is_unwanted].abs().sum()

    def _gain(self, fitter: Fitter, graph: Graph, correlation: Tensor) -> Tensor:
        p = graph.n_nodes
        if self.allowed is None:
            minimum, square = p / 2, torch.eye(p, dtype=correlation.dtype, device=graph.device)
        else:
            lam = torch.full_like(fitter.form.stacked[0], self.lam)
            lam.masked_fill_(~self.allowed, torch.inf)
            (restricted,) = fitter.graphs(fitter.solve(lam, estimate_of(graph).omega), lam)
            minimum, square = restricted.objective, _square(estimate_of(restricted).omega)
        # The gradient of a minimum is that of Q with its minimiser held fixed (Danskin).
        slope = ((square - _square(estimate_of(graph).omega)) * correlation).sum() / 2
        return (max(minimum - graph.objective, 0.0) + (slope - slope.detach())) / p

    def _export(self) -> dict[str, Tensor]:
        return _graph_state.export(self.graph, self._device)

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        self.graph = _graph_state.restore(state, self._options.record())


def _square(omega: Symmetric) -> Tensor:
    dense = omega.dense()
    return dense @ dense


def _read_mask(allowed: Matrix) -> Tensor:
    mask = as_table(allowed, "allowed").values
    if mask.ndim != 2 or mask.shape[0] != mask.shape[1] or ((mask != 0) & (mask != 1)).any():
        raise ValueError(
            f"allowed must be a boolean (p, p) mask, not {mask.dtype} of shape {tuple(mask.shape)}"
        )
    if not torch.equal(mask, mask.T):
        raise ValueError("allowed is not symmetric; pass allowed | allowed.T")
    return mask != 0
