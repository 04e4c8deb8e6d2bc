"""Tests every pair, and keeps those that pass at a false-discovery rate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.sparse import Pattern, Symmetric
from .._engine.fitting.dataset import Dataset
from .._engine.fitting.fitter import Fitter
from .._engine.options import Options
from .._engine.problem.forms import CovarianceForm, DataForm, Form
from .._results.estimate import Estimate
from .._selection.search import LamSearch
from .conditioning import AllOthers, Neighbourhoods
from .evidence import Evidence
from .neighbours import NeighbourSearch
from .rows import Prepared
from .significance import Tester, Tests, needed_size, q_values

ROWS_PER_VARIABLE = 10  # from here, conditioning on all others costs little power
LARGEST_INFLATION = 1e5  # of a variance, by the others; beyond it some columns are nearly redundant
TOLERANCE = 2e-3  # only the fit's edges are used
MARGIN = 0.85  # the screen is not the test, so it lets through what comes this near


class Discovery(NamedTuple):
    tester: Tester
    pairs: Pattern  # those that were tested exactly
    tests: Tests
    q_value: Tensor
    variance: Tensor  # of each variable, given the others
    residuals: Tensor | None


@dataclass(frozen=True, eq=False)
class Question:
    prepared: Prepared
    fdr: float
    free: Pattern | None
    forbidden: Pattern | None
    progress: bool | None

    def total(self) -> int:
        """The number of pairs that could be edges."""
        is_live = self.prepared.evidence.is_live()
        live, ruled_out = int(is_live.sum()), 0
        if self.forbidden is not None:
            ruled_out = int((is_live[self.forbidden.first] & is_live[self.forbidden.second]).sum())
        return max(live * (live - 1) // 2 - ruled_out, 1)

    def tester(self, conditioning: AllOthers | Neighbourhoods, variance: Tensor) -> Tester:
        prepared = self.prepared
        blur = prepared.rank_noise / variance.clamp(min=1e-12)
        return Tester(conditioning, prepared.least_p, blur, prepared.least_spread, prepared.parts)


def discover(question: Question, report: Callable[[float, str], None]) -> Discovery:
    return _given_all_others(question) or _given_neighbours(question, report)


def _given_all_others(question: Question) -> Discovery | None:
    evidence = question.prepared.evidence
    p, is_live = len(evidence.matrix), evidence.is_live()
    if question.prepared.parts or evidence.dof < ROWS_PER_VARIABLE * p - 1:
        return None
    if evidence.observed is not None:
        whole = question.prepared.whole_rows()
        if whole is None or whole.dof < ROWS_PER_VARIABLE * p or (whole.is_live() != is_live).any():
            return None
        evidence = whole
    factor, failure = torch.linalg.cholesky_ex(evidence.matrix + (~is_live).diag())
    if failure or (precision := torch.cholesky_inverse(factor)).max() > LARGEST_INFLATION:
        return None
    conditioning, residuals = AllOthers.of(evidence, precision)
    floor = needed_size(question.fdr, conditioning.dof)
    pairs = Pattern(p, *(conditioning.estimates.abs() >= floor).triu_(1).nonzero().T.contiguous())
    if question.forbidden is not None:
        pairs = pairs.select(~question.forbidden.contains(pairs))
    variance = 1 / precision.diagonal()
    tester = question.tester(conditioning, variance)
    tests = tester.test(pairs.first, pairs.second)
    q_value = q_values(tests.p_value, question.total())
    return Discovery(tester, pairs, tests, q_value, variance, residuals)


def _given_neighbours(question: Question, report: Callable[[float, str], None]) -> Discovery:
    evidence, total, parts = question.prepared.evidence, question.total(), question.prepared.parts
    # Given nearly all the other parts of a whole, two parts determine each other.
    most = min((evidence.dof - 2) // 4, (parts - 2) // 3 if parts else evidence.dof)
    search = NeighbourSearch(evidence, max(most, 0), total, question.free, question.forbidden)
    strengths = _first_graph(question)
    report(0.5, "adding neighbours")
    strengths = search.grown(strengths)
    table = search.table(strengths)
    residuals = search.residuals(table)
    tester = question.tester(Neighbourhoods(evidence, table), residuals.variance)
    pairs = strengths.pattern if question.free is None else strengths.pattern.union(question.free)
    report(0.7, f"testing {len(pairs):,} pairs")
    tests, covered = tester.test(pairs.first, pairs.second), 0
    while True:
        q_value = q_values(tests.p_value, total)
        found = int((q_value <= question.fdr).sum())
        if found < covered:
            rows = None if evidence.unit is None else residuals.left
            return Discovery(tester, pairs, tests, q_value, residuals.variance, rows)
        # The more edges there are, the weaker they may be. Look as far as somewhat more need.
        report(0.85, f"{found:,} edges; screening the other pairs")
        covered = found * 3 // 2 + 10
        floor = MARGIN * needed_size(question.fdr * covered / total, evidence.dof - 1)
        new = search.screen(residuals, pairs, floor).pattern
        more, keys = tester.test(new.first, new.second), torch.cat([pairs.keys, new.keys])
        order = keys.argsort()
        pairs, tests = pairs.union(new), Tests(*(torch.cat(two)[order] for two in zip(tests, more)))


def _first_graph(question: Question) -> Symmetric:
    """CONCORD's partial correlations."""
    evidence = question.prepared.evidence
    free, forbid = (p if p is None else p.pairs().T for p in (question.free, question.forbidden))
    options = Options(tol=TOLERANCE, free=free, forbid=forbid, progress=question.progress)
    form = _form_of(evidence)
    dataset = Dataset(form, torch.ones_like(form.variance)[None], evidence.dof + 1, None)
    # Too many neighbours cost less than too few, until there are so many variables to pick from
    # that those picked fit the noise.
    gamma = min(max(form.p / (evidence.dof + 1) - 0.5, 0), 0.5)
    best = LamSearch(Fitter(dataset, options), gamma).run().solution
    return Estimate(
        best.omega.without_zeros(), best.precision_diagonal, dataset.scale
    ).correlations()


def _form_of(evidence: Evidence) -> Form:
    kind = DataForm if evidence.correlation is None else CovarianceForm
    return kind(evidence.matrix[None].float(), evidence.is_live().float())
