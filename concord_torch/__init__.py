"""Sparse partial-correlation graphs for PyTorch, by CONCORD."""

import importlib
from typing import TYPE_CHECKING

from ._base.storage.compat import find_moved_modules as _find_moved_modules
from ._version import __version__


# These two are defined here because pytest-xdist sends a warning's module as an exact str.
class ConcordWarning(UserWarning):
    """The base class of every warning from concord_torch."""


class ConvergenceWarning(ConcordWarning):
    """A solver stopped before it reached its tolerance."""


# Each name is imported on first use, so that the command's help need not wait for torch.
_HOMES = {
    "Comparison": "_inference.comparison.result",
    "Completion": "_api.soft_impute",
    "DataTable": "_results.data_table",
    "Graph": "_results.graph",
    "Inference": "_inference.result",
    "JointGraphs": "_api.joint",
    "PairDifference": "_inference.comparison.result",
    "PairTest": "_inference.result",
    "Path": "_api.path",
    "SparseNet": "_api.sparsenet",
    "Stability": "_api.stability",
    "compare": "_api.compare",
    "fit": "_api.fit",
    "fit_joint": "_api.joint",
    "infer": "_api.infer",
    "load": "_api.load",
    "path": "_api.path",
    "read_table": "_api.read_table",
    "refit": "_api.refit",
    "soft_impute": "_api.soft_impute",
    "sparsenet": "_api.sparsenet",
    "stability": "_api.stability",
}
_MODULES = ("datasets", "lightning", "nn", "plot", "sklearn", "transformers")

__all__ = [
    "Comparison",
    "Completion",
    "ConcordWarning",
    "ConvergenceWarning",
    "DataTable",
    "Graph",
    "Inference",
    "JointGraphs",
    "PairDifference",
    "PairTest",
    "Path",
    "SparseNet",
    "Stability",
    "__version__",
    "compare",
    "datasets",
    "fit",
    "fit_joint",
    "infer",
    "load",
    "path",
    "read_table",
    "refit",
    "soft_impute",
    "sparsenet",
    "stability",
]

if TYPE_CHECKING:
    from . import datasets
    from . import lightning as lightning
    from . import nn as nn
    from . import plot as plot
    from . import sklearn as sklearn
    from . import transformers as transformers
    from ._api.compare import compare
    from ._api.fit import fit
    from ._api.infer import infer
    from ._api.joint import JointGraphs, fit_joint
    from ._api.load import load
    from ._api.path import Path, path
    from ._api.read_table import read_table
    from ._api.refit import refit
    from ._api.soft_impute import Completion, soft_impute
    from ._api.sparsenet import SparseNet, sparsenet
    from ._api.stability import Stability, stability
    from ._inference.comparison.result import Comparison, PairDifference
    from ._inference.result import Inference, PairTest
    from ._results.data_table import DataTable
    from ._results.graph import Graph
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return importlib.import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_find_moved_modules()
