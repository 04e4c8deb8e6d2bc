"""Records the outputs of a model's layers as a table."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._base.runtime.diagnostics import Name, warn
from .._base.runtime.names import public
from .._data.validation import scalars
from .._data.validation.arrays import working_dtype
from .._results.data_table import DataTable
from ._calls import mask_by
from ._hooks import LayerHooks, LayerOutput, layer_names, modules_down_to, reset_compiled_code
from ._layout import UNKNOWN_TOKEN, Layout, batch_first_warning, feature_dim_warning, locate_rows
from ._sample import Rows, SequenceSample

DEFAULT_ROWS = 100_000
DEFAULT_VALUES = 2**28  # 1 GiB in float32
HOW_TO_RECORD_GENERATED = "Generate first, then record one forward pass over the finished texts."


@public("concord_torch.nn")
class Recorder:
    """A context manager that records the outputs of layers, for `fit`, `infer` and `compare`.

    Each token, or each pixel of a feature map, is a row. Each text or image is a sequence. The
    recorder leaves out padding, and keeps a uniform sample of whole sequences on the CPU. The
    sample depends only on `seed`, `max_rows` and the order and lengths of the sequences.

    Args:
        model: Any module. It may be compiled, or wrapped in DDP.
        layers: A name from `model.named_modules()`, or several, which then stand side by side. Of
            a tuple or dict output, the first item is recorded.
        max_rows: The most rows to keep. The default is 100,000, or fewer if those would take more
            than 1 GiB in float32.
        mask: A function from the batch to a mask that is False or 0 at the rows to leave out, or
            to None. The batch is the model's only positional argument, or else a dict of its
            arguments by name. A mask of tokens is always (batch, tokens). By default, the call's
            `attention_mask`, `src_key_padding_mask` or `tgt_key_padding_mask` is used.
        feature_dim: The dimension of the features: 1 for (batch, channels, height, width).
        batch_first: False if the output is (tokens, batch, features). torch's recurrent and
            transformer modules, and the layers inside them, follow their own setting.
        skip_first: How many rows to leave out at the start of each sequence, counted among those
            that the mask keeps.
        seed: Chooses the sample. The global random state is not used.

    Attributes:
        layers: The names of the recorded layers.

    Raises:
        ValueError: If the model has no such layer. The message lists the nearest names.

    Example:
        >>> import torch
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.Tanh())
        >>> with Recorder(model, "1", skip_first=1) as recorder:
        ...     for batch in torch.ones(6, 5, 4).split(2):
        ...         _ = model(batch)
        >>> table = recorder.table()
        >>> table.shape, table.names, table.annotations["position"][:5]
        ((24, 3), ['1:0', '1:1', '1:2'], [1, 2, 3, 4, 1])
    """

    def __init__(
        self,
        model: nn.Module,
        layers: str | Sequence[str],
        *,
        max_rows: int | None = None,
        mask: Callable[[Any], Tensor | None] | None = None,
        feature_dim: int = -1,
        batch_first: bool | None = None,
        skip_first: int = 0,
        seed: int = 0,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
        if mask is not None and not callable(mask):
            raise TypeError(
                f"mask must be a function from the batch to a mask, not {type(mask).__name__}"
            )
        self.layers = layer_names(layers)
        if not self.layers:
            raise ValueError("layers is empty; pass a name from model.named_modules()")
        for layer in self.layers:
            modules_down_to(model, layer)
        self._model, self._mask, self._feature_dim = model, mask, feature_dim
        self._max_rows = None if max_rows is None else scalars.integer("max_rows", max_rows, 1)
        self._batch_first = (
            None if batch_first is None else scalars.flag("batch_first", batch_first)
        )
        self._skip_first = scalars.integer("skip_first", skip_first, 0)
        self._sample = SequenceSample(scalars.integer("seed", seed, 0))
        self._widths: dict[str, int] = {}
        self._pass: dict[str, tuple[Tensor, Layout]] = {}  # the layers of the pass in progress
        self._previous_ids: Tensor | None = None
        self._warnings: set[str] = set()
        self._cleanup: contextlib.ExitStack | None = None

    def __enter__(self) -> Self:
        """Attach the hooks. A recorder that is entered again adds to its rows."""
        if self._cleanup is not None:
            raise RuntimeError("this Recorder is already recording; make a second one")
        hooks = LayerHooks(
            self._model, self.layers, self._record, on_return=self._end_call, watches=lambda _: True
        )
        with contextlib.ExitStack() as cleanup:
            # Compiled code does not call hooks that were added later. Running it eagerly for now
            # keeps what was compiled, which torch 2.5 cannot do.
            if hasattr(torch.compiler, "set_stance"):
                cleanup.enter_context(torch.compiler.set_stance("force_eager"))
            else:
                reset_compiled_code()
            for handle in hooks.attach():
                cleanup.callback(handle.remove)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        """Remove the hooks. The rows of all finished forward passes are kept."""
        cleanup, self._cleanup, self._previous_ids = self._cleanup, None, None
        if cleanup is not None:
            cleanup.close()
        unfinished, self._pass = self._pass, {}
        if unfinished and kind is None:
            raise ValueError(self._not_called_message(unfinished))

    def table(self) -> DataTable:
        """Gather the rows recorded so far, in the order in which the model saw them.

        Returns:
            A table on the CPU, in float32 unless the outputs are float64, with columns named
            `layer:index`. Its annotations are "sequence" (counted from 0 over all batches),
            "position" (counted from 0, without padding) and, where the call had `input_ids`,
            "token". Its `clusters` is "sequence", unless every sequence has a single row.

        Raises:
            ValueError: If no row was recorded. The message says why.
        """
        if not self._widths:
            raise ValueError(self._not_called_message({}))
        rows = self._sample.rows(self._row_limit())
        if rows is None:
            raise ValueError(
                f"none of the {self._sample.n_sequences} sequences has rows to keep: they are all "
                f"padding, no longer than skip_first={self._skip_first}, or longer than "
                f"max_rows={self._row_limit()}"
            )
        annotations: dict[Name, list[Any]] = {
            "sequence": rows.sequence.tolist(),
            "position": rows.position.tolist(),
        }
        if (is_known := rows.token != UNKNOWN_TOKEN).any():
            annotations["token"] = np.where(is_known, rows.token, np.array(None)).tolist()
        names: list[Name] = [
            f"{layer}:{index}" for layer in self.layers for index in range(self._widths[layer])
        ]
        clusters = "sequence" if (np.diff(rows.sequence) == 0).any() else None
        values = rows.values.to(working_dtype(rows.values))
        return DataTable(values, names, None, annotations, clusters)

    def _row_limit(self) -> int:
        default = min(DEFAULT_ROWS, DEFAULT_VALUES // sum(self._widths.values()))
        return self._max_rows or default

    def _record(self, output: LayerOutput) -> None:
        self._check_call(output)
        mask = None if self._mask is None else mask_by(self._mask, output.calls)
        rows, layout = locate_rows(
            output,
            self._feature_dim,
            mask,
            finds_mask=self._mask is None,
            batch_first=self._batch_first,
        )
        if output.layer not in self._widths:
            self._check_dimensions(output)
        width = self._widths.setdefault(output.layer, rows.shape[1])
        if rows.shape[1] != width:
            raise ValueError(
                f"layer {output.layer!r} had {width} features and now has {rows.shape[1]} at "
                f"feature_dim={self._feature_dim}; check feature_dim"
            )
        could_keep = self._sample.could_keep(layout.n_sequences)[layout.sequence]
        layout = layout.where(could_keep & (layout.position >= self._skip_first))
        # This copies the rows, which the model may go on to change in place.
        values = layout.select(rows).cpu()
        self._pass[output.layer] = values, layout

    def _check_call(self, output: LayerOutput) -> None:
        if output.layer in self._pass:
            if output.calls[0].module is not self._model and len(self._pass) < len(self.layers):
                raise ValueError(self._not_called_message(self._pass))
            raise ValueError(
                f"layer {output.layer!r} was called twice in one forward pass, so its rows would "
                "mix two meanings. Name a module that is called once, such as its parent. If each "
                "call is a batch of its own, pass the submodule that gets it as the model."
            )
        if any(call.is_cached for call in output.calls):
            raise ValueError(
                "cannot record a call that continues from a key-value cache or a recurrent state, "
                "since generation may reorder, drop and pad its sequences between calls. "
                + HOW_TO_RECORD_GENERATED
            )
        if output.layer == self.layers[0]:
            self._check_for_generation(output)

    def _check_for_generation(self, output: LayerOutput) -> None:
        """Without a cache, generation passes the same tokens again with one more at the end."""
        all_ids = [call.tensor("input_ids") for call in output.calls]
        ids = next((ids.cpu() for ids in reversed(all_ids) if ids is not None), None)
        previous, self._previous_ids = self._previous_ids, ids
        if ids is not None and previous is not None and torch.equal(ids[..., :-1], previous):
            self._warn_once(
                "a batch repeats the one before it with one more token, as in generation. Each "
                f"repeat is recorded as a new sequence. {HOW_TO_RECORD_GENERATED}"
            )

    def _check_dimensions(self, output: LayerOutput) -> None:
        message = feature_dim_warning(output, self._feature_dim)
        if message is None and self._batch_first is None:
            message = batch_first_warning(output, self._feature_dim)
        if message is not None:
            self._warn_once(message)

    def _end_call(self, module: nn.Module, has_failed: bool) -> None:
        is_complete = len(self._pass) == len(self.layers)
        if not has_failed and not is_complete and module is not self._model:
            return  # the user calls the model's parts one by one
        finished, self._pass = self._pass, {}
        if has_failed or not finished:
            return
        if not is_complete:
            raise ValueError(self._not_called_message(finished))
        self._add([finished[layer] for layer in self.layers])

    def _add(self, outputs: list[tuple[Tensor, Layout]]) -> None:
        layout = outputs[0][1]
        for layer, (_, other) in zip(self.layers[1:], outputs[1:]):
            if not layout.has_same_tokens(other):
                raise ValueError(
                    f"layers {self.layers[0]!r} and {layer!r} see different tokens or positions, "
                    "so they cannot stand side by side. Use one Recorder for each."
                )
        values = torch.cat([part for part, _ in outputs], 1) if outputs[1:] else outputs[0][0]
        limit = self._row_limit()
        if not (fits := np.bincount(layout.sequence)[layout.sequence] <= limit).all():
            self._warn_once(
                f"sequences of more than max_rows={limit} rows are left out, since only whole "
                "ones are kept. Raise max_rows, or thin them with mask=."
            )
            values, layout = values[torch.from_numpy(fits)], layout.where(fits)
        rows = Rows(values, layout.sequence, layout.position, layout.token)
        self._sample.add(rows, layout.n_sequences, limit)

    def _not_called_message(self, called: dict[str, Any]) -> str:
        missing = ", ".join(repr(layer) for layer in self.layers if layer not in called)
        when = "in a forward pass that called the other layers" if called else "while recording"
        return (
            f"{missing} was not called {when}. Run the model inside the with block. If it uses "
            "only that module's weights, or its parts, name the parent or a part."
        )

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            warn(message)
