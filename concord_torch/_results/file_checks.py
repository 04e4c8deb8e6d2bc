"""What the file of any result must hold, and that of a graph. docs/graphs.md specifies it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.sparse import Symmetric
from .._base.storage.entries import Entries, is_integer, is_number
from .network import UNITS

NON_NEGATIVE = (0, math.inf)
LARGEST_WEIGHT = 1e100  # a fit that diverged can be far beyond 1, and sums must not overflow
FLAGS = ("standardize", "from_covariance", "series", "paired")
COUNTS = ("n_covariates", "n_clusters", "n_factors", "n_constraints")


def check_network(file: Entries) -> tuple[int, int]:
    """Gives the numbers of nodes and of edges."""
    diagonal = file.array("diagonal", (None,))
    p, n_edges = len(diagonal), file.array("pairs", (2, None), dtypes=[torch.int64]).shape[1]
    file.require("diagonal", p and (diagonal.isfinite() & (diagonal > 0)).all(), "positive")
    file.array("off_diagonal", (n_edges,), dtypes=[diagonal.dtype])
    omega = Symmetric.from_arrays(file.contents)
    weights = omega.scaled(diagonal.rsqrt()).off_diagonal.double()
    file.require("off_diagonal", (weights.abs() < LARGEST_WEIGHT).all(), "in scale with diagonal")
    for name in ["precision_diagonal", "scale"] + ["variance"] * ("variance" in file):
        file.array(name, (p,), NON_NEGATIVE)
    if (names := file["names"]) is not None:
        is_list = isinstance(names, list) and len(names) == p
        are_names = is_list and all(type(name) in (str, int) for name in names)
        file.require("names", are_names, f"{p} texts or integers")
    if file["n_samples"] is not None:
        file.integer("n_samples")
    _check_settings(settings_in(file))
    return p, n_edges


def check_graph(file: Entries) -> None:
    p, _ = check_network(file)
    if isinstance(lam := file["lam"], Tensor):
        file.array("lam", (p, p) if lam.ndim else ())
    else:
        file.number("lam", NON_NEGATIVE)
    for name in ["objective", "kkt"] + ["duality_gap"] * (file["duality_gap"] is not None):
        file.number(name)
    file.flag("converged")
    file.integer("n_iter")
    is_history = isinstance(file["history"], list) and all(
        isinstance(one, dict) and all(map(is_number, one.values())) for one in file["history"]
    )
    file.require("history", is_history, "a list of records of numbers")


def settings_in(file: Entries) -> Entries:
    settings = file.require("settings", isinstance(file["settings"], dict), "a mapping")
    return Entries({f"settings.{name}": value for name, value in settings.items()}, "settings.")


def _check_settings(settings: Entries) -> None:
    """Those that a result reads. Each is optional, as older files have fewer."""
    for name in filter(settings.__contains__, FLAGS):
        settings.flag(name)
    for name in filter(settings.__contains__, COUNTS):
        settings.integer(name)
    for name in filter(settings.__contains__, ("fdr", "min_size")):
        settings.number(name, (0, 1))
    if "transform" in settings:
        settings.choice("transform", UNITS)
    for name, is_right in ("sample_sizes", is_integer), ("titles", lambda x: isinstance(x, str)):
        if name in settings:
            is_pair = isinstance(settings[name], list) and len(settings[name]) == 2
            is_pair = is_pair and all(map(is_right, settings[name]))
            settings.require(name, is_pair, "one for each table")
