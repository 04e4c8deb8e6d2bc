"""What is logged of a graph, and how each logger takes a picture."""

from __future__ import annotations

from lightning.pytorch.loggers import Logger, MLFlowLogger, TensorBoardLogger, WandbLogger
from torch import Tensor

from .._results.graph import Graph
from .._results.heatmap import heatmap
from .._results.network import estimate_of
from .._runtime.diagnostics import warn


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
