"""Warns where two tables would seem to differ, or not to, for reasons other than their graphs."""

from __future__ import annotations

from collections.abc import Sequence

from ..._base.runtime.diagnostics import warn
from ..._base.runtime.spelling import option
from ..._data.transforms.ordinal import ordinal_scores
from .. import factors, series
from ..inputs import Input
from ..model import Model
from ..neighbours import Candidates
from ..options import InferenceOptions
from ..premises import columns, rows, structure
from .discovery import Discovery

HEAVY_KURTOSIS = 6.0
WEAKEST_FACTOR = 1.5  # the ratio of its eigenvalue to the next
UNLIKE_COARSENESS = 0.06  # in the share of a latent variable's variance that its levels keep


def check(
    tables: Sequence[Input], found: Discovery, candidates: Candidates, options: InferenceOptions
) -> None:
    models = found.models
    tied = max(models, key=lambda model: model.sample.constraints.count)
    columns.check_constraints(tied, options)
    columns.check_copies(tied, found.edges)
    any(rows.check(table, model, options) for table, model in zip(tables, models))
    dof = 1 / sum(1 / max(m.sample.effective_dof(m.correlations), 1) for m in models)
    if not len(found.edges):
        structure.check_power(found.tester.least_p, dof + 1, options.fdr / candidates.total, 0)
    elif options.transform is None and any(map(_has_heavy_tails, models)):
        warn(
            "the columns have heavy tails, so a few rows can make a change that is not there. "
            f"Pass {option('transform', 'robust')}."
        )
    elif options.transform not in ("ordinal", "clr") and _differ_in_coarseness(models):
        warn(
            "the columns have few values, and are coarser in one table, as at a floor or a lower "
            f"depth. That alone weakens its correlations. Pass {option('transform', 'ordinal')}."
        )
    elif isinstance(options.factors, int) and any(
        factors.count_apart(model.sample.pearson, WEAKEST_FACTOR) < options.factors
        for model in models
    ):
        warn(
            "a table has fewer clear factors than were asked for. The others fit a part of its "
            f"graph, which can pass for changes. Pass {option('factors', 'auto')}, or fewer."
        )


def _has_heavy_tails(model: Model) -> bool:
    if model.sample.pearson.rows is None:
        return False
    some = series.some_rows(model.sample.pearson.rows)
    return float(some.pow(4).sum(dim=1).mean()) * some.shape[1] > HEAVY_KURTOSIS


def _differ_in_coarseness(models: Sequence[Model]) -> bool:
    kept = []
    for model in models:
        if (values := model.sample.values) is None:
            return False
        some = values[:: -(-len(values) // columns.MOST_SAMPLES), : columns.MOST_COLUMNS]
        some = some.T.to(model.sample.scale.dtype).contiguous()
        kept.append(ordinal_scores(some).hermite[:, 0].square())
    is_large = min(len(model.sample.values) for model in models) >= 100  # type: ignore[arg-type]
    return is_large and abs(float((kept[0] - kept[1]).mean())) > UNLIKE_COARSENESS
