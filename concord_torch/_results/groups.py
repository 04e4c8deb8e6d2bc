"""Groups of nodes: reading a user's labels, and totalling the edges between the groups."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from .._base.runtime import memory
from .._base.runtime.diagnostics import Name, name_columns

Labels: TypeAlias = Iterable[Hashable] | Mapping[Name, Hashable]

# What each edge adds to a total, from its weight.
TOTALS: dict[str, Callable] = {"strength": np.abs, "signed": np.positive, "count": np.ones_like}


class Groups(NamedTuple):
    labels: list[Hashable]  # distinct and sorted
    group_of: np.ndarray  # for each node, an index into `labels`

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.group_of)


def read_groups(
    given: Any, p: int, names: Sequence[Name] | None, argument: str, is_lenient: bool = False
) -> Groups:
    """A node without a label is an error. With `is_lenient`, as in pictures, it is "other"."""
    labels = [_plain(label) for label in _aligned(given, p, names, argument, is_lenient)]
    if is_lenient:
        labels = [label if isinstance(label, Hashable) else str(label) for label in labels]
    elif not all(isinstance(label, Hashable) for label in labels):
        raise TypeError(f"{argument} must hold one label for each node, such as a number or text")
    missing = [node for node, label in enumerate(labels) if _is_missing(label)]
    if missing and not is_lenient:
        raise ValueError(
            f"{argument} has no label for {name_columns(missing, names)}. Give every node one, "
            'such as "other".'
        )
    for node in missing:
        labels[node] = "other"
    try:
        distinct = sorted(dict.fromkeys(labels))
    except TypeError:  # such as numbers beside text
        distinct = sorted(dict.fromkeys(labels), key=str)
    index = {label: k for k, label in enumerate(distinct)}
    return Groups(distinct, np.array([index[label] for label in labels]))


def _aligned(
    given: Any, p: int, names: Sequence[Name] | None, argument: str, is_lenient: bool
) -> list[Any]:
    """The labels in the order of the nodes, with None where a mapping has none."""
    rule = f"{argument} must be {p:,} labels, or map the nodes' names to labels"
    is_scalar = not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0
    if is_scalar or hasattr(given, "columns") or isinstance(given, set | frozenset):
        raise TypeError(f"{rule}; it is a {type(given).__name__}")
    if not hasattr(given, "items"):
        labels = given.tolist() if hasattr(given, "tolist") else list(given)
    else:
        items, nodes = list(given.items()), list(names or range(p))
        keys, labels = [key for key, _ in items], [label for _, label in items]
        if keys != nodes and not set(nodes).isdisjoint(keys):
            return _looked_up(items, nodes, argument)
        # A Series counts by position where its index, or the graph, has no names.
        is_positional = is_lenient or not names or keys == list(range(p))
        if keys != nodes and (isinstance(given, Mapping) or not is_positional):
            raise ValueError(f"{rule}, such as {nodes[0]!r}; none of its keys names a node")
    if len(labels) != p:
        raise ValueError(f"{rule}; it has {len(labels):,}")
    return labels


def _looked_up(items: list[tuple[Any, Any]], nodes: list[Name], argument: str) -> list[Any]:
    label_of, wanted = dict.fromkeys(nodes), set(nodes)
    for key, label in items:
        if key in wanted and not _is_missing(label):
            if label_of[key] is not None and label_of[key] != label:
                raise ValueError(f"{argument} gives {key!r} two different labels; keep one")
            label_of[key] = label
    return [label_of[node] for node in nodes]


def _plain(label: Any) -> Any:
    """A Python value in place of a NumPy scalar or a tensor, which hashes by identity."""
    return label.tolist() if isinstance(label, np.number | np.str_ | torch.Tensor) else label


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value
        return True


def totals_between(
    groups: Groups, ends: np.ndarray, weights: np.ndarray, total: str, per_pair: bool
) -> np.ndarray:
    """A symmetric matrix, whose diagonal counts each edge within a group once."""
    if not isinstance(total, str) or total not in TOTALS:
        raise ValueError(f"unknown total={total!r}; use one of {', '.join(map(repr, TOTALS))}")
    if not isinstance(per_pair, bool | np.bool_):
        raise TypeError(f"per_pair must be True or False, not {per_pair!r}")
    count, sizes = len(groups.labels), groups.sizes
    what = f"a matrix of {count:,} groups"
    memory.check_available(32 * count**2, torch.device("cpu"), what, "Pass fewer distinct labels.")
    one_way = np.zeros((count, count))
    np.add.at(one_way, tuple(groups.group_of[ends]), TOTALS[total](weights))
    matrix = one_way + one_way.T
    np.fill_diagonal(matrix, one_way.diagonal())
    if per_pair:
        pairs = np.outer(sizes, sizes)
        np.fill_diagonal(pairs, np.maximum(sizes * (sizes - 1) // 2, 1))
        return matrix / pairs
    return matrix.astype(np.int64) if total == "count" else matrix
