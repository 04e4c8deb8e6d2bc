"""Keeps the pickles of earlier releases loading. They name private modules that have moved.

This is imported with the package, so it must not import torch.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

# Those pickles also name classes that have stayed where they were, which tests/test_pickles.py
# holds in place. Add a line here before moving one.
MOVED = {
    "_diagnostics": "_runtime.diagnostics",
    "_graph": "_results.graph",
    "_input.options": "_methods.options",
    "_joint": "_api.joint",
    "_kernels.pattern": "_sparse",
    "_sparsenet": "_api.sparsenet",
}


class _OldModules:
    """An import finder, and the loader of what it finds."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        is_moved = package == __package__ and module in MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = importlib.import_module(f".{MOVED[module.__name__.partition('.')[2]]}", __package__)
        vars(module).update({k: v for k, v in vars(home).items() if isinstance(v, type)})


def find_moved_modules() -> None:
    sys.meta_path.append(_OldModules())
