"""The scan: computes the gradient outside the working set by tiles, and lists the violators."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.sparse import Pattern, Symmetric
from ..._kernels import rules, streamed
from ..._kernels.backend import Evaluation
from ..._kernels.native import NativeBackend
from ..._kernels.operands import DiagonalKind, Shortlists, Task, Tile
from .forms import DataForm, Form, Gradient, upper_tiles
from .problem import Problem
from .screening import ReferenceScan

REFERENCE_DEPTH = 0.8  # a reference scan lists pairs down to this share of the requested level
LARGEST_RESCAN = 0.5  # if more than this share of the tiles is left, a full scan is better
SMALLEST_TO_STREAM, MOST_PAIRS_TO_STREAM = 1000, 12  # variables, and pairs for each

Tiles = list[tuple[slice, slice]]


class ScanResult(NamedTuple):
    pairs: Pattern  # the worst few of each node, among those that come near to lam
    excess: Tensor  # by problem: the largest |G_ij| - lam outside the working set, at least 0
    violators: int  # roughly how many of the pairs exceed lam


class ScanRequest(NamedTuple):
    length: int  # of each node's shortlist
    screening_ratio: float  # pairs with |G_ij| above this share of lam are wanted


@dataclass(frozen=True, eq=False)
class _GradientView:
    """The gradient at one Ω, outside the excluded pairs."""

    problem: Problem
    state: Tensor  # Ω times the basis, each row times its node's weight
    excluded: Pattern
    multiple_of_identity: float | None = None

    def gradient(self, approximate: bool) -> Gradient:
        if self.multiple_of_identity is None:
            return self.problem.form.gradient(self.state, approximate)
        return self.problem.form.doubled_covariance(self.multiple_of_identity, approximate)

    def excess_at(self, pairs: Pattern) -> Tensor:
        return excess_at(self.problem, self.state, pairs)

    def reordered(self, order: Tensor) -> _GradientView:
        form, position = self.problem.form, order.argsort()
        form = DataForm(form.rows.basis[order][None], form.variance[order])
        excluded = Pattern.from_pairs(
            form.nodes, position[self.excluded.first], position[self.excluded.second]
        )
        penalty = replace(self.problem.penalty, free=None, forbidden=None)
        return _GradientView(Problem(form, penalty), self.state[order], excluded)


class _Candidates(NamedTuple):
    excess: Tensor  # (nodes, length): |G_ij| - lam, within the error
    partners: Tensor
    error: float

    def pairs(self, is_wanted: Tensor, order: Tensor | None = None) -> Pattern:
        return listed_pairs(self.partners, is_wanted, order)

    def violators(self) -> int:
        return int(((self.excess > self.error) & (self.partners >= 0)).sum())


class Scanner:
    """Scans in this process. A subclass shares the tiles between processes."""

    def __init__(self) -> None:
        self._reference: ReferenceScan | None = None

    def own_share(self, tiles: Tiles) -> Tiles:
        return tiles

    def merged(self, shortlists: Shortlists) -> Shortlists:
        return shortlists

    def evaluate(
        self, problem: Problem, task: Task, values: Tensor, earlier: Evaluation | None = None
    ) -> Evaluation:
        """Forms Ω times the basis only if the scan needs it, in the buffer of ``earlier``."""
        backend, omega = problem.form.backend, Symmetric(task.pattern, values)
        if not self.can_stream(problem, len(task.pattern)):
            return backend.evaluate(task, values, None if earlier is None else earlier.state)
        shift = task.nodes.shift.index_select(0, task.pattern.entries[1])
        product = streamed.entries(task.rows, omega).addcmul_(omega.mirrored(), shift)
        return backend.evaluate_from(task, values, product, None)

    def can_stream(self, problem: Problem, pairs: int) -> bool:
        """Whether to scan Ω S a row at a time without storing it, given this many pairs in Ω."""
        form, penalty = problem.form, problem.penalty
        return (
            isinstance(form.backend, NativeBackend)
            and form.rows.is_covariance
            and form.nodes == form.p >= max(SMALLEST_TO_STREAM, pairs / MOST_PAIRS_TO_STREAM)
            and problem.diagonal == DiagonalKind.CONCORD
            and problem.weight is None
            and penalty.uniform_lam is not None
        )

    def scan(
        self, problem: Problem, omega: Symmetric, state: Tensor | None, request: ScanRequest
    ) -> ScanResult:
        """``state`` is Ω times the basis, if the caller has it already."""
        form, lam = problem.form, problem.penalty.lam
        if self.can_stream(problem, len(omega.pattern)):
            return _streamed(form, omega, float(lam), request)
        if state is None:
            state = form.backend.multiply(form.rows, omega)
        view = _view_of(problem, omega, state)
        tiles = list(upper_tiles(form.p, _tile_side(form, 512)))
        if isinstance(lam, Tensor):
            candidates, excess = self._candidates(view, tiles, request)
            return ScanResult(
                candidates.pairs(candidates.partners >= 0), excess, candidates.violators()
            )
        if self._reference is not None and self._reference.form is form:
            if (result := self._rescan(view, self._reference, lam, request)) is not None:
                return result
            self._reference = None
        keeps_reference = isinstance(form, DataForm) and form.problems == 1 and len(tiles) > 1
        deep = request._replace(screening_ratio=REFERENCE_DEPTH * request.screening_ratio)
        candidates, excess = self._candidates(view, tiles, deep if keeps_reference else request)
        if keeps_reference and lam < torch.inf:
            sizes = candidates.excess + (lam + candidates.error)
            self._reference = ReferenceScan(
                form, view.state.clone(), view.excluded, candidates.partners, sizes
            )
        is_wanted = candidates.excess >= (request.screening_ratio - 1) * lam - candidates.error
        return ScanResult(candidates.pairs(is_wanted), excess, candidates.violators())

    def _rescan(
        self, view: _GradientView, reference: ReferenceScan, lam: float, request: ScanRequest
    ) -> ScanResult | None:
        """Scan only the tiles that screening cannot rule out. None if they are too many."""
        form, drift = reference.form, reference.drift(view.state)
        bound, order = reference.node_bounds(drift).sort(descending=True, stable=True)
        side, bounds = _tile_side(form, 256), bound.tolist()
        every = list(upper_tiles(form.p, side))
        tiles = [(r, c) for r, c in every if bounds[r.start] + bounds[c.start] > 2 * lam]
        if len(tiles) > LARGEST_RESCAN * len(every):
            return None
        rechecked = reference.pairs_to_recheck(drift, request.screening_ratio * lam)
        rechecked = rechecked.select(~view.excluded.contains(rechecked))
        # The leading zero stands for all the pairs that do not violate.
        excess = torch.cat([drift.new_zeros(1), view.excess_at(rechecked)])
        pairs = rechecked.select(excess[1:] >= (request.screening_ratio - 1) * lam)
        result = ScanResult(pairs, excess.amax(0, keepdim=True), 2 * int((excess > 0).sum()))
        if not tiles:
            return result
        candidates, worst = self._candidates(view.reordered(order), tiles, request)
        return ScanResult(
            pairs.union(candidates.pairs(candidates.partners >= 0, order)),
            torch.maximum(result.excess, worst),
            max(result.violators, candidates.violators()),
        )

    def _candidates(
        self, view: _GradientView, tiles: Tiles, request: ScanRequest
    ) -> tuple[_Candidates, Tensor]:
        """The shortlists, and each problem's exact excess.

        The tiles are computed in float32 if that is faster. The pairs that its rounding could
        have put in the wrong order are then computed again.
        """
        form = view.problem.form
        candidates = self._shortlist(view, view.gradient(approximate=True), tiles, request)
        if candidates.error:
            cut = (_worst(candidates, form) - 2 * candidates.error).clamp(min=-candidates.error)
            is_uncertain = candidates.excess >= cut.repeat_interleave(form.p)[:, None]
            if not (is_uncertain & (candidates.partners >= 0))[:, -1].any():
                pairs = candidates.pairs(is_uncertain)
                excess, owner = view.excess_at(pairs), pairs.first // form.p
                return candidates, torch.zeros_like(cut).scatter_reduce_(0, owner, excess, "amax")
            # So many pairs tie for the worst that a shortlist overflowed.
            candidates = self._shortlist(view, view.gradient(approximate=False), tiles, request)
        return candidates, _worst(candidates, form)

    def _shortlist(
        self, view: _GradientView, gradient: Gradient, tiles: Tiles, request: ScanRequest
    ) -> _Candidates:
        form, lam = view.problem.form, view.problem.penalty.lam
        # The kernel has one floor for all pairs, so a matrix lam is taken off the tiles first.
        if isinstance(lam, Tensor):
            floor, zero = 0.0, gradient.error
        else:
            floor, zero = 2 * request.screening_ratio * lam - gradient.error, 2 * lam
        limits = torch.finfo(gradient.dtype)
        floor = min(max(floor, limits.tiny), limits.max)
        scores = form.stacked.new_full((form.nodes, request.length), floor, dtype=gradient.dtype)
        shortlists = Shortlists(scores, torch.full_like(scores, -1, dtype=torch.int64))
        buffer = scores.new_empty(0)
        for rows, columns in self.own_share(tiles):
            tile = buffer.resize_(
                form.problems, rows.stop - rows.start, columns.stop - columns.start
            )
            gradient.write(rows, columns, tile)
            if isinstance(lam, Tensor):
                tile.abs_().sub_(lam[rows, columns], alpha=2).add_(zero).clamp_(min=0)
            form.backend.collect(
                Tile(tile, rows.start, columns.start, form.p), view.excluded, shortlists
            )
        scores, partners = self.merged(shortlists)
        return _Candidates((scores.to(form.dtype) - zero) / 2, partners, gradient.error / 2)


def excess_at(problem: Problem, state: Tensor, pairs: Pattern) -> Tensor:
    """|G_ij| - lam at these pairs, in the form's own precision. ``state`` is Ω times the basis."""
    form = problem.form
    doubled = form.backend.sample(form.rows, state, pairs.first, pairs.second)
    doubled += form.backend.sample(form.rows, state, pairs.second, pairs.first)
    return doubled.abs() / 2 - problem.penalty.at(pairs, form.dtype)


def listed_pairs(partners: Tensor, is_wanted: Tensor, order: Tensor | None = None) -> Pattern:
    """The wanted entries of the shortlists. ``order`` gives the node of each row."""
    node, index = (is_wanted & (partners >= 0)).nonzero(as_tuple=True)
    ends = node, partners[node, index]
    return Pattern.from_pairs(len(partners), *(e if order is None else order[e] for e in ends))


def _streamed(form: Form, omega: Symmetric, lam: float, request: ScanRequest) -> ScanResult:
    limits = torch.finfo(form.dtype)
    floor = min(max(2 * request.screening_ratio * lam, limits.tiny), limits.max)
    scores = form.stacked.new_full((form.p, request.length), floor)
    partners = torch.full_like(scores, -1, dtype=torch.int64)
    streamed.collect(form.rows, omega, Shortlists(scores, partners))
    candidates = _Candidates(scores / 2 - lam, partners, 0.0)
    return ScanResult(
        candidates.pairs(partners >= 0), _worst(candidates, form), candidates.violators()
    )


def _view_of(problem: Problem, omega: Symmetric, state: Tensor) -> _GradientView:
    weight = rules.node_weights(omega.diagonal, problem.nodes, problem.rules)
    if problem.weight is not None or weight is not problem.nodes.weight:
        state = state * weight[:, None]
    excluded, multiple = omega.pattern, None
    if not len(excluded):
        smallest, largest = (omega.diagonal * weight).aminmax()
        multiple = float(largest) if smallest == largest else None
    if problem.penalty.forbidden is not None:
        excluded = excluded.union(problem.penalty.forbidden)
    return _GradientView(problem, state, excluded, multiple)


def _tile_side(form: Form, least: int) -> int:
    """On the CPU a tile should stay in cache between its product and its reading."""
    return min(max(least, form.p // 16), 1024) if form.device.type == "cpu" else 4096


def _worst(candidates: _Candidates, form: Form) -> Tensor:
    best = candidates.excess[:, 0].masked_fill(candidates.partners[:, 0] < 0, 0)
    return best.view(form.problems, form.p).amax(dim=1).clamp(min=0)
