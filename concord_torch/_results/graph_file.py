"""The file format of a graph, which docs/graphs.md specifies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._sparse import Pattern, Symmetric
from .._storage.archive import damaged, read_archive, write_archive
from .._storage.atomic import PathLike

VERSION = 1
FACTS = (
    *("names", "objective", "kkt", "duality_gap", "converged"),
    *("n_iter", "history", "n_samples", "settings"),
)


def pack(omega: Symmetric) -> dict[str, Tensor]:
    pairs = torch.stack([omega.pattern.first, omega.pattern.second])
    return {"pairs": pairs, "diagonal": omega.diagonal, "off_diagonal": omega.off_diagonal}


def unpack(tensors: Mapping[str, Tensor]) -> Symmetric:
    """Checks all that the kernels rely on, since they index with these numbers unchecked."""
    pairs, diagonal, edges = tensors["pairs"], tensors["diagonal"], tensors["off_diagonal"]
    if pairs.dtype != torch.int64 or pairs.shape != (2, len(edges)) or diagonal.ndim != 1:
        raise ValueError("its arrays have the wrong shapes")
    pattern = Pattern(len(diagonal), *pairs.contiguous())
    in_range = (
        (pattern.first >= 0) & (pattern.first < pattern.second) & (pattern.second < len(diagonal))
    )
    if not (in_range.all() and (pattern.keys.diff() > 0).all()):
        raise ValueError("its edges are out of range or out of order")
    return Symmetric(pattern, torch.cat([diagonal, edges]))


def write(path: PathLike, fields: Mapping[str, Any]) -> None:
    facts = {name: fields[name] for name in FACTS}
    tensors = pack(fields["_omega"])
    tensors.update(precision_diagonal=fields["_precision_diagonal"], scale=fields["_scale"])
    (tensors if isinstance(fields["lam"], Tensor) else facts)["lam"] = fields["lam"]
    write_archive(path, "graph", VERSION, facts, tensors)


def read(path: PathLike) -> dict[str, Any]:
    facts, tensors = read_archive(path, "graph", VERSION)
    try:
        return {
            **{name: facts[name] for name in FACTS},
            "lam": tensors["lam"] if "lam" in tensors else facts["lam"],
            "_omega": unpack(tensors),
            "_precision_diagonal": tensors["precision_diagonal"],
            "_scale": tensors["scale"],
        }
    except (KeyError, ValueError, TypeError) as error:
        raise damaged(path, "graph", error) from error
