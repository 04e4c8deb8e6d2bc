"""Tests every pair, and keeps those that pass at a false-discovery rate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.sparse import Pattern
from .distributions import needed_size, q_values
from .model import Adjusted, Model, all_others, check_factors, given_all_others
from .neighbours import Candidates, NeighbourSearch, screen
from .options import InferenceOptions
from .sample import Sample
from .significance import Tester, Tests, screen_floor

Report = Callable[[float, str], None]


class Discovery(NamedTuple):
    model: Model
    tester: Tester
    edges: Pattern
    tests: Tests
    q_value: Tensor


def discover(
    sample: Sample, candidates: Candidates, options: InferenceOptions, report: Report
) -> Discovery:
    check_factors(sample, options.factors)
    estimates = all_others(sample, options.factors)
    if estimates is None:
        model, pairs = _given_neighbours(sample, candidates, options, report)
    else:
        model = given_all_others(sample, estimates, options.factors)
        pairs = _large_enough(model, candidates, options)
    tester = model.tester(options.min_size)
    tests = tester.test(pairs.first, pairs.second)
    q_value = q_values(tests.p_value, candidates.total)
    is_edge = q_value <= options.fdr
    return Discovery(model, tester, pairs.select(is_edge), tests.select(is_edge), q_value[is_edge])


def _large_enough(model: Model, candidates: Candidates, options: InferenceOptions) -> Pattern:
    """The pairs whose p-value could be below the false-discovery rate."""
    measures = model.conditioning.measures  # type: ignore[union-attr]
    floor = needed_size(min(2 * options.fdr, 1), float(measures.dof.max()))
    if options.fdr < 0.5:
        floor = max(floor, options.min_size)
    is_large = (measures.estimate.abs() >= max(floor, math.ulp(0))).triu_(1)
    pairs = Pattern(len(is_large), *is_large.nonzero().T.contiguous())
    return pairs.select(candidates.allowed(pairs))


def _given_neighbours(
    sample: Sample, candidates: Candidates, options: InferenceOptions, report: Report
) -> tuple[Model, Pattern]:
    """The model, and the pairs that pass with a lower bound of their variance."""
    adjusted, fdr = Adjusted.of(sample, options.factors), options.fdr
    search = NeighbourSearch(adjusted.for_search(), candidates, options.progress)
    strengths = search.strengths()
    report(0.6, "regressing on the neighbours")
    table = search.table(strengths)
    if adjusted.is_pairwise:
        table = adjusted.with_closest(search.pruned(table))
    model, residuals = adjusted.given(table)
    tester = model.tester(options.min_size)
    pairs = new = strengths.widened(candidates.free or strengths.pattern).pattern
    if sample.least_p.min() > fdr or model.correlations.dof < 2:  # nothing can pass
        return model, Pattern.empty(sample.p, pairs.device)
    p_values, keys, covered = [], [], 0
    while True:
        p_values.append(tester.test(new.first, new.second, is_bound=True).p_value)
        keys.append(new.keys)
        passes = q_values(torch.cat(p_values), candidates.total) <= fdr
        found = int(passes.sum())
        report(0.8, f"{found:,} of {len(pairs):,} pairs tested so far pass")
        if found < covered:
            return model, pairs.select(passes[torch.cat(keys).argsort()])
        # The more edges there are, the weaker they may be. Look as far as somewhat more need.
        covered = found * 3 // 2 + 10
        floor = screen_floor(fdr * covered / candidates.total, model.correlations.dof)
        near = screen(residuals.left, residuals.right, floor, candidates).pattern
        new = near.select(~pairs.contains(near))
        pairs = pairs.union(new)
