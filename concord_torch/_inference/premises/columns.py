"""Columns that the tests cannot take as they are: constant, tied, coarse, or counts."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._base.runtime.diagnostics import name_columns, warn
from ..._base.runtime.precision import widest_dtype
from ..._base.runtime.spelling import option
from ..._base.sparse import Pattern
from ..._data.transforms.ordinal import ordinal_scores
from ..conditioning import AllOthers, Neighbourhoods
from ..correlations import Pairwise, Pearson
from ..model import Model
from ..options import InferenceOptions
from ..sample import Sample

CLOSED = 1e-3  # the variance of the rows' sums, over the sum of the columns' variances
NEAR_COPY = 0.99
FEWEST_TOGETHER = 12  # samples
GROUPS = 8
FEW_LEVELS = 10
MOST_SAMPLES, MOST_COLUMNS = 2000, 200
MANY_ZEROS = 0.2
MANY_UNTESTABLE = 0.25
HARMFUL_BIAS = 1.0  # in standard errors


def check_constant(sample: Sample, correlations: Pearson) -> None:
    if columns := sample.is_constant.nonzero()[:, 0].tolist():
        warn(f"constant {name_columns(columns, sample.names)}: left in the graph with no edges")
    if columns := (~correlations.is_varying & ~sample.is_constant).nonzero()[:, 0].tolist():
        warn(
            f"the covariates explain all of {name_columns(columns, sample.names)}: left in the "
            "graph with no edges"
        )


def check_overlap(sample: Sample) -> None:
    """Columns that were seldom observed together cannot be conditioned on each other."""
    if sample.observed is None:
        return
    counts = sample.observed.sum(dim=1).masked_fill(
        ~sample.pearson.is_varying, len(sample.observed.T)
    )
    least = min(FEWEST_TOGETHER, sample.observed.shape[1] // 10)
    if columns := (counts < 2 * least).nonzero()[:, 0].tolist():
        warn(
            f"there are hardly any values in {name_columns(columns, sample.names)}, which costs "
            "the other columns their edges. Leave that out."
        )
        return
    worst = counts.argsort(stable=True)[:MOST_COLUMNS]
    mask = sample.observed[worst].float()
    if len(apart := ((mask @ mask.T).triu_(1) < least).triu_(1).nonzero()):
        warn(
            f"{name_columns(worst[apart[0]].tolist(), sample.names)} are seldom or never observed "
            f"together ({len(apart):,} such pairs). Neither can be conditioned on the other, which "
            "makes false edges around them. Test each set of columns that were observed together."
        )


def check_consistency(model: Model) -> None:
    """Pairwise correlations need not be positive definite, and where they are not, no test is."""
    own = model.conditioning
    if not isinstance(own, Neighbourhoods) or not isinstance(own.correlations, Pairwise):
        return
    first, second = own.nearest_pairs()
    if not len(first) or own.correlations.dof < FEWEST_TOGETHER:
        return
    dof = own.estimates(first, second).dof
    if (share := float((dof == 0).sum()) / model.sample.p) > MANY_UNTESTABLE:
        cause, advice = "too many values are missing", "Leave out the columns that miss most"
        if model.sample.ordinal is not None:
            cause = "the columns are not cut from jointly normal variables, or have too few rows"
            advice = f"Pass {option('transform', 'rank')}, or use fewer columns"
        warn(
            f"the correlations around {share:.0%} of the variables contradict each other, as when "
            f"{cause}. Pairs there cannot be tested, so a missing edge says little. {advice}."
        )


def check_constraints(model: Model, options: InferenceOptions) -> None:
    """One note on the constraints: what they are, and what was done about them."""
    sample, tied = model.sample, model.sample.constraints
    p, count = int(sample.pearson.is_varying.sum()), tied.count
    is_clr = options.transform == "clr"
    are_shares = not is_clr and _are_shares(sample.values)
    if tied.count == tied.n_local and not are_shares:
        return  # check_copies speaks of these
    # With few variables they are taken out only roughly, which shows once 1 / p can be detected.
    has_room = isinstance(model.conditioning, AllOthers) and p >= 15 + 10 * count
    is_rough = not has_room and (4 * count > p or (count * sample.pearson.dof) ** 0.5 > 1.5 * p)
    if is_clr and count == 1 and not is_rough:
        return
    columns = tied.columns()
    among = "the columns" if 2 * len(columns) > p else name_columns(columns, sample.names)
    is_near = 0 < count == tied.n_near
    kind = "nearly exact" if is_near else "exact or nearly exact" if tied.n_near else "exact"
    finding = (
        f"{count:,} {kind} linear constraint{'s tie' if count > 1 else ' ties'} {among}, as a "
        "normalisation, a total or a removed component does"
    )
    if are_shares:
        finding = "the rows sum to a constant, which ties every variable to all the others"
    elif is_clr and count == 1:
        finding = f"the shared total of only {p} parts ties them all"
    if is_rough:
        size = round(min(count**0.5 / (p - 1), 0.5), 2)
        outcome = (
            f"Among only {p:,} variables that is hard to tell from edges, so weak ones may come "
            f"from it. Pass the values from before, or {option('min_size', size)}."
        )
    else:
        outcome = "Its effect was taken out." if count else ""
    advice = f" For shares of a whole, pass {option('transform', 'clr')}." if are_shares else ""
    if is_near and not are_shares and not is_clr:
        advice = (
            " If the columns were not tied in such a way, that is unwanted: for the "
            f"table's own partial correlations, pass {option('near_constraints', False)} with "
            f"{option('transform', None)}."
        )
    warn(f"{finding}. {outcome}".strip() + advice)


def _are_shares(values: Tensor | None) -> bool:
    if values is None or values.shape[1] < 3:
        return False
    values = _some_samples(values)
    values = values[~values.isnan().any(dim=1)]
    if len(values) < 4 or (values < 0).any():
        return False
    values = values / values.amax().clamp(min=torch.finfo(values.dtype).tiny)
    return bool(values.sum(dim=1).var() < CLOSED * values.var(dim=0).sum())


def check_copies(model: Model, edges: Pattern) -> None:
    correlations, tied, names = model.correlations, model.sample.constraints, model.sample.names
    is_copy = correlations.at(edges.first, edges.second).abs() >= NEAR_COPY
    is_redundant = (model.residual_variance < 1e-6) & correlations.is_varying
    if tied.count == tied.n_local > 0:
        is_redundant[tied.columns()] = True
    if is_copy.any():
        pair = edges.select(is_copy).pairs()[:, 0].tolist()
        others = int(is_copy.sum()) - 1
        finding = f"{name_columns(pair, names)} are near-copies" + (
            f", as are {others:,} more pairs" if others else ""
        )
    elif is_redundant.any() and correlations.dof > 20:
        columns = is_redundant.nonzero()[:, 0].tolist()
        finding = f"copies or sums of other columns are in {name_columns(columns, names)}"
    else:
        return
    warn(
        f"{finding}. Given one, the other has little left to show, which hides their edges to "
        "the rest. Keep one of each, or their mean."
    )


def check_few_levels(model: Model, options: InferenceOptions) -> None:
    """A coarse column stands badly for its latent value, so its neighbours stay correlated."""
    sample = model.sample
    if sample.values is None or options.transform in ("ordinal", "clr") or sample.p < 3:
        return
    values = _some_samples(sample.values)
    changes = (values[:200].sort(dim=0).values.diff(dim=0) > 0).sum(dim=0)
    coarse = ((changes < FEW_LEVELS) & sample.pearson.is_varying).nonzero()[:MOST_COLUMNS, 0]
    levels = (values[:, coarse].sort(dim=0).values.diff(dim=0) > 0).sum(dim=0)
    coarse = coarse[levels < FEW_LEVELS]  # a sparse column may show few values in its first rows
    if len(coarse) < 2 or len(values) < 3 * FEW_LEVELS or _are_counts(values):
        return
    lost = 1 - ordinal_scores(values[:, coarse].T.contiguous()).hermite[:, 0].square()
    own = sample.pearson
    sizes = own.basis[coarse] @ own.basis.T if own.matrix is None else own.matrix[coarse]
    chance = math.sqrt(2 * math.log(sample.p) / own.dof)
    two = sizes.abs().scatter_(1, coarse[:, None], 0).topk(2).values
    bias = lost * two.prod(dim=1) * (two[:, 1] > chance) / (1 - two.square()).prod(dim=1).sqrt()
    is_harmful = (bias * own.dof**0.5 > HARMFUL_BIAS) & (bias > options.min_size)
    if is_harmful.sum() > 1:
        warn(
            f"{name_columns(coarse[is_harmful].tolist(), sample.names)} have few values. If they "
            "are cut from a continuous scale, as items are, this many rows show the rounding as "
            f"weak edges. Pass {option('transform', 'ordinal')}. If they are units that seldom "
            "fire, leave them out."
        )


def check_counts(sample: Sample, options: InferenceOptions) -> bool:
    """True if it warned."""
    if sample.values is None or options.factors or sample.p < 4:
        return False
    values, own = _some_samples(sample.values), sample.pearson
    zeros = float((values == 0).sum()) / values.numel()
    if options.transform == "clr":
        # The stand-in for a zero matters once many rows can detect its small effect.
        if zeros < MANY_ZEROS or own.dof < 3 * sample.p:
            return False
        finding = f"{zeros:.0%} of the counts are zero, and in log-ratios these move together"
        advice = f"{option('transform', 'rank')} with {option('factors', 1)}"
    else:
        if not _are_counts(values) or own.rows is None:
            return False
        p = int(own.is_varying.sum())
        mean = (float(own.rows.sum(dim=0).square().sum()) - p) / max(p * (p - 1), 1)
        if mean * own.dof**0.5 < 1 + 10 / max(p, 1) or mean < 0.02:
            return False
        finding = f"these counts correlate by {mean:.2f} on average, as a varying depth makes them"
        advice = option("factors", 1)
    warn(f"{finding}. That can make false edges. Pass {advice}.")
    return True


def _are_counts(values: Tensor) -> bool:
    """Integers from 0 with no common ceiling, unlike the answers on a scale."""
    values = values.nan_to_num()
    is_whole = bool((values >= 0).all() and (values == values.round()).all())
    return is_whole and bool((values == 0).any()) and len(values.amax(dim=0).unique()) > 4


def _some_samples(values: Tensor) -> Tensor:
    return values[:: max(1, len(values) // MOST_SAMPLES)].to(widest_dtype(values.device))


def check_linearity(rows: Tensor, covariates: Tensor) -> bool:
    """Whether groups of rows with like values of a covariate still differ, once it is taken out."""
    n, is_varying = rows.shape[1], rows.any(dim=1)
    for covariate in covariates if is_varying.any() else ():
        levels, group = covariate.unique(return_inverse=True)
        if len(levels) < 3:
            continue
        if len(levels) > 4 * GROUPS:
            group = group * GROUPS // len(levels)
        sizes = group.bincount()
        sums = rows.new_zeros(len(rows), len(sizes)).index_add_(1, group, rows)
        shares = (sums.square() / sizes.clamp(min=1)).sum(dim=1)[is_varying]
        chance = (len(sizes) + 6 * (2 * len(sizes)) ** 0.5 + 2 * math.log(len(shares))) / n
        if (shares > max(chance, 2 / n**0.5)).sum() > 1:
            warn(
                f"a covariate with {len(levels):,} values was taken as a number, and its effect is "
                "not a straight line, so what is left can pass for edges. If it labels groups, "
                "pass it as text or as a category; otherwise add its square."
            )
            return True
    return False
