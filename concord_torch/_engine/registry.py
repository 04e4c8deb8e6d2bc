"""The names of the losses, penalties and solvers. The first of each kind is its default.

Each is imported when first used, so that the command can list the names without importing torch.
"""

from __future__ import annotations

import functools
import importlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from .parts import Loss, Part, Penalty, Solver

P = TypeVar("P", bound="Part", covariant=True)


class Registry(Mapping[str, P]):
    def __init__(self, **locations: str) -> None:
        self.locations = locations

    def __getitem__(self, name: str) -> P:
        return _instance(self.locations[name])  # type: ignore[return-value]

    def __contains__(self, name: object) -> bool:
        return name in self.locations

    def __iter__(self) -> Iterator[str]:
        return iter(self.locations)

    def __len__(self) -> int:
        return len(self.locations)


@functools.cache
def _instance(location: str) -> Part:
    module, name = location.split(":")
    return getattr(importlib.import_module(module, __package__), name)()


LOSSES: Registry[Loss] = Registry(
    concord=".losses.concord:Concord",
    gaussian=".losses.gaussian:Gaussian",
    symlasso=".losses.symlasso:Symlasso",
    space=".losses.space:Space",
)
PENALTIES: Registry[Penalty] = Registry(
    l1=".penalties.l1:L1",
    mcp=".penalties.concave:Mcp",
    scad=".penalties.concave:Scad",
)
SOLVERS: Registry[Solver] = Registry(
    auto=".solvers.coordinate:Automatic",
    cd=".solvers.coordinate:Cyclic",
    pcd=".solvers.coordinate:Coloured",
    ista=".solvers.proximal_gradient:Ista",
    fista=".solvers.proximal_gradient:Fista",
    newton=".solvers.newton:Newton",
)
STEPS = ("constant", "previous", "bb")
TRANSFORMS = ("rank", "robust", "ordinal", "clr")
