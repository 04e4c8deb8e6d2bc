"""Keeps the pickles of earlier releases loading. They name private modules and attributes.

This is imported with the package, so it must not import torch.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

State = dict[str, Any]

# Where the classes of each old module are now. tests/base/test_pickles.py opens a sample of each.
MOVED = {
    "_completion.soft_impute": "_api.soft_impute",
    "_diagnostics": "",
    "_graph": "_results.graph",
    "_input.dataset": "_engine.fitting.dataset",
    "_input.options": "_engine.options",
    "_joint": "_api.joint",
    "_kernels.pattern": "_base.sparse",
    "_problem.forms": "_engine.problem.forms",
    "_problem.moments": "_engine.problem.moments",
    "_selection.path": "_api.path",
    "_selection.stability": "_api.stability",
    "_sparsenet": "_api.sparsenet",
    "lightning._collector": "nn._collector",
    "lightning._hooks": "nn._hooks",
}
# Old classes that no longer exist. They load as plain namespaces, which the upgrade discards.
RETIRED = {
    "_fitting.fitter": ["Fitter"],
    "_problem.scan": ["Scanner"],
    "_problem.survey": ["Survey"],
}
OLD_PACKAGES = {name.rpartition(".")[0] for name in (*MOVED, *RETIRED)} - {"", "lightning"}
PACKAGE = "concord_torch"


class _OldModules:
    """An import finder and loader for modules that no longer exist. Python asks it last."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != PACKAGE or old not in (*MOVED, *RETIRED, *OLD_PACKAGES):
            return None
        return ModuleSpec(name, self, is_package=old in OLD_PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        vars(module).update(dict.fromkeys(RETIRED.get(old, ()), SimpleNamespace))
        if old in MOVED:
            home = importlib.import_module(f".{MOVED[old]}", PACKAGE)
            vars(module).update({k: v for k, v in vars(home).items() if isinstance(v, type)})


def find_moved_modules() -> None:
    sys.meta_path.append(_OldModules())


def upgraded(kind: str, old: State) -> State:
    """Upgrade a state of version 1, which held the object's attributes with their private types."""
    changes = _CHANGES[kind](old)  # this also removes the obsolete keys from old
    return old | changes


def _graph(old: State) -> State:
    arrays = {name: old.pop(f"_{name}") for name in ("precision_diagonal", "scale")}
    return old.pop("_omega").arrays() | arrays


def _path(old: State) -> State:
    fitter = old.pop("_fitter")
    dataset = dict(vars(fitter.dataset))
    form, dataset["raw"] = dataset.pop("form"), dataset.pop("incomplete")
    is_covariance = type(form).__name__ == "CovarianceForm"
    dataset["form"] = (is_covariance, form.stacked, form.variance)
    return {"dataset": dataset, "options": dict(vars(fitter.options))}


def _regularizer(old: State) -> State:
    old.pop("_group")  # a process group could never be pickled
    allowed, running = old["allowed"], old["_modules"].get("running")
    if running is not None:  # its shape is not fixed, as n_features did not exist
        vars(running)["_is_in_metadata"] = True
    new = {"_graph": old.pop("graph"), "_unfitted": None, "steps": None}
    size = None if allowed is None else len(allowed)
    return {**new, "n_features": size, "_group": None, "tol": old.pop("_options").tol}


def _running(old: State) -> State:
    new = {"_size": 0, "_is_aside": False, "_untracked": []}
    return {**new, "_moments": tuple(part.clone() for part in old["_moments"].on_device())}


def _callback(old: State) -> State:
    collectors = {name: vars(one) for name, one in old["_collectors"].items()}
    return {
        "_is_alone": True,
        "_has_resumed": False,
        "_labels": {},
        "_collectors": {
            name: (one["_feature_dim"], one["_running"], one["_waiting"], one["_p"])
            for name, one in collectors.items()
        },
    }


_CHANGES: dict[str, Callable[[State], State]] = {
    "ConcordRegularizer": _regularizer,
    "Graph": _graph,
    "GraphLogger": _callback,
    "Path": _path,
    "RunningCovariance": _running,
    "Sample": lambda old: {"_truth": old["_truth"].arrays()},
    "Stability": lambda old: {"_shares": old["_shares"].arrays()},
}
