"""The Lightning callback."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor
from torch.utils.hooks import RemovableHandle
from typing_extensions import Unpack

from .. import ConcordWarning
from .._api.fit import fit
from .._base.runtime.diagnostics import warn
from .._base.runtime.names import public
from .._base.storage.atomic import PathLike
from .._base.storage.pickling import State, current, versioned
from .._data.validation import scalars
from .._data.validation.types import Lam
from .._engine.options import FitKeywords, Options
from .._results.graph import Graph
from ..nn import RunningCovariance
from . import _hooks, _reports
from ._collector import Collector

STATE_VERSION = 1


@public("concord_torch.lightning")
class GraphLogger(Callback):
    """Fits the graph of a layer's features now and then, and logs `graph/<layer>/...`.

    Each graph is of the features that passed since the one before, on all ranks.

    Args:
        layer: The name of a submodule, or several. With `features`, the label to log under.
        lam: As for `fit`. None chooses it anew for each graph.
        features: In place of a hook, a function from what the step returns to the features.
        on: "train" or "validation".
        every_n_epochs: Fit after every so many epochs. The default is every epoch.
        every_n_steps: Fit after every so many optimiser steps, in place of epochs.
        feature_dim: The dimension of the features. All other dimensions count as samples.
        mask: A function from the batch to a mask that is False or 0 at padding.
        picture: Also log an image of the matrix to TensorBoard, W&B and MLflow.
        save_dir: A folder to save each graph in.
        **options: Passed on to `fit`.

    Attributes:
        graphs: The latest graph of each layer.

    Example:
        >>> callback = GraphLogger("encoder", lam=0.15)  # for Trainer(callbacks=[callback])
        >>> callback.graphs
        {}
    """

    def __init__(
        self,
        layer: str | Sequence[str] | None = None,
        lam: Lam | str | None = None,
        *,
        features: Callable[[Any], Tensor] | None = None,
        on: str = "train",
        every_n_epochs: int | None = None,
        every_n_steps: int | None = None,
        feature_dim: int = -1,
        mask: Callable[[Any], Tensor] | None = None,
        picture: bool = True,
        save_dir: PathLike | None = None,
        **options: Unpack[FitKeywords],
    ) -> None:
        layer = "features" if layer is None and features is not None else layer
        self.layers = list(dict.fromkeys([layer] if isinstance(layer, str) else layer or ()))
        if not self.layers or (features is not None and len(self.layers) > 1):
            raise ValueError("pass layer, the names of submodules, or features with one label")
        if every_n_epochs is not None and every_n_steps is not None:
            raise ValueError("pass either every_n_epochs or every_n_steps")
        if isinstance(lam, int | float):
            scalars.non_negative("lam", lam)
        elif isinstance(lam, str):
            scalars.choice("lam", lam, ("ebic",))
        Options.of({name: value for name, value in options.items() if name != "n_edges"})
        self.lam, self.on = lam, scalars.choice("on", on, ("train", "validation"))
        self.every_n_epochs, self.every_n_steps = (
            None if every is None else scalars.integer(f"every_n_{unit}", every, 1)
            for unit, every in (("epochs", every_n_epochs), ("steps", every_n_steps))
        )
        self.graphs: dict[str, Graph] = {}
        self._features, self._mask, self._picture = features, mask, picture
        self._save_dir = None if save_dir is None else Path(save_dir)
        self._options: FitKeywords = {"progress": False, **options}
        self._collectors = {name: Collector(name, feature_dim) for name in self.layers}
        self._previous_keys: dict[str, Tensor] = {}
        self._handles: list[RemovableHandle] = []
        self._last_step, self._is_leader = 0, True
        self._is_listening, self._in_backward = False, False
        self._batch_mask: Tensor | None = None
        self._is_alone = self._has_resumed = False
        self._labels: dict[str, str] = {}  # what sets it apart from other loggers of each layer

    def __getstate__(self) -> State:
        collectors = {name: one.plain() for name, one in self._collectors.items()}
        return versioned({**vars(self), "_collectors": collectors})

    def __setstate__(self, state: State) -> None:
        state = current("GraphLogger", state)
        collectors = {name: Collector(name, *one) for name, one in state["_collectors"].items()}
        vars(self).update(state, _collectors=collectors)

    @property
    def state_key(self) -> str:
        """The key in a checkpoint. It names the settings if `layer` and `on` are not unique."""
        settings = {} if self._is_alone else self._settings()
        return self._generate_state_key(layers=self.layers, on=self.on, **settings)

    def state_dict(self) -> dict[str, Any]:
        """Return the rows since the last graph and that graph's edges, for a checkpoint."""
        return {
            "version": STATE_VERSION,
            "last_step": self._last_step,
            "previous_keys": dict(self._previous_keys),
            "running": {
                name: dict(one.running().state_dict()) for name, one in self._collectors.items()
            },
        }

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume from a checkpoint.

        Args:
            state_dict: What `state_dict` returned.

        Raises:
            ValueError: If a newer release wrote it.
        """
        if state_dict["version"] > STATE_VERSION:
            raise ValueError("the GraphLogger state is from a newer concord_torch; upgrade it")
        self._last_step = state_dict["last_step"]
        self._previous_keys, self._has_resumed = dict(state_dict["previous_keys"]), True
        if self._is_leader:  # the checkpoint holds its rows alone, which must count only once
            for name, one in self._collectors.items():
                one.running().load_state_dict(state_dict["running"][name])

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Choose keys that differ from those of other loggers, and make `save_dir`."""
        self._is_leader, self._last_step = trainer.is_global_zero, trainer.global_step
        loggers = [one for one in vars(trainer)["callbacks"] if isinstance(one, GraphLogger)]
        self._is_alone = sum((one.layers, one.on) == (self.layers, self.on) for one in loggers) < 2
        for layer in self.layers:
            same_layer = [one for one in loggers if layer in one.layers]
            descriptions = [{"on": one.on, **one._settings()} for one in same_layer]  # noqa: SLF001
            self._labels[layer] = _reports.label(descriptions, same_layer.index(self))
        if self._save_dir is not None and self._is_leader:
            self._save_dir.mkdir(parents=True, exist_ok=True)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Attach the hooks."""
        if self._features is None and not self._handles:
            for name in self.layers:
                self._handles.append(_hooks.attach(pl_module, name, self._collect))
            _hooks.reset_compiled_code()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Attach the hooks, if `trainer.validate` runs without a fit."""
        self.on_fit_start(trainer, pl_module)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str = "") -> None:
        """Remove the hooks."""
        self._is_listening = self._in_backward = False
        while self._handles:
            self._handles.pop().remove()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """Remove the hooks."""
        self.teardown(trainer, pl_module)

    def on_train_batch_start(
        self, trainer: Trainer, _: LightningModule, batch: object, batch_idx: int
    ) -> None:
        """Start collecting, if this batch counts towards a graph."""
        if self._has_resumed and self._will_see_rows_again(trainer, batch_idx):
            for collector in self._collectors.values():
                collector.running().reset()
        self._has_resumed = False
        self._begin(batch, self.on == "train" and self._wants_this_epoch(trainer))

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: object, *rest: object
    ) -> None:
        """Stop collecting, and log the graphs if `every_n_steps` have passed."""
        self._end(outputs)
        if self.on == "train" and self.every_n_steps and self._is_step_due(trainer):
            self._report(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Log the graphs, if they are due."""
        if self.on == "train" and not self.every_n_steps and self._wants_this_epoch(trainer):
            self._report(trainer, pl_module)

    def on_validation_batch_start(
        self, trainer: Trainer, _: LightningModule, batch: object, *rest: object
    ) -> None:
        """Start collecting, if this batch counts towards a graph."""
        self._begin(batch, self._wants_this_validation(trainer))

    def on_validation_batch_end(
        self, trainer: Trainer, _: LightningModule, outputs: object, *rest: object
    ) -> None:
        """Stop collecting."""
        self._end(outputs)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Log the graphs, if they are due."""
        if self._wants_this_validation(trainer):
            self._report(trainer, pl_module)

    def on_before_backward(
        self, trainer: Trainer, pl_module: LightningModule, loss: Tensor
    ) -> None:
        """Pause, since activation checkpointing runs the layer a second time."""
        self._in_backward = True

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """End the pause."""
        self._in_backward = False

    def _settings(self) -> dict[str, object]:
        schedule = {"every_n_epochs": self.every_n_epochs, "every_n_steps": self.every_n_steps}
        settings = {"lam": self.lam, **schedule, **self._options, "progress": None}
        return {
            name: _reports.brief(value) for name, value in settings.items() if value is not None
        }

    def _will_see_rows_again(self, trainer: Trainer, batch_idx: int) -> bool:
        """After a resume, a loader without a state of its own starts its epoch over."""
        loaders = CombinedLoader(trainer.train_dataloader).flattened
        if batch_idx and self.on == "train":
            return not all(hasattr(loader, "load_state_dict") for loader in loaders)
        return self.on == "validation" or not self.every_n_steps

    def _wants_this_epoch(self, trainer: Trainer) -> bool:
        return (trainer.current_epoch + 1) % (self.every_n_epochs or 1) == 0

    def _is_step_due(self, trainer: Trainer) -> bool:
        every = self.every_n_steps
        return every is None or trainer.global_step // every > self._last_step // every

    def _wants_this_validation(self, trainer: Trainer) -> bool:
        if self.on != "validation" or trainer.sanity_checking:
            return False
        is_due = self._wants_this_epoch(trainer) and self._is_step_due(trainer)
        return is_due or trainer.state.fn == "validate"

    def _begin(self, batch: object, is_wanted: bool) -> None:
        self._is_listening = is_wanted
        self._batch_mask = self._mask(batch) if is_wanted and self._mask else None

    def _end(self, outputs: object) -> None:
        if self._is_listening and self._features is not None and outputs is not None:
            self._collect(self.layers[0], self._features(outputs))
        self._is_listening, self._batch_mask = False, None

    def _collect(self, layer: str, z: Tensor) -> None:
        if self._is_listening and not self._in_backward:
            self._collectors[layer].add(z, self._batch_mask)

    def _report(self, trainer: Trainer, module: LightningModule) -> None:
        self._last_step = trainer.global_step
        for layer, collector in self._collectors.items():
            own = collector.running()
            is_shared = trainer.world_size > 1 and dist.is_initialized()
            running = own.to(module.device).across_ranks() if is_shared else own
            graph = self._fit(layer, running)
            own.reset()
            if graph is not None:
                self._publish(trainer, layer, graph)

    def _fit(self, layer: str, running: RunningCovariance) -> Graph | None:
        if running.n_samples < 2:
            warn(
                f"GraphLogger saw fewer than 2 finite rows from {layer!r}, and logs no graph. If "
                "that module is never called itself, name its parent, or pass features=."
            )
            return None
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "constant column", ConcordWarning
            )  # such as unused ReLUs
            S, n = running.covariance, running.n_samples
            return fit(covariance=S, n_samples=n, lam=self.lam, **self._options)

    def _publish(self, trainer: Trainer, layer: str, graph: Graph) -> None:
        measures = _reports.measures(graph, self._previous_keys.get(layer))
        label = self._labels.get(layer, "")
        folder = f"graph/{layer}/{label}" if label else f"graph/{layer}"
        metrics = {f"{folder}/{name}": value for name, value in measures.items()}
        self.graphs[layer], self._previous_keys[layer] = graph, _reports.edge_keys(graph)
        trainer.callback_metrics.update(
            {key: torch.tensor(value) for key, value in metrics.items()}
        )
        if not trainer.is_global_zero:
            return
        step = trainer.global_step
        for logger in trainer.loggers:
            logger.log_metrics(metrics, step)
            if self._picture:
                _reports.log_picture(logger, f"{folder}/matrix", graph, step)
        if self._save_dir is not None:
            name = re.sub(
                r"[^\w.-]", "_", "-".join(filter(None, [layer, label.removeprefix(self.on)]))
            )
            graph.save(self._save_dir / f"{name}-{self.on}-{step:08d}.npz")
