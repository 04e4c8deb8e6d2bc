"""What is logged of a graph, and how each logger takes a picture."""

from __future__ import annotations

import zlib

from lightning.pytorch.loggers import Logger, MLFlowLogger, TensorBoardLogger, WandbLogger
from torch import Tensor

from .._base.runtime.diagnostics import warn
from .._results.graph import Graph
from .._results.heatmap import heatmap
from .._results.network import estimate_of


def edge_keys(graph: Graph) -> Tensor:
    return estimate_of(graph).pattern.keys.cpu()


def measures(graph: Graph, previous_keys: Tensor | None) -> dict[str, float]:
    p = graph.n_nodes
    found = {
        "edges": float(graph.n_edges),
        "density": graph.n_edges / max(p * (p - 1) / 2, 1),
        "max_degree": float(graph.degree.max()),
        "components": float(graph.components.max()) + 1,
    }
    if not isinstance(graph.lam, Tensor):
        found["lam"] = graph.lam
    if previous_keys is not None:
        now, before = set(edge_keys(graph).tolist()), set(previous_keys.tolist())
        found["overlap"] = len(now & before) / len(now | before) if now or before else 1.0
    return found


def log_picture(logger: Logger, key: str, graph: Graph, step: int) -> None:
    try:
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image(key, heatmap(graph), step, dataformats="HWC")
        elif isinstance(logger, WandbLogger):
            logger.log_image(key, [heatmap(graph)], step=step)
        elif isinstance(logger, MLFlowLogger):
            name = f"{key}/step-{step:08d}.png"
            logger.experiment.log_image(logger.run_id, heatmap(graph), artifact_file=name)
    except ImportError as error:
        warn(f"GraphLogger cannot log pictures ({error}). Install pillow, or pass picture=False.")


def brief(setting: object) -> object:
    """Shorten a setting for use in a key. The result is the same in every run."""
    if isinstance(setting, str | int | float):
        return setting
    content = setting.tolist() if hasattr(setting, "tolist") else setting
    return f"{zlib.crc32(repr(content).encode()):08x}"


def label(loggers: list[dict[str, object]], own: int) -> str:
    """Name the settings that set one logger of a layer apart from its first training logger."""
    plain = next((k for k, one in enumerate(loggers) if one["on"] == "train"), 0)
    if own == plain:
        return ""
    differing = [
        str(value) if name == "on" else f"{name}_{value}"
        for name, value in loggers[own].items()
        if value != loggers[plain].get(name)
    ]
    is_unique = differing and loggers.index(loggers[own]) == own
    return "-".join(differing if is_unique else [*differing, f"logger_{own + 1}"])
