"""Signs that the graph is not sparse, or that the samples are too few to show it."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.runtime.diagnostics import name_columns, warn
from ..._base.runtime.spelling import option
from ..._base.sparse import Pattern
from .. import factors, low_rank
from ..conditioning import AllOthers, Neighbourhoods
from ..distributions import needed_size
from ..model import ROWS_PER_VARIABLE_WITH_FACTORS, Model, typical_error
from ..options import InferenceOptions
from ..regressions import PADDING

FEWEST_VARIABLES, FEWEST_SAMPLES = 12, 20
MOST_VARIABLES = 400  # a block of the matrix shows a factor as well as the whole does
CLEAR_COMPONENT = 1.15  # times the largest eigenvalue that noise would give
CLEAR_SEPARATION = 2.6  # of eigenvalues; a sparse graph of strong edges can reach 2.3
MARGIN_AFTER_FACTORS = 1.15  # the errors of their fit are correlated across pairs
DOMINANT_SHARE = 0.7  # of the sum of squares of the pairs that are not edges
WIDE_BULK = 1.2  # times the median size that chance gives those pairs
HUB_MARGIN = 2.5
DENSE_SHARE, DENSE_DEGREE = 0.25, 8
VARIABLES_PER_SAFE_FACTOR, VARIABLES_PER_FACTOR_WITH_FEW_ROWS = 7, 10


def check_factors(model: Model, options: InferenceOptions, n_clusters: int | None) -> bool:
    """True if it warned."""
    p, taken = int(model.correlations.is_varying.sum()), model.loadings.shape[1]
    has_few_rows = model.sample.pearson.dof < ROWS_PER_VARIABLE_WITH_FACTORS * p - 1
    each = VARIABLES_PER_FACTOR_WITH_FEW_ROWS if has_few_rows else VARIABLES_PER_SAFE_FACTOR
    if taken > max(p / each, 1):
        warn(
            f"{taken} factors among only {p} variables are hard to tell from edges, so more edges "
            f"may be false than stated. Add {'rows, or ' if has_few_rows else ''}variables that "
            "the factors act on, or take fewer."
        )
        return True
    if p < FEWEST_VARIABLES or model.correlations.dof < FEWEST_SAMPLES or options.factors == "auto":
        return False
    if isinstance(model.conditioning, AllOthers):
        if _has_component(model, model.conditioning, options.min_size, -1):
            warn(
                "a sum of many variables is nearly constant, as under RMSNorm, beside a total or "
                "in part of a normalised layer, and that links them all. Leave out any total, or "
                f"pass {option('factors', 'auto')} to take its effect out."
            )
            return True
        has_factors = _has_component(model, model.conditioning, options.min_size, 1)
    else:
        count = 0 if taken or model.sample.ordinal else _count_clear(model)
        if count and len(hubs := _hubs(model.conditioning, count)):
            return _check_hubs(model, model.conditioning, hubs)
        # The means of a few large clusters look like factors, and the jackknife covers those.
        has_factors = count > 0 and count + 1 not in (n_clusters, (n_clusters or 0) + 1)
    if has_factors:
        warn(
            f"{'more' if taken else 'strong'} common factors act on many variables, and each links "
            f"all that it acts on. For the edges that remain given them, pass "
            f"{option('factors', 'auto')} or their number; if they were measured, pass them as "
            f"{option('covariates')}."
        )
    return has_factors


def _has_component(model: Model, conditioning: AllOthers, min_size: float, sign: int) -> bool:
    """A factor has the sign 1, and a nearly constant sum has -1."""
    own = model.correlations.is_varying.nonzero()[:, 0]
    own = own[:: -(-len(own) // MOST_VARIABLES)]
    precision = -conditioning.measures.estimate[own[:, None], own].fill_diagonal_(-1)
    error = typical_error(conditioning.measures)
    cutoff = low_rank.CUTOFF * max(error, 1.2 * float(precision.abs().median()))
    is_edge = (precision.abs() > cutoff).fill_diagonal_(True)
    remainder = -sign * precision.masked_fill(is_edge, 0)
    size, vector = low_rank.largest_component(remainder, error)
    value = float(vector @ remainder @ vector)
    largest = float(vector.square().topk(len(own) // 10 + 1).values[-1]) * value
    is_spread = float(vector.pow(4).sum()) < 0.2  # a hub's is mostly on the hub
    # With few variables, weak edges that are not left out can line up by chance.
    limit = (CLEAR_COMPONENT + 5 / len(own)) * low_rank.noise_eigenvalue(precision)
    if model.loadings.shape[1]:
        limit *= MARGIN_AFTER_FACTORS
    if largest <= min_size or not is_spread:
        return False
    # A very strong component is itself most of what `size` takes for noise.
    if value**2 > DOMINANT_SHARE * float(remainder.square().sum()):
        size = value / error
    # Several factors together widen the bulk of the pairs before any one of them stands out.
    typical = float(precision[~is_edge].abs().median())
    is_wide = typical > 0.6745 * error * (WIDE_BULK + 6.5 / len(own))
    return size > limit or (sign > 0 and is_wide and factors.count_apart(model.sample.pearson) > 0)


def _count_clear(model: Model) -> int:
    return factors.count_apart(model.sample.pearson, CLEAR_SEPARATION)


def _hubs(conditioning: Neighbourhoods, count: int) -> Tensor:
    """The ``count`` commonest neighbours, if they are far commoner than the rest."""
    table = conditioning.neighbours
    listed = table[table != PADDING].bincount(minlength=len(table))
    times, hubs = listed.topk(count + 1)
    return (
        hubs[:count] if times[:count].median() > HUB_MARGIN * times[-1].clamp(min=1) else hubs[:0]
    )


def _check_hubs(model: Model, conditioning: Neighbourhoods, hubs: Tensor) -> bool:
    if 2 * model.correlations.dof > 3 * model.sample.p:
        return False
    warn(
        f"many variables follow {name_columns(hubs.tolist(), model.sample.names)}, and there are "
        "too few rows for a hub's edges, so some are missed and others may be false. For the edges "
        f"among the rest, pass {option('factors', 'auto')}, or these as {option('covariates')}."
    )
    return True


def check_density(model: Model, edges: Pattern, options: InferenceOptions) -> None:
    p = int(model.correlations.is_varying.sum())
    share = 2 * len(edges) / max(p * (p - 1), 1)
    if share > DENSE_SHARE and 2 * len(edges) > DENSE_DEGREE * p:
        size = round(max(2 * options.min_size, 0.05), 2)
        warn(
            f"{share:.0%} of all pairs are edges. With many rows even tiny dependences pass, and "
            f"so do the traces of anything unmodelled. Pass {option('min_size', size)} or more, "
            f"for those that matter, or {option('factors', 'auto')} if common causes may act."
        )


def check_power(least_p: Tensor, dof: float, first_p: float, n_edges: int) -> None:
    """``first_p`` is the p-value that a lone edge needs."""
    if len(least_p) < 2:
        return
    size = needed_size(first_p, dof - 1)
    if float(torch.topk(least_p, 2, largest=False).values[1]) > first_p or size > 0.995:
        need = "not even a perfect correlation is beyond chance"
    elif size > (0.9 if n_edges else 0.6):
        need = f"an edge needs a partial correlation of about {size:.2f}"
    else:
        return
    warn(
        f"too few rows to find much: among {len(least_p):,} variables, {need}. A missing edge "
        "says little. Collect more rows, or choose fewer variables beforehand."
    )
