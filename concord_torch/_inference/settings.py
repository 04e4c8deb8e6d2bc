"""What a result keeps of how it was computed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .conditioning import AllOthers
from .inputs import Input
from .model import Model
from .options import InferenceOptions


def settings_of(
    inputs: Sequence[Input], models: Sequence[Model], options: InferenceOptions
) -> dict[str, Any]:
    """Of two tables, each count is the larger."""
    is_covariance = inputs[0].is_covariance
    is_given_all = isinstance(models[0].conditioning, AllOthers)
    constraints = (model.sample.constraints for model in models)
    return {
        "fdr": float(options.fdr),
        "transform": None if is_covariance else options.transform,
        "from_covariance": is_covariance,
        "n_covariates": max(one.n_covariates for one in inputs),
        "min_size": float(options.min_size),
        "series": bool(options.series),
        "n_clusters": max(one.n_clusters or 0 for one in inputs),
        "n_factors": max(model.loadings.shape[1] for model in models),
        "n_constraints": max(one.taken_out(is_given_all) for one in constraints),
        "conditioning": "all others" if is_given_all else "neighbours",
    }
