"""``load``"""

from __future__ import annotations

import torch

from .._storage.archive import damaged, read_archive
from .._storage.atomic import PathLike
from . import graph


def load(path: PathLike, device: torch.device | str = "cpu") -> graph.Graph:
    """Read a graph written by ``Graph.save``. No code in the file is run."""
    contents = read_archive(path, {"graph": graph.FILE_VERSION})
    try:
        result = graph.graph_from(contents)
    except (KeyError, ValueError, TypeError) as error:
        raise damaged(path, "graph", error) from error
    return result.to(device)
