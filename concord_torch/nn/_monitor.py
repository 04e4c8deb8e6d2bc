"""What the callbacks for Lightning and for Hugging Face's Trainer have in common."""

from __future__ import annotations

import re
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.hooks import RemovableHandle
from typing_extensions import Unpack

from .. import ConcordWarning
from .._api.fit import fit
from .._base.runtime.diagnostics import warn
from .._base.storage.atomic import PathLike
from .._base.storage.pickling import State, current, versioned
from .._data.validation import scalars
from .._data.validation.types import Lam
from .._engine.options import OPTIONS, FitKeywords, Options
from .._results.graph import Graph
from .._results.network import estimate_of
from .._results.overlap import jaccard
from ._collector import Collector, Selection
from ._hooks import LayerHooks, LayerOutput, layer_names, reset_compiled_code
from ._running import RunningCovariance

STATE_VERSION = 1


class Report(NamedTuple):
    """What is logged of one graph."""

    graph: Graph
    metrics: dict[str, float]
    picture_key: str


class GraphMonitor:
    """Collects layers' rows, fits their graphs and names the metrics.

    A subclass says when to collect and to report, and hands the reports to its trainer.
    """

    # These defaults also serve the pickles of earlier releases, which lack the attributes.
    _batch_first: bool | None = None
    _skip_first = 0
    _reported_step: int | None = None  # of the latest graphs that this object fitted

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
        mask: Callable[[Any], Tensor | None] | None = None,
        batch_first: bool | None = None,
        skip_first: int = 0,
        picture: bool = True,
        save_dir: PathLike | None = None,
        **options: Unpack[FitKeywords],
    ) -> None:
        layer = "features" if layer is None and features is not None else layer
        self.layers = layer_names(() if layer is None else layer)
        if not self.layers or (features is not None and len(self.layers) > 1):
            raise ValueError("pass layer, the names of submodules, or features with one label")
        if every_n_epochs is not None and every_n_steps is not None:
            raise ValueError("pass either every_n_epochs or every_n_steps")
        _check_fit_arguments(lam, options)
        self.lam, self.on = lam, scalars.choice("on", on, ("train", "validation"))
        self.every_n_epochs, self.every_n_steps = (
            None if every is None else scalars.integer(f"every_n_{unit}", every, 1)
            for unit, every in (("epochs", every_n_epochs), ("steps", every_n_steps))
        )
        if batch_first is not None:
            self._batch_first = scalars.flag("batch_first", batch_first)
        self._skip_first = scalars.integer("skip_first", skip_first, 0)
        self.graphs: dict[str, Graph] = {}
        self._features, self._mask, self._picture = features, mask, picture
        self._save_dir = None if save_dir is None else Path(save_dir)
        self._options: FitKeywords = {"progress": False, **options}
        self._collectors = {name: Collector(name, feature_dim) for name in self.layers}
        self._previous_keys: dict[str, Tensor] = {}
        self._handles: list[RemovableHandle] = []
        self._last_step, self._is_leader = 0, True
        self._is_listening = False
        self._labels: dict[str, str] = {}  # what sets it apart from other monitors of each layer

    def __getstate__(self) -> State:
        collectors = {name: one.plain() for name, one in self._collectors.items()}
        return versioned({**vars(self), "_collectors": collectors, "_handles": []})

    def __setstate__(self, state: State) -> None:
        state = current("GraphLogger", state)
        collectors = {name: Collector(name, *one) for name, one in state["_collectors"].items()}
        vars(self).update(state, _collectors=collectors)

    def _choose_labels(self, monitors: Sequence[GraphMonitor]) -> None:
        """Choose keys that differ from those of the trainer's other monitors."""
        for layer in self.layers:
            same_layer = [one for one in monitors if layer in one.layers]
            settings = [{"on": one.on, **one._settings()} for one in same_layer]  # noqa: SLF001
            self._labels[layer] = _label(settings, same_layer.index(self))

    def _make_save_dir(self) -> None:
        if self._save_dir is not None and self._is_leader:
            self._save_dir.mkdir(parents=True, exist_ok=True)

    def _settings(self) -> dict[str, object]:
        schedule = {"every_n_epochs": self.every_n_epochs, "every_n_steps": self.every_n_steps}
        rows = {"batch_first": self._batch_first, "skip_first": self._skip_first or None}
        settings = {"lam": self.lam, **schedule, **rows, **self._options, "progress": None}
        return {name: _shortened(value) for name, value in settings.items() if value is not None}

    def _attach(self, hooks: LayerHooks) -> None:
        self._detach()
        self._handles = hooks.attach()
        reset_compiled_code()

    def _detach(self) -> None:
        self._is_listening = False
        while self._handles:
            self._handles.pop().remove()

    def _add(self, output: LayerOutput, mask: Tensor | None) -> None:
        selection = Selection(mask, self._mask is None, self._batch_first, self._skip_first)
        self._collectors[output.layer].add(output, selection)

    def _forget_rows(self) -> None:
        for collector in self._collectors.values():
            collector.running().reset()

    def _is_epoch_due(self, epoch: int) -> bool:
        """Whether this epoch, counted from 1, ends with a graph."""
        return epoch % (self.every_n_epochs or 1) == 0

    def _is_step_due(self, step: int) -> bool:
        every = self.every_n_steps
        return every is None or step // every > self._last_step // every

    def _running(self, layer: str, shared_on: torch.device | None) -> RunningCovariance:
        """A layer's rows on this rank or, given a device for the collectives, on all ranks."""
        own = self._collectors[layer].running()
        is_shared = shared_on is not None and dist.is_initialized()
        return own.to(shared_on).across_ranks() if is_shared else own

    def _state(self, shared_on: torch.device | None = None) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "last_step": self._last_step,
            "previous_keys": dict(self._previous_keys),
            "running": {
                layer: dict(self._running(layer, shared_on).state_dict()) for layer in self.layers
            },
        }

    def _load_state(self, state: Mapping[str, Any]) -> None:
        if state["version"] > STATE_VERSION:
            kind = type(self).__name__
            raise ValueError(f"the {kind} state is from a newer concord_torch; upgrade it")
        self._last_step, self._previous_keys = state["last_step"], dict(state["previous_keys"])
        if self._is_leader:  # the saved rows must count only once
            for layer, collector in self._collectors.items():
                collector.running().load_state_dict(state["running"][layer])

    def _warn_unless_reported(self, step: int) -> None:
        """Say why a training that ended at this step logged no graph."""
        if self._reported_step is not None or self._previous_keys or not self._is_leader:
            return
        if self.every_n_steps and step < self.every_n_steps:
            reason = f"it ended at step {step}, before every_n_steps={self.every_n_steps}"
        elif self.on == "validation":
            reason = 'on="validation" needs an evaluation, and none ran when a graph was due'
        else:
            reason = "it ended before a graph was due; lower every_n_epochs or every_n_steps"
        warn(f"{type(self).__name__} logged no graph during this training: {reason}")

    def _reports(
        self, step: int, shared_on: torch.device | None, dataset: str = ""
    ) -> list[Report]:
        """Fit the rows since the last graphs, and start afresh. Every rank must call it.

        A named `dataset` has its own keys, files and history.
        """
        self._last_step = self._reported_step = step
        graphs = {layer: self._fit(layer, self._running(layer, shared_on)) for layer in self.layers}
        self._forget_rows()
        return [
            self._keep(name, dataset, graph, step)
            for name, graph in graphs.items()
            if graph is not None
        ]

    def _fit(self, layer: str, running: RunningCovariance) -> Graph | None:
        if running.n_samples < 2:
            warn(
                f"{type(self).__name__} saw fewer than 2 finite rows from {layer!r}, and logs no "
                "graph. If that module is never called itself, name its parent, or pass features=. "
                "The passes of generate() do not count."
            )
            return None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "constant column", ConcordWarning)  # unused ReLUs
            S, n = running.covariance, running.n_samples
            return fit(covariance=S, n_samples=n, lam=self.lam, **self._options)

    def _keep(self, layer: str, dataset: str, graph: Graph, step: int) -> Report:
        series = f"{layer}/{dataset}" if dataset else layer
        numbers, keys = graph.summary(), estimate_of(graph).pattern.keys.cpu()
        if series in self._previous_keys:  # a checkpoint holds only the edges of the last graph
            numbers["overlap"] = jaccard(keys, self._previous_keys[series].cpu())
        self.graphs[series], self._previous_keys[series] = graph, keys
        label = self._labels.get(layer, "")
        if self._save_dir is not None and self._is_leader:
            name = "-".join(filter(None, [layer, label.removeprefix(self.on), dataset]))
            name = re.sub(r"[^\w.-]", "_", name)
            graph.save(self._save_dir / f"{name}-{self.on}-{step:08d}.npz")
        folder = "/".join([f"graph/{layer}", *filter(None, [label, dataset])])
        metrics = {f"{folder}/{name}": value for name, value in numbers.items()}
        return Report(graph, metrics, f"{folder}/matrix")

    def _log_picture(self, log: Callable[[], None]) -> None:
        try:
            if self._picture:
                log()
        except ImportError as error:
            kind = type(self).__name__
            warn(f"{kind} cannot log pictures ({error}). Install pillow, or pass picture=False.")


def _check_fit_arguments(lam: Lam | str | None, options: FitKeywords) -> None:
    """Refuse at once what `fit` would refuse only at the first graph."""
    if isinstance(lam, int | float):
        scalars.non_negative("lam", lam)
    elif isinstance(lam, str):
        scalars.choice("lam", lam, ("ebic",))
    checked = Options.of({name: value for name, value in options.items() if name != "n_edges"})
    for name in ("transform", "missing", "rows"):
        if (value := getattr(checked, name)) != OPTIONS[name].default:
            raise ValueError(
                f"{name}={value!r} needs the rows, and a callback keeps only their running "
                "covariance. Leave it out, or fit the table of a concord_torch.nn.Recorder."
            )
    if (n_edges := options.get("n_edges")) is not None:
        scalars.integer("n_edges", n_edges, 0)
        if lam is not None:
            raise TypeError("pass either lam or n_edges")
    if checked.checkpoint is not None and (lam is None or isinstance(lam, str)):
        raise ValueError("checkpoint needs a given lam; to keep the graphs, pass save_dir")


def _shortened(setting: object) -> object:
    """Shorten a setting for use in a key. The result is the same in every run."""
    if isinstance(setting, str | int | float):
        return setting
    content = setting.tolist() if hasattr(setting, "tolist") else setting
    return f"{zlib.crc32(repr(content).encode()):08x}"


def _label(monitors: list[dict[str, object]], own: int) -> str:
    """Name the settings that set one monitor of a layer apart from its first training one."""
    plain = next((k for k, one in enumerate(monitors) if one["on"] == "train"), 0)
    if own == plain:
        return ""
    differing = [
        str(value) if name == "on" else f"{name}_{value}"
        for name, value in monitors[own].items()
        if value != monitors[plain].get(name)
    ]
    is_unique = differing and monitors.index(monitors[own]) == own
    return "-".join(differing if is_unique else [*differing, f"logger_{own + 1}"])
