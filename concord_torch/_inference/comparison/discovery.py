"""Tests every pair for a difference, and keeps those that pass at a false-discovery rate."""

from __future__ import annotations

from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from ..._base.sparse import Pattern
from .. import factors
from ..conditioning import AllOthers, Neighbourhoods
from ..discovery import Report
from ..distributions import q_values
from ..estimates import GivenAllOthers
from ..low_rank import Rank
from ..model import Adjusted, Model, all_others, check_factors, given_all_others
from ..neighbours import Candidates, NeighbourSearch, Residuals, screen, united
from ..options import InferenceOptions
from ..sample import Sample
from .differences import Differences, differences, measure
from .testers import SCREEN_MARGIN, BothGivenNeighbours, DifferenceTester, Tests

POOLED_RATE = 0.05  # fixed, so that the q-values do not depend on the rate asked for
SUGGESTIVE = 0.03  # the mean's p-value; an edge of only one table often gets no lower
BUDGETS = 0.65, 0.25, 0.1  # for the mean's edges, its suggestive pairs, and the rest
PROBES = 256
LEAST_STATISTIC = 0.5  # a smaller difference, in standard errors, is not worth a p-value
LEAST_UNSHARED = 1e-4  # of a variable's residual variance, between paired tables


class Discovery(NamedTuple):
    models: list[Model]
    tester: DifferenceTester
    edges: Pattern
    tests: Tests
    q_value: Tensor
    overall_p_value: float


def discover(
    samples: tuple[Sample, Sample],
    candidates: Candidates,
    options: InferenceOptions,
    is_paired: bool,
    report: Report,
) -> Discovery:
    for sample in samples:
        check_factors(sample, options.factors)
    is_varying = samples[0].pearson.is_varying & samples[1].pearson.is_varying
    least_p = torch.maximum(samples[0].least_p, samples[1].least_p).masked_fill(~is_varying, 1)
    one = all_others(samples[0], options.factors)
    other = one and all_others(samples[1], options.factors)
    if one and other:
        models, found = _given_all_others(samples, (one, other), options, is_paired)
        tester = _tester(found, models, least_p, options.min_size, is_paired)
        is_large = found.z.abs() > LEAST_STATISTIC * found.variance.sqrt()
        is_large |= found.pooled_statistic().abs() > _z(POOLED_RATE)
        is_large &= is_varying & is_varying[:, None]
        pairs = Pattern(len(is_large), *is_large.triu_(1).nonzero().T.contiguous())
        pairs = pairs.select(candidates.allowed(pairs))
        tests, share = tester.test(pairs.first, pairs.second), 0.0
    else:
        models, both, residuals, pairs = _given_neighbours(samples, candidates, options, is_paired)
        tester = _tester(both, models, least_p, options.min_size, is_paired)
        report(0.7, "testing the differences")
        pairs, tests, share = _screened(tester, both, residuals, pairs, candidates, options.fdr)
    q_value = weighted_q_values(tests, candidates.total, share)
    is_edge = q_value <= options.fdr
    # The smallest q-value is Simes' test that nothing differs.
    overall = float(q_value.min()) if len(q_value) else 1.0
    tests = Tests(*(part[is_edge] for part in tests))
    return Discovery(models, tester, pairs.select(is_edge), tests, q_value[is_edge], overall)


def _tester(
    source: Differences | BothGivenNeighbours,
    models: list[Model],
    least_p: Tensor,
    min_size: float,
    is_paired: bool,
) -> DifferenceTester:
    one, other = (model.tester(0).rank_noise for model in models)
    # Paired tables share most of that noise.
    rank_noise = (one - other).abs() if is_paired else torch.hypot(one, other)
    largest = 1 - min(max(model.sample.rank_noise for model in models), 0.5)
    return DifferenceTester(source, least_p, rank_noise.clamp(max=1), largest, min_size)


def weighted_q_values(tests: Tests, total: int, suggestive_share: float = 0.0) -> Tensor:
    """The error budget is split between three tiers of pairs, by the mean of their two values.

    Testing only the edges of either table would choose the pairs whose difference is large by
    chance. The mean is independent of the difference. ``suggestive_share`` is that of all pairs
    in the first two tiers, where not all of them were tested.
    """
    pooled = torch.special.erfc(tests.pooled_statistic.abs() / 2**0.5)
    is_edge = q_values(pooled, total) <= POOLED_RATE
    tier = torch.where(is_edge, 0, torch.where(pooled < SUGGESTIVE, 1, 2))
    edges, suggestive = (int((tier == k).sum()) for k in (0, 1))
    suggestive = max(suggestive, round(suggestive_share * total) - edges)
    sizes = pooled.new_tensor([edges, suggestive, max(total - edges - suggestive, 1)])
    budgets = pooled.new_tensor(BUDGETS) * (sizes > 0)
    weights = budgets / budgets.sum() * total / sizes.clamp(min=1)
    return q_values(tests.p_value / weights[tier], total)


def _given_all_others(
    samples: tuple[Sample, Sample],
    estimates: tuple[GivenAllOthers, GivenAllOthers],
    options: InferenceOptions,
    is_paired: bool,
) -> tuple[list[Model], Differences]:
    one, other = (
        sample.variance_for(
            own.correlations, None if own.correlations.rows is None else own.residuals
        )
        for sample, own in zip(samples, estimates)
    )
    measured = measure(estimates, (one, other), is_paired)

    def model(k: int, least_rank: Rank | None = None) -> Model:
        own = measured.second if k else measured.first
        return given_all_others(samples[k], estimates[k], options.factors, own, least_rank)

    models = [model(0), model(1)]
    # Low-rank parts of unlike rank would differ everywhere.
    rank = Rank(*map(max, models[0].rank, models[1].rank))
    models = [own if own.rank == rank else model(k, rank) for k, own in enumerate(models)]
    first, second = (own.conditioning for own in models)
    assert isinstance(first, AllOthers) and isinstance(second, AllOthers)
    return models, differences(measured, (first.measures, second.measures))


def _given_neighbours(
    samples: tuple[Sample, Sample],
    candidates: Candidates,
    options: InferenceOptions,
    is_paired: bool,
) -> tuple[list[Model], BothGivenNeighbours, tuple[Residuals, ...], Pattern]:
    count = options.factors
    if count == "auto":
        count = max(factors.count_apart(sample.pearson) for sample in samples)
    adjusted = [Adjusted.of(sample, count) for sample in samples]
    searches = [NeighbourSearch(own.for_search(), candidates, options.progress) for own in adjusted]
    strengths = united(*(search.strengths() for search in searches))
    smaller = min(searches, key=lambda search: search.most)
    # The union of two rough graphs is large, and each neighbour costs both tables a sample.
    strengths = united(*(search.significant(strengths) for search in searches))
    table = adjusted[1].with_closest(adjusted[0].with_closest(smaller.table(strengths)))
    models, residuals = zip(*(own.given(table) for own in adjusted))
    first, second = (model.conditioning for model in models)
    assert isinstance(first, Neighbourhoods) and isinstance(second, Neighbourhoods)
    error = sum(1 / max(model.correlations.dof, 1) for model in models) ** 0.5
    screen_factors = torch.full_like(residuals[0].variance, error**-0.5)
    if is_paired:
        # A difference has the variance of 1 - c_i c_j, with c the correlation of a variable's two
        # residuals. That is at least the root of (1 - c_i²)(1 - c_j²).
        shared = torch.linalg.vecdot(residuals[0].left, residuals[1].left)
        screen_factors *= (1 - shared.square()).clamp(min=LEAST_UNSHARED) ** -0.25
    both = BothGivenNeighbours(first, second, is_paired, screen_factors)
    pairs = strengths.widened(candidates.free or strengths.pattern).pattern
    return list(models), both, residuals, pairs


def _screened(
    tester: DifferenceTester,
    both: BothGivenNeighbours,
    residuals: tuple[Residuals, ...],
    pairs: Pattern,
    candidates: Candidates,
    fdr: float,
) -> tuple[Pattern, Tests, float]:
    """These pairs, the edges of the mean, and all that could pass; and the suggestive share."""
    one, other = residuals
    if (
        tester.least_p.min() > fdr
        or min(own.correlations.dof for own in (both.first, both.second)) < 3
    ):
        pairs = Pattern.empty(pairs.nodes, pairs.device)
        return pairs, tester.test(pairs.first, pairs.second), 0.0
    weights = [own.correlations.dof for own in (both.first, both.second)]
    right = torch.cat([one.right, other.right], dim=1)
    left = torch.cat([one.left * weights[0], other.left * weights[1]], dim=1) / sum(weights)
    level = POOLED_RATE * (len(pairs) + 1) / candidates.total
    pairs = pairs.union(screen(left, right, _z(level) / sum(weights) ** 0.5, candidates).pattern)
    probes = left[(left @ right.sum(dim=0)).argsort()[:: -(-len(left) // PROBES)]]
    beyond = int(((probes @ right.T).abs_() > _z(SUGGESTIVE) / sum(weights) ** 0.5).sum())
    share = max((beyond - len(probes)) / (len(probes) * len(left)), SUGGESTIVE)
    largest_weight = BUDGETS[1] / sum(BUDGETS[1:]) / SUGGESTIVE
    scale = both.screen_factors.to(left.dtype)[:, None]
    left, right = torch.cat([-one.left, other.left], dim=1).mul_(scale), right.mul_(scale)
    tests, covered = tester.test(pairs.first, pairs.second), 0
    while (
        found := int((weighted_q_values(tests, candidates.total, share) <= fdr).sum())
    ) >= covered:
        # The more changes there are, the smaller they may be. Look as far as somewhat more need.
        covered = found * 3 // 2 + 10
        floor = SCREEN_MARGIN * _z(largest_weight * fdr * covered / candidates.total)
        near = screen(left, right, 0.999 * floor, candidates).pattern
        new = near.select(~pairs.contains(near))
        order, more = (
            torch.cat([pairs.keys, new.keys]).argsort(),
            tester.test(new.first, new.second),
        )
        pairs, tests = pairs.union(new), Tests(*(torch.cat(two)[order] for two in zip(tests, more)))
    return pairs, tests, share


def _z(p_value: float) -> float:
    return -float(special.ndtri(min(p_value, 1) / 2))
