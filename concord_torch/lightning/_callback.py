"""The Lightning callback."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger, MLFlowLogger, TensorBoardLogger, WandbLogger
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor

from .._base.runtime.diagnostics import warn
from .._base.runtime.names import public
from .._results.heatmap import heatmap
from ..nn._calls import is_generating
from ..nn._hooks import LayerHooks, LayerOutput
from ..nn._layout import dense_shape
from ..nn._monitor import GraphMonitor, Report
from ..nn._time_first import is_time_first


@public("concord_torch.lightning")
class GraphLogger(GraphMonitor, Callback):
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
        mask: A function from the batch to a (batch, tokens) mask that is False or 0 at padding.
            Without `batch_first`, a mask with the shape of a time-first output is applied as it
            stands. By default, the padding mask of the call around the layer is used.
        batch_first: False if the output is (tokens, batch, features). torch's recurrent and
            transformer modules, and the layers inside them, follow their own setting.
        skip_first: How many rows to leave out at the start of each sequence, counted among those
            that the mask keeps.
        picture: Also log an image of the matrix to TensorBoard, W&B and MLflow.
        save_dir: A folder to save each graph in.
        **options: Passed on to `fit`, except `transform`, `missing` and `rows`, which need rows.

    Attributes:
        graphs: The latest graph of each layer.

    Example:
        >>> callback = GraphLogger("encoder", lam=0.15)  # for Trainer(callbacks=[callback])
        >>> callback.graphs
        {}
    """

    _batch_mask: Tensor | None = None
    _is_mask_time_first: bool | None = None  # as the latest batch that was not square showed
    _in_backward = _is_alone = _has_resumed = False

    @property
    def state_key(self) -> str:
        """The key in a checkpoint. It names the settings if `layer` and `on` are not unique."""
        settings = {} if self._is_alone else self._settings()
        return self._generate_state_key(layers=self.layers, on=self.on, **settings)

    def state_dict(self) -> dict[str, Any]:
        """Return the rows since the last graph and that graph's edges, for a checkpoint."""
        return self._state()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume from a checkpoint.

        Args:
            state_dict: What `state_dict` returned.

        Raises:
            ValueError: If a newer release wrote it.
        """
        self._load_state(state_dict)
        self._has_resumed = True

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Choose keys that differ from those of other loggers, and make `save_dir`."""
        self._is_leader, self._last_step = trainer.is_global_zero, trainer.global_step
        loggers = [one for one in vars(trainer)["callbacks"] if isinstance(one, GraphLogger)]
        self._is_alone = sum((one.layers, one.on) == (self.layers, self.on) for one in loggers) < 2
        self._choose_labels(loggers)
        self._make_save_dir()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Attach the hooks."""
        if self._features is None and not self._handles:
            self._attach(
                LayerHooks(pl_module, self.layers, self._collect, is_active=self._is_collecting)
            )

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Attach the hooks, if `trainer.validate` runs without a fit."""
        self.on_fit_start(trainer, pl_module)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str = "") -> None:
        """Remove the hooks."""
        self._in_backward = False
        self._detach()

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
            self._forget_rows()
        self._has_resumed = False
        self._begin(batch, self.on == "train" and self._wants_this_epoch(trainer))

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: object, *rest: object
    ) -> None:
        """Stop collecting, and log the graphs if `every_n_steps` have passed."""
        self._end(outputs)
        if self.on == "train" and self.every_n_steps and self._is_step_due(trainer.global_step):
            self._report(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Log the graphs, if they are due."""
        if self.on == "train" and not self.every_n_steps and self._wants_this_epoch(trainer):
            self._report(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Warn if no graph was ever due."""
        self._warn_unless_reported(trainer.global_step)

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

    def _will_see_rows_again(self, trainer: Trainer, batch_idx: int) -> bool:
        """After a resume, a loader without a state of its own starts its epoch over."""
        loaders = CombinedLoader(trainer.train_dataloader).flattened
        if batch_idx and self.on == "train":
            return not all(hasattr(loader, "load_state_dict") for loader in loaders)
        return self.on == "validation" or not self.every_n_steps

    def _wants_this_epoch(self, trainer: Trainer) -> bool:
        return self._is_epoch_due(trainer.current_epoch + 1)

    def _wants_this_validation(self, trainer: Trainer) -> bool:
        if self.on != "validation" or trainer.sanity_checking:
            return False
        is_due = self._wants_this_epoch(trainer) and self._is_step_due(trainer.global_step)
        return is_due or trainer.state.fn == "validate"

    def _begin(self, batch: object, is_wanted: bool) -> None:
        self._is_listening = is_wanted
        self._batch_mask = self._mask(batch) if is_wanted and self._mask else None

    def _end(self, outputs: object) -> None:
        if self._is_listening and self._features is not None and outputs is not None:
            self._collect(LayerOutput(self.layers[0], self._features(outputs), (), [], []))
        self._is_listening, self._batch_mask = False, None

    def _is_collecting(self) -> bool:
        return self._is_listening and not self._in_backward and not is_generating()

    def _collect(self, output: LayerOutput) -> None:
        self._add(output, self._batch_first_mask(output))

    def _batch_first_mask(self, output: LayerOutput) -> Tensor | None:
        """Earlier releases took a time-first layer's mask as (tokens, batch), which still works."""
        mask = self._batch_mask
        if self._batch_first is not None or not isinstance(mask, Tensor):
            return mask
        shape = dense_shape(output, self._collectors[output.layer].feature_dim)
        if len(shape) < 2 or mask.ndim < 2 or not is_time_first(output, None):
            return mask
        if shape[0] != shape[1]:
            self._is_mask_time_first = mask.shape == shape
        elif self._is_mask_time_first is None:
            self._is_mask_time_first = True
            warn(
                f"layer {output.layer!r} has its tokens first, and its square mask is read as "
                "(tokens, batch) too. Return a (batch, tokens) mask, and pass batch_first=False."
            )
        return mask.transpose(0, 1) if self._is_mask_time_first else mask

    def _report(self, trainer: Trainer, module: LightningModule) -> None:
        step = trainer.global_step
        for report in self._reports(step, module.device if trainer.world_size > 1 else None):
            trainer.callback_metrics.update(
                {key: torch.tensor(value) for key, value in report.metrics.items()}
            )
            for logger in trainer.loggers if trainer.is_global_zero else ():
                logger.log_metrics(report.metrics, step)
                self._log_picture(functools.partial(_send_picture, logger, report, step))


def _send_picture(logger: Logger, report: Report, step: int) -> None:
    key = report.picture_key
    if isinstance(logger, TensorBoardLogger):
        logger.experiment.add_image(key, heatmap(report.graph), step, dataformats="HWC")
    elif isinstance(logger, WandbLogger):
        logger.log_image(key, [heatmap(report.graph)], step=step)
    elif isinstance(logger, MLFlowLogger):
        name = f"{key}/step-{step:08d}.png"
        logger.experiment.log_image(logger.run_id, heatmap(report.graph), artifact_file=name)
