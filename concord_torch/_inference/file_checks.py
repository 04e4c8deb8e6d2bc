"""What the files of ``infer`` and ``compare`` must hold. Their pages in docs/ specify them.

The ranges are wide. They refuse what would index out of bounds, overflow or give NaN.
"""

from __future__ import annotations

import math

import torch

from .._base.storage.entries import LARGEST_INTEGER, Entries
from .._data.transforms.ordinal import TERMS
from .._results.file_checks import NON_NEGATIVE, check_network, settings_in
from . import stored
from .comparison.testers import CHANGES
from .regressions import PADDING

SHARE, DIFFERENCE = (0, 1), (-2, 2)
MODERATE, FINITE, INFLATION = (-1e6, 1e6), (0, 1e30), (1e-6, math.inf)
MEASURES = {
    "dof": (-1e30, 1e30),
    "n_given": (-2, 1e30),
    "tail_inflation": INFLATION,
    "jackknife_variance": NON_NEGATIVE,
    "jackknife_dof": (1, 1e30),
}


def check_inference(file: Entries) -> None:
    if "blur" in file:
        file = Entries({**file.contents, **stored.from_version_1(file.contents)})
    p, _, dtype = _check_tested(file)
    file.integer("n_parts")
    if "loadings" in file:
        file.array("loadings", (p, None))
    if "neighbours" in file:
        _check_neighbourhoods(file, p, dtype)
        return
    measures = file.under("measures")
    measures.array("estimate", (p, p), MODERATE, [dtype])
    for name, within in MEASURES.items():
        shape = (p, p) if getattr(measures[name], "ndim", 0) else ()
        measures.array(name, shape, within, [dtype])


def check_comparison(file: Entries) -> None:
    p, n_edges, dtype = _check_tested(file)
    for name in ("first", "second", "difference"):
        file.array(name, (n_edges,), DIFFERENCE)
    file.array("change", (n_edges,), (0, len(CHANGES) - 1), [torch.int64])
    file.number("overall_p_value", SHARE)
    file.number("largest", (0.5, 1))
    settings_in(file).expect("paired", "sample_sizes")
    if "screen_factors" not in file:
        for name in ("first", "second"):
            file.array(f"all.{name}", (p, p), MODERATE, [dtype])
        for name in ("first_variance", "second_variance", "variance"):
            file.array(f"all.{name}", (p, p), NON_NEGATIVE, [dtype])
        file.array("all.dof", (p, p), (1, math.inf), [dtype])
        return
    file.array("screen_factors", (p,), FINITE)
    one, other = file.under("first"), file.under("second")
    sizes = [_check_neighbourhoods(own, p, dtype) for own in (one, other)]
    is_same = one["neighbours"].equal(other["neighbours"])
    other.require("neighbours", is_same, "the same as the first table's")
    if file.flag("paired"):
        file.require("paired", None not in sizes and sizes[0] == sizes[1], "of the same rows")


def _check_tested(file: Entries) -> tuple[int, int, torch.dtype]:
    """Gives the numbers of nodes and of edges, and the dtype that the tests compute in."""
    p, n_edges = check_network(file)
    settings_in(file).expect("fdr", "from_covariance")
    file.integer("n_samples")
    for name in ("ci_low", "ci_high"):
        file.array(name, (n_edges,), DIFFERENCE)
    file.require("ci_low", (file["ci_low"] <= file["ci_high"]).all(), "at most ci_high")
    for name in ("p_value", "q_value"):
        file.array(name, (n_edges,), SHARE)
    file.require("min_size", file.number("min_size", SHARE) < 1, "below 1")
    file.array("rank_noise", (p,), FINITE)
    return p, n_edges, file.array("least_p", (p,), SHARE).dtype


def _check_neighbourhoods(file: Entries, p: int, dtype: torch.dtype) -> int | None:
    """Gives the number of samples, if the rows are held."""
    file.array("neighbours", (p, None), (PADDING, p - 1), [torch.int64])
    file.flag("is_screened")
    kind = file.choice("correlations", stored.ESTIMATORS)
    file.choice("sampling", stored.VARIANCES)
    own, sampling = file.under("correlations"), file.under("sampling")
    own.integer("dof", -LARGEST_INTEGER)
    sampling.number("least_inflation", (1, 1e6))
    if own["matrix"] is not None or own["rows"] is None:
        own.array("matrix", (p, p), MODERATE, [dtype])
    if file["sampling"] == "bartlett":
        sampling.array("autocorrelations", (p, None), MODERATE, [dtype])
    needs_design = kind != "pearson" or file["sampling"] == "jackknife"
    if own["rows"] is None and own["design"] is None and not needs_design:
        return None
    n = own.array("rows", (p, None), MODERATE, [dtype]).shape[1]
    own.require("rows", n >= 2, "of two samples or more")
    if needs_design or own["design"] is not None:
        design = own.array("design", (None, n), MODERATE, [dtype])
        own.require("design", len(design), "of one row or more")
    if kind == "complete cases":
        own.array("observed", (p, n), dtypes=[torch.bool])
        file.choice("sampling", ["independent"])
    elif kind == "pairwise":
        _check_pairwise(own, p, n, dtype)
        file.choice("sampling", ["jackknife"])
    if file["sampling"] == "jackknife":
        sizes = sampling.array("folds", (n,), (0, n - 1), [torch.int64]).bincount()
        sampling.require("folds", len(sizes) > 1 and sizes.all(), "two or more, with none empty")
    return n


def _check_pairwise(own: Entries, p: int, n: int, dtype: torch.dtype) -> None:
    height = len(own.array("scores", (None, n), MODERATE, [dtype]))  # covariates follow the p rows
    own.require("scores", height >= p, f"of {p} rows or more")
    own.flag("is_extreme")
    if own["observed"] is not None:
        own.array("observed", (height, n), dtypes=[torch.bool])
    if own["hermite"] is not None:
        own.array("hermite", (height, TERMS), MODERATE, [dtype])
