"""A penalty on the direct dependences between learned features."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from .._base.runtime.names import public
from .._base.runtime.precision import full_precision, widest_dtype
from .._base.sparse import Symmetric
from .._base.storage.pickling import State, current, versioned
from .._data.validation import scalars
from .._data.validation.alignment import read_square
from .._data.validation.types import Group, Matrix
from .._engine.fitting import implicit
from .._engine.fitting.dataset import Dataset, form_of, from_moments
from .._engine.fitting.fitter import Fitter
from .._engine.options import Options
from .._engine.problem.moments import DeviceMoments, Moments
from .._engine.problem.standardize import unit_columns
from .._kernels import gain as compiled
from .._results.graph import Graph, contents_of, graph_from
from .._results.network import estimate_of
from . import _graph_state
from ._activations import (
    NEARLY_CONSTANT,
    as_padded_rows,
    as_rows,
    differentiable_correlation,
    gradient_scale,
    is_recomputing,
    moments_of,
    nan_loss,
    single_feature_message,
    with_gradient,
)
from ._bounded_gain import Batch, Standardised, bounded_gain
from ._checks import TrainingChecks
from ._compiled_gain import SolvedBatch, restored, start_at, stored
from ._exact_gain import gain_gradient
from ._running import blend, inner_covariance
from ._state import GroupHandle, Stateful

UNSAVED = ("_checks", "_solved", "_start_before")


@public("concord_torch.nn")
class ConcordRegularizer(Stateful):
    """A penalty on the edges of the features' graph. Add `weight * regularizer(z)` to a loss.

    The default penalty is the gain: how far the unwanted edges lower the CONCORD objective, divided
    by the number of features. It is zero exactly when none is selected, and ignores each feature's
    scale.

    Args:
        lam: The L1 penalty, as for `fit`. Dependences weaker than this are not penalised.
        allowed: A symmetric boolean (p, p) mask of the edges that cost nothing.
        mode: "gain", as above, or "l1": `lam` times the sum of |Ω| over the unwanted edges.
        decay: Blend in earlier batches, their weight multiplied by this at each step.
        feature_dim: The dimension of the features. All other dimensions count as samples.
        sync: In training, use the rows of all ranks of `group`. Every rank must then call the
            module equally often, with any number of rows.
        group: The process group for `sync`. The default is all ranks.
        tol: The solver's tolerance, as for `fit`. Without it, the gain may stop once its value is
            within 0.1% and its gradient's cosine is above 0.999.
        steps: Approach the gain by this many dense steps, in place of solving for it. The work is
            then fixed, waits for no device, and compiles whole. 8 is a good number.
        n_features: With `decay`, gives the state a fixed shape, which puts it in the state dict's
            own entries, as safetensors, `from_pretrained` and sharded checkpoints need.

    Attributes:
        running: With `decay`, the `RunningCovariance` of the batches so far. Otherwise None.

    Example:
        >>> import torch
        >>> regularizer = ConcordRegularizer(lam=0.2)
        >>> x = torch.linspace(-1, 1, 200)
        >>> float(regularizer(torch.stack([x, x**2], dim=1))), regularizer.graph.n_edges
        (0.0, 0)
        >>> bool(regularizer(torch.stack([x, x**3], dim=1)) > 0), regularizer.graph.n_edges
        (True, 1)
    """

    _version = 3  # version 2 has no start for the compiled call, which then begins at the graph
    _former_keys = _graph_state.KEYS
    _solved: SolvedBatch | None  # the latest batch, until its graph is asked for
    _start_before: compiled.Start | None  # where the latest compiled call began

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
        steps: int | None = None,
        n_features: int | None = None,
    ) -> None:
        super().__init__()
        self.lam = scalars.between("lam", lam, 0)
        self.allowed = None if allowed is None else _read_mask(allowed)
        self.mode = scalars.choice("mode", mode, ("gain", "l1"))
        self.steps = None if steps is None else scalars.integer("steps", steps, 1)
        if steps is not None and mode != "gain":
            raise ValueError('steps goes with mode="gain"; leave out one of them')
        self.n_features = (
            None if n_features is None else scalars.integer("n_features", n_features, 1)
        )
        if self.allowed is not None:
            if n_features not in (None, len(self.allowed)):
                raise ValueError(f"allowed is for {len(self.allowed)} features, not {n_features}")
            self.n_features = len(self.allowed)
        self.running = None if decay is None else inner_covariance(decay, self.n_features)
        self.feature_dim, self.sync = feature_dim, scalars.flag("sync", sync)
        if group is not None and not sync:
            raise ValueError("group has no effect without sync=True; pass that too")
        self._group = None if group is None else GroupHandle(group)
        self.tol = None if tol is None else scalars.between("tol", tol, 0)
        self._graph: Graph | None = None
        self._unfitted: tuple[Tensor, ...] | None = None  # with steps, the latest batch's S
        self._start: compiled.Start | None = None  # where the latest compiled call stopped
        self._reset_unsaved()

    def extra_repr(self) -> str:
        """Return the settings that `repr` shows."""
        steps = "" if self.steps is None else f", steps={self.steps}"
        return f"lam={self.lam}, mode={self.mode!r}, feature_dim={self.feature_dim}{steps}"

    @property
    def graph(self) -> Graph | None:
        """The graph of the latest usable batch, or None. Its fit may be finished on access."""
        unfitted, self._unfitted = self._unfitted, None
        if unfitted is not None and not unfitted[0].is_meta:
            correlation, length, weight = unfitted
            if weight >= 2 and correlation.isfinite().all() and length.isfinite().all():
                deviation = length.to(widest_dtype(length.device)) / weight.sqrt()
                covariance = correlation * torch.outer(deviation, deviation)
                moments = Moments(float(weight), deviation, covariance)
                self._fit(from_moments(moments, correlation.dtype, None, self._options))
        return self._finished_graph()

    @graph.setter
    def graph(self, graph: Graph | None) -> None:
        self._graph, self._unfitted = graph, None
        self._solved = self._start = self._start_before = None

    def forward(self, z: Tensor, mask: Tensor | None = None) -> Tensor:
        """Compute the penalty of one batch.

        Args:
            z: The features.
            mask: Has the shape of `z` without `feature_dim`, and is False or 0 at padding.

        Returns:
            A scalar that is never negative. It is NaN for a non-finite batch.

        Raises:
            ValueError: If `z` has the wrong number of features, or `mask` is not a 0/1 mask
                that fits it.
        """
        if self.steps is None:
            return self._exact(z, mask)
        if z.is_meta:  # the meta device has no autocast
            return self._bounded(z, mask, self.steps)
        with torch.autocast(z.device.type, enabled=False):
            penalty = self._bounded(z, mask, self.steps)
        return penalty if torch.compiler.is_compiling() else self._checked(z, mask, penalty)

    def __getstate__(self) -> State:
        self._finished_graph()
        state = {**super().__getstate__(), "_start": stored(self._start)}
        return versioned({name: value for name, value in state.items() if name not in UNSAVED})

    def __setstate__(self, state: State) -> None:
        state = current("ConcordRegularizer", state)
        super().__setstate__({**state, "_start": restored(state.get("_start"))})
        self._reset_unsaved()

    def _reset_unsaved(self) -> None:
        self._checks = TrainingChecks()
        self._solved = self._start_before = None

    def _finished_graph(self) -> Graph | None:
        # The start stays as it is, so that looking at the graph does not change the training.
        if self._solved is not None:
            self._graph, self._solved = self._solved.graph(), None
        return self._graph

    @property
    def _options(self) -> Options:
        return Options(tol=self.tol, progress=False)

    @property
    def _is_shared(self) -> bool:
        return self.sync and self.training and dist.is_available() and dist.is_initialized()

    @property
    def _batches_per_penalty(self) -> float:
        """How many batches' worth of rows one penalty rests on, once `decay` has warmed up."""
        decay = 0 if self.running is None else self.running.decay or 0
        group = self._group.group if self._group else None
        return (dist.get_world_size(group) if self._is_shared else 1) * (1 + decay) / (1 - decay)

    def _width(self) -> int | None:
        return self.n_features or (None if self.running is None else self.running.n_features)

    def _prepare(self, z: Tensor, rows: Tensor) -> Tensor | None:
        """Check the rows, follow them to their device, and return `allowed` there."""
        if message := single_feature_message(z, rows, self.feature_dim):
            raise ValueError(message)
        if self.allowed is not None and self.allowed.is_meta and not rows.is_meta:
            raise ValueError(
                "allowed has no values, because it was made on the meta device, where "
                'from_pretrained builds a model. Make it with device="cpu" or with NumPy.'
            )
        allowed = None if self.allowed is None else self.allowed.to(rows.device)
        if not rows.is_meta and self._device != rows.device:
            self._device, self.allowed = rows.device, allowed
        return allowed

    def _total(self, own: DeviceMoments) -> tuple[DeviceMoments, int]:
        """Add the other ranks' rows and the earlier batches. Also return the number of ranks."""
        total, ranks = own, 1
        if self._is_shared:
            group = self._group.group if self._group else None
            total, ranks = own.merged_across(group), dist.get_world_size(group)
        if self.running is not None:
            total = blend(self.running, total, keep=self.training)
        return total, ranks

    def _bounded(self, z: Tensor, mask: Tensor | None, steps: int) -> Tensor:
        rows, is_kept = as_padded_rows(
            z, mask, self.feature_dim, self._width(), may_synchronize=False
        )
        allowed, ranks = self._prepare(z, rows), 1
        if not len(rows):  # one row of padding, so that this rank still joins the collectives
            rows = torch.cat([rows, rows.new_zeros(1, rows.shape[1])])
            is_kept = rows.new_zeros(1, dtype=torch.bool)
        batch = Batch.of(rows.detach(), is_kept)
        if self.running is None and not self._is_shared:
            data = Standardised.of_batch(batch)
        else:
            total, ranks = self._total(batch.moments())
            data = Standardised.of_total(batch, total, is_kept)
        if not is_recomputing():
            self._unfitted = data.correlation, data.length, data.weight
        wants_gradient = rows.requires_grad and torch.is_grad_enabled()
        value, gradient = bounded_gain(data, self.lam, allowed, steps, wants_gradient)
        if gradient is None:
            return value
        return with_gradient(rows, value, gradient if ranks == 1 else gradient * ranks)

    @torch.compiler.disable
    def _exact(self, z: Tensor, mask: Tensor | None) -> Tensor:
        rows = as_rows(z, mask, self.feature_dim, self._width())
        allowed = self._prepare(z, rows)
        # Checkpointing must not drop the saved tensors, as a second solve could find other edges.
        with full_precision(rows.device), saved_tensors_hooks(Tensor.detach, Tensor.detach):
            if self.running is None and not self._is_shared and self.mode == "gain":
                penalty = self._of_batch(rows, allowed)
            else:
                penalty = self._of_total(rows, allowed)
        return self._checked(z, mask, penalty)

    def _checked(self, z: Tensor, mask: Tensor | None, penalty: Tensor) -> Tensor:
        self._checks.check_feature_dim(z, self.feature_dim)
        if self.training:
            self._checks.check_gradient(z, penalty)
            self._checks.check_rows(z, mask, self.feature_dim, self.lam, self._batches_per_penalty)
        return penalty

    def _of_batch(self, rows: Tensor, allowed: Tensor | None) -> Tensor:
        """The gain of this batch alone, which needs no S when the features are many."""
        if not len(rows):
            return (rows * 0).sum()
        start = None
        if allowed is None and self._suits_compiled(rows) and (found := self._solve_compiled(rows)):
            if found.is_solved:
                return _penalty_of(found, rows)
            start = found.reached.omega
        columns = unit_columns(rows.detach()[None], rows.dtype)
        if not columns.deviation.isfinite().all():
            return nan_loss(rows)
        if len(rows) < 2:
            return (rows * 0).sum()
        fitter, graph = self._fit(Dataset(*form_of(columns, self._options), len(rows), None), start)
        if not _unwanted(graph, allowed).any():
            return (rows * 0).sum()
        scale = gradient_scale(columns.deviation[0]) / len(rows) ** 0.5
        return self._gain(fitter, graph, allowed, rows, columns.unit[0], scale, True)

    def _suits_compiled(self, rows: Tensor) -> bool:
        """After a batch on which the general solver was slow, the call would only hand over."""
        latest = self._graph if self._start is None else None
        was_slow = latest is not None and latest.n_iter > 2 * compiled.max_sweeps(rows)
        return compiled.covers(rows) and not was_slow

    def _solve_compiled(self, rows: Tensor) -> compiled.Gain | None:
        # A recomputed pass starts where the first one did, so that it stops where that did.
        is_repeat = is_recomputing() and self._start is not None
        start = self._start_before if is_repeat else self._start or start_at(self._graph)
        wants_gradient = rows.requires_grad and torch.is_grad_enabled()
        found = compiled.gain(rows, self.lam, self.tol, start, NEARLY_CONSTANT, wants_gradient)
        if found and found.is_solved and not is_recomputing():
            self._graph, self._start, self._start_before = None, found.reached, start
            self._solved = SolvedBatch(
                found.unit, found.deviation, found.reached.omega, found.sweeps, self.lam, self.tol
            )
        return found

    def _of_total(self, rows: Tensor, allowed: Tensor | None) -> Tensor:
        on_device, ranks = self._total(moments_of(rows).on_device())
        total = on_device.read()
        if not total.is_finite():
            return nan_loss(rows)
        if total.weight < 2 or not (len(rows) or self._is_shared):
            return (rows * 0).sum()
        fitter, graph = self._fit(from_moments(total, rows.dtype, None, self._options))
        if not (is_unwanted := _unwanted(graph, allowed)).any():
            return (rows * 0).sum()
        if self.mode == "gain":
            deviation, root = total.covariance.diagonal().sqrt(), total.weight**0.5
            unit = (rows.detach() - total.mean) * (deviation * root).reciprocal().nan_to_num(0, 0)
            scale = gradient_scale(deviation) * (ranks / root)
            return self._gain(fitter, graph, allowed, rows, unit.to(rows.dtype), scale, False)
        problem, omega = fitter.problem(self.lam), estimate_of(graph).omega
        operand = differentiable_correlation(fitter.form.stacked[0], rows, total, ranks)[None]
        differentiable = implicit.minimiser(problem, omega, operand, True, None, fitter.tol)
        return (2 * self.lam * differentiable.off_diagonal[is_unwanted].abs().sum()).to(rows.dtype)

    def _fit(self, dataset: Dataset, start: Symmetric | None = None) -> tuple[Fitter, Graph]:
        fitter, form = Fitter(dataset, self._options), dataset.form
        earlier = self._start or start_at(self._graph)
        if start is None and earlier is not None and earlier.omega.pattern.nodes == form.p:
            start = earlier.omega
        if start is not None:
            pattern, values = start.to(form.device)
            start = Symmetric(pattern, values.detach().to(form.dtype))
        (graph,) = fitter.graphs(fitter.solve(self.lam, start), self.lam)
        if not is_recomputing():
            self.graph = graph
        return fitter, graph

    def _gain(
        self,
        fitter: Fitter,
        graph: Graph,
        allowed: Tensor | None,
        rows: Tensor,
        unit: Tensor,
        scale: Tensor,
        is_whole: bool,
    ) -> Tensor:
        p, omega = graph.n_nodes, estimate_of(graph).omega
        minimum, restricted = p / 2, None
        if allowed is not None:
            lam = torch.where(allowed, unit.new_full((), self.lam), torch.inf)
            (within,) = fitter.graphs(fitter.solve(lam, omega), lam)
            minimum, restricted = within.objective, estimate_of(within).omega
        value = unit.new_full((), max(minimum - graph.objective, 0.0) / p)
        if not (rows.requires_grad and torch.is_grad_enabled()):
            return value
        gradient = gain_gradient(fitter.form, unit, omega, restricted, is_whole)
        return with_gradient(rows, value, gradient.mul_((scale / p).to(rows.dtype)))

    def _move(self) -> None:
        graph = self._finished_graph()
        self.graph = None if graph is None else graph.to(self._device)
        if self.allowed is not None and not self.allowed.is_meta:
            self.allowed = self.allowed.to(self._device)

    def _export_metadata(self) -> dict[str, Any]:
        # With steps, saving must not start a fit.
        if self._unfitted is not None or (graph := self._finished_graph()) is None:
            return {}
        start = {} if self._start is None else {"start": stored(self._start)}
        return {"graph": contents_of(graph), **start}

    def _restore(self, state: Mapping[str, Any]) -> None:
        graph = graph_from(state["graph"]) if "graph" in state else None
        if "omega" in state:
            graph = _graph_state.restore(state, self._options.record())
        self.graph = graph if graph is None else graph.to(self._device)
        self._start = restored(state.get("start"))


def _penalty_of(found: compiled.Gain, rows: Tensor) -> Tensor:
    if not len(found.reached.omega.pattern):
        return (rows * 0).sum()
    value = rows.new_full((), found.value)
    return value if found.gradient is None else with_gradient(rows, value, found.gradient)


def _unwanted(graph: Graph, allowed: Tensor | None) -> Tensor:
    pattern = estimate_of(graph).pattern
    if allowed is None:
        return torch.ones_like(pattern.first, dtype=torch.bool)
    return ~allowed[pattern.first, pattern.second]


def _read_mask(allowed: Matrix) -> Tensor:
    # from_pretrained makes meta the default device, where a converted array would lose its values.
    with torch.device(allowed.device if isinstance(allowed, Tensor) else "cpu"):
        mask = read_square(allowed, "allowed").values
    if mask.is_meta:
        return mask != 0
    if mask.ndim != 2 or mask.shape[0] != mask.shape[1] or ((mask != 0) & (mask != 1)).any():
        raise ValueError(
            f"allowed must be a boolean (p, p) mask, not {mask.dtype} of shape {tuple(mask.shape)}"
        )
    if not torch.equal(mask, mask.T):
        raise ValueError("allowed is not symmetric; pass allowed | allowed.T")
    return mask != 0
