"""Sparse partial-correlation graphs for PyTorch, by CONCORD."""

import importlib
from typing import TYPE_CHECKING, Any

from . import _compat, datasets
from ._api.fit import fit
from ._api.joint import JointGraphs, fit_joint
from ._api.refit import refit
from ._api.sparsenet import SparseNet, sparsenet
from ._completion.soft_impute import Completion, soft_impute
from ._results.graph import Graph
from ._results.loading import load
from ._runtime.diagnostics import ConcordWarning, ConvergenceWarning
from ._selection.path import Path, path
from ._selection.stability import Stability, stability
from ._version import __version__

if TYPE_CHECKING:
    from . import nn as nn
    from . import plot as plot

__all__ = [
    "Completion",
    "ConcordWarning",
    "ConvergenceWarning",
    "Graph",
    "JointGraphs",
    "Path",
    "SparseNet",
    "Stability",
    "__version__",
    "datasets",
    "fit",
    "fit_joint",
    "load",
    "path",
    "refit",
    "soft_impute",
    "sparsenet",
    "stability",
]

_compat.find_moved_modules()


def __getattr__(name: str) -> Any:
    # These load torch's compiler or an optional package, so they wait until they are used.
    if name in ("lightning", "nn", "plot", "sklearn"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
