"""``load``"""

from __future__ import annotations

import torch

from .._base.storage.archive import PREFIX, damaged, read_archive
from .._base.storage.atomic import PathLike
from .._inference import result
from .._results import graph


def load(path: PathLike, device: torch.device | str = "cpu") -> graph.Graph | result.Inference:
    """Read what ``Graph.save`` or ``Inference.save`` wrote. No code in the file is run."""
    contents = read_archive(path, {"graph": graph.FILE_VERSION, "inference": result.FILE_VERSION})
    is_graph = contents["format"] == PREFIX + "graph"
    try:
        loaded = graph.graph_from(contents) if is_graph else result.inference_from(contents)
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise damaged(path, "graph", error) from error
    return loaded.to(device)
