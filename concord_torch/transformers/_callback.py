"""The callback for Hugging Face's Trainer."""

from __future__ import annotations

import functools
import zlib
from pathlib import Path
from typing import Any

import torch
from torch import nn
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from .._base.runtime.diagnostics import warn
from .._base.runtime.names import public
from .._base.storage.atomic import atomic_write
from ..nn._calls import is_generating, mask_by, may_take_mask
from ..nn._hooks import LayerHooks, LayerOutput
from ..nn._monitor import GraphMonitor
from . import _trainer


@public("concord_torch.transformers")
class GraphCallback(GraphMonitor, TrainerCallback):
    """Fits the graph of a layer's features now and then, and logs `graph/<layer>/...`.

    Each graph is of the features that passed since the one before, on all ranks. The numbers go
    wherever the Trainer reports to. The state is saved in each checkpoint, and is restored by
    `trainer.train(resume_from_checkpoint=...)`.

    Args:
        layer: The name of a submodule, or several. With `features`, the label to log under.
        lam: As for `fit`. None chooses it anew for each graph.
        features: In place of a layer, a function from the model's output to the features.
        on: "train", or "validation" for the Trainer's evaluations.
        every_n_epochs: Fit after every so many epochs. The default is every epoch.
        every_n_steps: Fit after every so many optimiser steps, in place of epochs.
        feature_dim: The dimension of the features. All other dimensions count as samples.
        mask: A function from the dict of the model's arguments to a mask that is False or 0 at
            padding, of shape (batch, tokens). By default, the call's padding mask is used.
        batch_first: False if the output is (tokens, batch, features). torch's recurrent and
            transformer modules, and the layers inside them, follow their own setting.
        skip_first: How many rows to leave out at the start of each sequence, counted among those
            that the mask keeps.
        picture: Also log an image of the matrix to TensorBoard, W&B and MLflow.
        save_dir: A folder to save each graph in.
        **options: Passed on to `fit`, except `transform`, `missing` and `rows`, which need rows.

    Attributes:
        graphs: The latest graph of each layer. With a dict of evaluation sets, the keys are
            `<layer>/<set>`.

    Example:
        >>> callback = GraphCallback("transformer.h.2", lam=0.15, every_n_steps=100)
        >>> callback.graphs  # filled once Trainer(callbacks=[callback]) has trained
        {}
    """

    _epoch = 0  # the one in progress, counted from 1

    def on_init_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Check the layers' names. For validation, attach the hooks, as no event precedes it."""
        hooks = self._hooks(kwargs["model"])
        if self.on == "validation":
            self._attach(hooks)

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Attach the hooks, and restore the state if the Trainer resumes."""
        self._set_up(state)
        self._attach(self._hooks(kwargs["model"]))
        self._forget_rows()
        self._previous_keys, self._last_step = {}, state.global_step
        self._reported_step = None
        self._epoch = int(state.epoch or 0)
        if folder := _trainer.training_argument(self, "resume_from_checkpoint"):
            self._resume(Path(folder), args)

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Remove the hooks, unless a later `trainer.evaluate()` needs them."""
        if self.on == "train":
            self._detach()
        self._warn_unless_reported(state.global_step)

    def on_epoch_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Count the epoch."""
        self._epoch += 1

    def on_epoch_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Log the graphs of an epoch that ended early, or whose length was not known."""
        if self._reports_this_epoch() and self._last_step < state.global_step:
            self._report(args, state)

    def on_step_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Start collecting, if this step counts towards a graph."""
        self._is_listening = self.on == "train" and self._is_epoch_due(self._epoch)

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Stop collecting, and log the graphs that are due, before any checkpoint of this step."""
        self._is_listening = False
        if self.every_n_steps:
            is_due = self.on == "train" and self._is_step_due(state.global_step)
        else:
            is_due = self._reports_this_epoch() and (state.epoch or 0) >= self._epoch
        if is_due:
            self._report(args, state)

    def on_prediction_step(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Attach the hooks of a callback that was added after the Trainer was made."""
        if self.on == "validation" and not self._handles:
            self._attach(self._hooks(kwargs["model"]))
            warn(
                "GraphCallback missed the first batch of this evaluation; pass it in "
                "Trainer(callbacks=...) in place of add_callback"
            )

    def on_evaluate(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Log the graphs of an evaluation, and add their numbers to its metrics."""
        if self._wants_this_evaluation():
            self._set_up(state)
            kwargs["metrics"].update(self._report(args, state, _trainer.evaluation_name(self)))

    def on_save(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        """Save the rows of all ranks since the last graph, and its edges, in the checkpoint."""
        saved = self._state(_shared_on(args))
        if args.should_save:
            folder = _trainer.checkpoint_folder(self, state.global_step)
            with atomic_write(folder / self._file_name()) as stream:
                torch.save(saved, stream)

    def _hooks(self, model: nn.Module) -> LayerHooks:
        return LayerHooks(
            model,
            self.layers if self._features is None else [""],
            self._collect,
            is_active=self._is_collecting,
            watches=may_take_mask if self._mask is None else lambda _: True,
        )

    def _set_up(self, state: TrainerState) -> None:
        callbacks = _trainer.trainer_of(self).callback_handler.callbacks
        self._is_leader = state.is_world_process_zero
        self._choose_labels([one for one in callbacks if isinstance(one, GraphCallback)])
        self._make_save_dir()

    def _file_name(self) -> str:
        """The same in every run, and different for each of a Trainer's callbacks."""
        identity = repr((self.on, [(layer, self._labels[layer]) for layer in self.layers]))
        return f"graph_callback_{zlib.crc32(identity.encode()):08x}.pt"

    def _resume(self, folder: Path, args: TrainingArguments) -> None:
        if not (file := folder / self._file_name()).is_file():
            warn(f"{folder} has no state of this GraphCallback, so its next graph starts from here")
            return
        self._load_state(torch.load(file, map_location="cpu", weights_only=True))
        if args.ignore_data_skip:  # the epoch starts over, and its rows would count twice
            self._forget_rows()

    def _reports_this_epoch(self) -> bool:
        return self.on == "train" and not self.every_n_steps and self._is_epoch_due(self._epoch)

    def _wants_this_evaluation(self) -> bool:
        if self.on != "validation" or not _trainer.is_inside(self, "evaluate"):
            return False
        if not _trainer.is_inside(self, "train"):
            return True
        step = _trainer.trainer_of(self).state.global_step
        is_further_set = step == self._reported_step  # each set is an evaluation of its own
        return self._is_epoch_due(self._epoch) and (self._is_step_due(step) or is_further_set)

    def _is_collecting(self) -> bool:
        # The Trainer has no event for errors, so the hooks can outlive a training that failed.
        is_training = self._is_listening and _trainer.is_inside(self, "train")
        return (is_training or self._wants_this_evaluation()) and not is_generating()

    def _collect(self, output: LayerOutput) -> None:
        is_unlabelled = all(call.tensor("labels") is None for call in output.calls)
        if is_unlabelled and (labels := _trainer.withheld_labels(self)) is not None:
            output = output._replace(calls=[call.with_labels(labels) for call in output.calls])
        if self._features is not None:
            value = self._features(output.value)
            is_of_encoder = any(value is states for states in _encoder_states(output.value))
            output = output._replace(layer=self.layers[0], value=value, is_of_encoder=is_of_encoder)
        self._add(output, None if self._mask is None else mask_by(self._mask, output.calls))

    def _report(
        self, args: TrainingArguments, state: TrainerState, dataset: str = ""
    ) -> dict[str, float]:
        trainer = _trainer.trainer_of(self)
        reports = self._reports(state.global_step, _shared_on(args), dataset)
        metrics = {key: value for report in reports for key, value in report.metrics.items()}
        if metrics:
            _trainer.log_metrics(trainer, metrics)
        for report in reports if self._is_leader else ():
            self._log_picture(functools.partial(_trainer.send_picture, trainer, report))
        return metrics


def _shared_on(args: TrainingArguments) -> torch.device | None:
    return args.device if args.world_size > 1 else None


def _encoder_states(output: object) -> list[object]:
    states = getattr(output, "encoder_hidden_states", None) or ()
    return [getattr(output, "encoder_last_hidden_state", None), *states]
