"""What a callback needs from the Trainer, and is not given through its events."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import Tensor
from transformers import Trainer
from transformers.integrations import MLflowCallback, TensorBoardCallback, WandbCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from .._results.heatmap import heatmap
from ..nn._monitor import Report


def trainer_calls(callback: object, *methods: str) -> Iterator[dict[str, Any]]:
    """Yield the local variables of each running call of these methods of the callback's Trainer.

    Events pass neither the Trainer, which alone can log to its integrations, nor the checkpoint
    that it resumes from. None marks the start of an evaluation. So they are read off the stack.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in methods:
            trainer = frame.f_locals.get("self")
            if isinstance(trainer, Trainer) and callback in trainer.callback_handler.callbacks:
                yield frame.f_locals
        frame = frame.f_back


def is_inside(callback: object, method: str) -> bool:
    return next(trainer_calls(callback, method), None) is not None


def trainer_of(callback: object) -> Trainer:
    for call in trainer_calls(callback, "train", "evaluate", "predict"):
        return call["self"]
    raise RuntimeError("GraphCallback works only in the callbacks of a transformers.Trainer")


def training_argument(callback: object, name: str) -> Any:
    """An argument of the running `Trainer.train`, or None."""
    return next(trainer_calls(callback, "train"), {}).get(name)


def withheld_labels(callback: object) -> Tensor | None:
    """The labels that `compute_loss` keeps from the model, for smoothing or a loss of its own."""
    found = (call.get("labels") for call in trainer_calls(callback, "compute_loss"))
    return next((labels for labels in found if isinstance(labels, Tensor)), None)


def evaluation_name(callback: object) -> str:
    """The name of the set being evaluated: "a" for the metrics `eval_a_*`, and "" for `eval_*`."""
    prefix = next(trainer_calls(callback, "evaluate"), {}).get("metric_key_prefix", "eval")
    return "" if prefix == "eval" else prefix.removeprefix("eval_")


def checkpoint_folder(callback: object, step: int) -> Path:
    """The folder that the Trainer has just saved to."""
    trial = training_argument(callback, "trial")
    run = trainer_of(callback)._get_output_dir(trial)  # noqa: SLF001
    return Path(run, f"{PREFIX_CHECKPOINT_DIR}-{step}")


def log_metrics(trainer: Trainer, metrics: dict[str, float]) -> None:
    should_log = trainer.control.should_log  # logging clears it, which would skip the loss
    trainer.log(dict(metrics))
    trainer.control.should_log = should_log


def send_picture(trainer: Trainer, report: Report) -> None:
    key, step = report.picture_key, trainer.state.global_step
    for callback in trainer.callback_handler.callbacks:
        if isinstance(callback, TensorBoardCallback) and callback.tb_writer is not None:
            image = heatmap(report.graph)
            callback.tb_writer.add_image(f"train/{key}", image, step, dataformats="HWC")
            callback.tb_writer.flush()
        elif isinstance(callback, WandbCallback):
            wandb = callback._wandb  # noqa: SLF001
            picture = wandb.Image(heatmap(report.graph))
            wandb.log({f"train/{key}": picture, "train/global_step": step})
        elif isinstance(callback, MLflowCallback):
            name = f"{key}/step-{step:08d}.png"
            callback._ml_flow.log_image(heatmap(report.graph), artifact_file=name)  # noqa: SLF001
