"""The colours and sizes of nodes."""

from __future__ import annotations

import colorsys
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import matplotlib
import numpy as np
from matplotlib.colors import to_hex

from .._results.groups import Groups, Labels
from .._results.network import Network, groups_of
from ._canvas import shows_changes

GroupNames: TypeAlias = Mapping[Any, object] | Iterable[object]

NEUTRAL, UNCONNECTED = "#4d4d4d", "#cfcfcf"
_TAB20 = [to_hex(colour) for colour in matplotlib.colormaps["tab20"](np.arange(20))]
PALETTE = _TAB20[::2] + _TAB20[1:15:2] + _TAB20[17::2]  # dark, then light without the light grey
FEW_GROUPS = 10


class ShownGroups(NamedTuple):
    """Groups as a picture lists them. Nodes without edges may be pooled in a last one."""

    texts: list[str]
    colours: list[str]
    group_of: np.ndarray
    are_modules: bool
    unpooled: Groups

    @property
    def pooled(self) -> Groups:
        return Groups(list(self.texts), self.group_of)


def shown_groups(
    graph: Network,
    given: Labels | None,
    group_names: GroupNames | None,
    argument: str = "groups",
    is_lenient: bool = True,
) -> ShownGroups:
    """The groups that were given, or the modules for None and "module"."""
    are_modules = given is None or (isinstance(given, str) and given in ("module", "modules"))
    groups = groups_of(graph, None if are_modules else given, argument, is_lenient)
    names = _read_group_names(group_names, groups.labels)
    is_kept = np.ones(len(groups.labels), dtype=bool)
    if are_modules or len(groups.labels) > FEW_GROUPS:
        has_edges = np.bincount(groups.group_of, graph.degree.numpy()) > 0
        is_kept = has_edges | (groups.sizes > 1) | [label in names for label in groups.labels]
    kept = [label for label, keep in zip(groups.labels, is_kept) if keep]
    prefix = "module " if are_modules else ""
    texts = [f"{label}: {names[label]}" if label in names else f"{prefix}{label}" for label in kept]
    texts = [_printable(text) for text in texts]
    colours = [_colour(k) for k in range(len(kept))]
    if not is_kept.all():
        texts.append("no change shown" if shows_changes(graph) else "no edges")
        colours.append(UNCONNECTED)
    if given is None and group_names is None and shows_changes(graph):
        colours[: len(kept)] = [NEUTRAL] * len(kept)  # colour is left to the kinds of change
    group_of = np.where(is_kept, is_kept.cumsum() - 1, len(kept))[groups.group_of]
    return ShownGroups(texts, colours, group_of, are_modules, groups)


def _read_group_names(given: Any, labels: list[Hashable]) -> dict[Hashable, str]:
    if given is None:
        return {}
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(
            f'group_names must map labels to text, such as {{0: "digits"}}; it is {given!r}'
        )
    items = given.items() if hasattr(given, "items") else enumerate(given)
    names = {key.item() if hasattr(key, "item") else key: _text(name) for key, name in items}
    if unknown := names.keys() - set(labels):
        raise ValueError(
            f"group_names has a name for {min(unknown, key=str)!r}, which is not a group; the "
            f"labels run from {labels[0]!r} to {labels[-1]!r}. If you chose a resolution or a "
            "seed, also pass those modules."
        )
    return names


def _text(name: Any) -> str:
    name = name.tolist() if hasattr(name, "tolist") else name
    return ", ".join(map(str, name)) if isinstance(name, list | tuple) else str(name)


def _printable(text: str) -> str:
    """Line breaks and control characters, which tokens often hold, are shown as escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _colour(index: int) -> str:
    if index < len(PALETTE):
        return PALETTE[index]
    return to_hex(colorsys.hls_to_rgb(index * 0.382 % 1, 0.35 + 0.12 * (index % 3), 0.6))


def check_size(size: object, measures: Mapping[str, np.ndarray]) -> None:
    if not isinstance(size, str) or size not in measures:
        raise ValueError(
            f"size must be a numeric column of this result's nodes(): one of "
            f"{', '.join(map(repr, measures))}, not {size!r}"
        )
