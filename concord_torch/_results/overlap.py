"""The share of their edges that two graphs have in common."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.runtime.diagnostics import Name, name_columns, warn
from .._base.sparse import Pattern


def jaccard(keys: Tensor, other_keys: Tensor) -> float:
    """The Jaccard index of two sets of distinct integers. It is 1 if both are empty."""
    shared = int(torch.isin(keys.cpu(), other_keys.cpu(), assume_unique=True).sum())
    either = len(keys) + len(other_keys) - shared
    return shared / either if either else 1.0


def edge_overlap(
    one: Pattern, names: Sequence[Name] | None, other: Pattern, other_names: Sequence[Name] | None
) -> float:
    """The Jaccard index of the edges. Nodes are matched by name if both graphs have names."""
    if names is None or other_names is None or names == other_names:
        if one.nodes != other.nodes:
            raise ValueError(
                f"the graphs have {one.nodes:,} and {other.nodes:,} nodes, and without names in "
                "both these cannot be matched. Fit both to tables with named columns."
            )
        return jaccard(one.keys, other.keys)
    shared = _shared_names(names, other_names)
    return jaccard(_keys_among(one, names, shared), _keys_among(other, other_names, shared))


def _shared_names(names: Sequence[Name], other_names: Sequence[Name]) -> dict[Name, int]:
    """An index for each name that both graphs have."""
    own, others = set(names), set(other_names)
    if len(own) < len(names) or len(others) < len(other_names):
        raise ValueError("some columns share a name, so the nodes cannot be matched; rename them")
    shared = [name for name in names if name in others]
    if len(shared) < 2:
        raise ValueError(
            f"the graphs have no two variables in common: their names start with {names[0]!r} "
            f"and {other_names[0]!r}. Give the same variable the same name in both."
        )
    if unmatched := sorted(own ^ others, key=str):
        warn(
            f"only one of the graphs has {name_columns(range(len(unmatched)), unmatched)}: the "
            f"overlap is of the edges among the {len(shared):,} variables that both have"
        )
    return {name: index for index, name in enumerate(shared)}


def _keys_among(pattern: Pattern, names: Sequence[Name], shared: dict[Name, int]) -> Tensor:
    ends = torch.tensor([shared.get(name, -1) for name in names])[pattern.pairs().cpu()]
    return Pattern.from_pairs(len(shared), *ends[:, (ends >= 0).all(dim=0)]).keys
