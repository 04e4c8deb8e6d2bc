"""Sparse partial-correlation graphs for PyTorch, by CONCORD."""

import importlib
from typing import TYPE_CHECKING, Any

from . import datasets
from ._completion.soft_impute import Completion, soft_impute
from ._diagnostics import ConcordWarning, ConvergenceWarning
from ._fit import fit
from ._graph import Graph, load
from ._joint import JointGraphs, fit_joint
from ._refit import refit
from ._selection.path import Path, path
from ._selection.stability import Stability, stability
from ._sparsenet import SparseNet, sparsenet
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


def __getattr__(name: str) -> Any:
    # These load torch's compiler or an optional package, so they wait until they are used.
    if name in ("lightning", "nn", "plot", "sklearn"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
