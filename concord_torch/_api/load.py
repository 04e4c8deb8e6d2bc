"""``load``: reads a saved result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from .._base.storage.archive import PREFIX, damaged, read_archive
from .._base.storage.atomic import PathLike
from .._base.storage.entries import Entries
from .._inference import result as inference
from .._inference.comparison import result as comparison
from .._inference.file_checks import check_comparison, check_inference
from .._results import graph
from .._results.file_checks import check_graph

Result = graph.Graph | inference.Inference | comparison.Comparison

_VERSIONS = {
    "graph": graph.FILE_VERSION,
    "inference": inference.FILE_VERSION,
    "comparison": comparison.FILE_VERSION,
}
_CHECKS = {"graph": check_graph, "inference": check_inference, "comparison": check_comparison}
_READERS: dict[str, Callable[[dict[str, Any]], Result]] = {
    "graph": graph.graph_from,
    "inference": inference.inference_from,
    "comparison": comparison.comparison_from,
}
_DAMAGE = (KeyError, ValueError, TypeError, AttributeError, IndexError, RuntimeError, OverflowError)


def load(
    path: PathLike, device: torch.device | str = "cpu"
) -> graph.Graph | inference.Inference | comparison.Comparison:
    """Read what the `save` method of a result wrote. No code in the file is run.

    Args:
        path: The file.
        device: The device to put the result on.

    Returns:
        The `Graph`, `Inference` or `Comparison` that was saved.

    Raises:
        ValueError: If the file is damaged, or is from a newer release.
    """
    contents = read_archive(path, _VERSIONS)
    kind = contents["format"].removeprefix(PREFIX)
    try:
        _CHECKS[kind](Entries(contents))
        loaded = _READERS[kind](contents)
    except _DAMAGE as error:
        raise damaged(path, kind, error) from error
    return loaded.to(device)
