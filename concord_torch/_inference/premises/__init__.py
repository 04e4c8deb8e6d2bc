"""Warns where the data breaks what the tests assume, and names the option that mends it."""

from __future__ import annotations

from ..inputs import Input
from ..model import Model
from ..options import InferenceOptions
from . import columns, rows, structure


def check(given: Input, model: Model, options: InferenceOptions) -> bool:
    """Of the faults that make false edges, it names the first. True if there was one."""
    columns.check_constant(model.sample, model.correlations)
    columns.check_overlap(model.sample)
    columns.check_consistency(model)
    columns.check_constraints(model, options)
    columns.check_few_levels(model, options)
    samples, covariates = model.sample.pearson.rows, given.covariates
    if options.series or options.transform == "ordinal":  # their rows are not linear in them
        covariates = None
    return (
        (
            samples is not None
            and covariates is not None
            and columns.check_linearity(samples, covariates)
        )
        or rows.check(given, model, options)
        or columns.check_counts(model.sample, options)
        or structure.check_factors(model, options, given.n_clusters)
    )
