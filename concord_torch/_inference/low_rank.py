"""Splits a precision matrix into a sparse part and what constraints and hidden factors add to it.

With V the directions of the constraints, the precision on their complement is
``Θ + VA' + AV' - UU' + WW'``, for a sparse Θ. U comes from hidden factors, and from what a
normalisation took out of each sample. W comes from sums that are nearly constant, such as a fixed
norm makes of columns whose means are not 0. A, U and W are fitted to the entries that are no edges.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.runtime.medians import medians
from .spectra import top_eigenpairs

CUTOFF = 3.2  # entries this many standard errors from the fit are taken for edges
HUBER_ROUNDS, TRIMMED_ROUNDS, FINAL_ROUNDS = 6, 3, 6
FEW_STEPS, MOST_STEPS = 6, 30
LOWERING = 0.75  # of the cutoff at each round, in the start that lowers it
LARGEST_EARLY_DIAGONAL = 0.5  # a larger one means that a component is fitting one node's edges
LARGEST_LEVERAGE = 0.8  # so does a larger leverage
BEYOND_NOISE = 1.1  # times the largest eigenvalue that noise would give
DENSE, SPARSE = 1.3, 1.1  # the typical entry's noise, over the sampling error
LARGEST_WITH_LOCAL_MINIMA = 200  # variables; with more, one start is enough
SPARE_VECTORS = 2
LEAST_ERROR_IN_FLOAT32 = 3e-4  # a hundredth of it must be well above the rounding


class Rank(NamedTuple):
    factors: int = 0  # the columns of U
    sums: int = 0  # and of W


class Split:
    """A fit of the low-rank part to a precision with a unit diagonal.

    ``error`` is the standard error of one entry.
    """

    def __init__(self, precision: Tensor, constraints: Tensor, rank: Rank, error: float) -> None:
        self._precision, self._constraints = precision, constraints
        self.rank, self._error = rank, error
        self.low_rank = torch.zeros_like(precision)
        self.components = self._directions = self._space = precision.new_zeros(len(precision), 0)
        self.is_edge = torch.eye(len(precision), dtype=torch.bool, device=precision.device)

    @property
    def leverage(self) -> Tensor:
        """Of each variable, in the components alone."""
        return self._directions.square().sum(dim=1)

    def variance_inflation(self) -> Tensor:
        """What the fit's own error adds to an entry that it left out: both ends' leverages."""
        leverage = self.leverage + self._constraints.square().sum(dim=1)
        # A row's edges do not help to fit it, so it has less information by their leverage.
        count = max(sum(self.rank) + self._constraints.shape[1], 1)
        known = 1 - (self.is_edge * leverage).sum(dim=1) / count**0.5
        half = leverage / known.clamp(min=0.1)[:, None]
        return 1 + half + half.T

    def loss(self, error: float) -> float:
        """The sum of the squared z-scores, in which an edge counts only up to the cutoff."""
        sizes = (self._precision - self.low_rank).abs_().div_(error).fill_diagonal_(0)
        return float(sizes.clamp_(max=CUTOFF).square_().sum())

    def noise(self) -> float:
        """The typical entry's. Where most pairs are dependent, it is above the sampling error."""
        return max(self._error, 1.2 * float((self._precision - self.low_rank).abs_().median()))

    def start_by_huber(self) -> Split:
        """Leaving out large entries from the start could let a component settle on one edge."""
        for round_ in range(HUBER_ROUNDS + TRIMMED_ROUNDS):
            size, scale = self._misfit()
            scale.clamp_(min=self._error)
            if round_ < HUBER_ROUNDS:
                self._fit((scale / size).clamp_(max=1), FEW_STEPS, is_early=True)
            else:
                self._leave_out(size > 2 * scale, MOST_STEPS)
        return self

    def start_by_lowering(self) -> Split:
        """This stays near zero, which suits constraints that lie mostly on a few variables."""
        cutoff = float(self._precision.triu(1).abs().max()) / 2
        while cutoff > CUTOFF * self._error:
            self._leave_out((self._precision - self.low_rank).abs_() > cutoff, FEW_STEPS)
            cutoff *= LOWERING
        return self

    def finish(self) -> Split:
        for round_ in range(FINAL_ROUNDS):
            (size, scale), inflation = self._misfit(), self.variance_inflation()
            size *= torch.where(self.is_edge, 1, inflation)  # as if each had been left out
            cutoff = scale.mul_(0.8).clamp_(min=self._error).mul_(inflation.sqrt_()).mul_(CUTOFF)
            is_edge = (size > cutoff).fill_diagonal_(True)
            if round_ and is_edge.equal(self.is_edge):
                break
            self._leave_out(is_edge, MOST_STEPS)
        return self

    def _misfit(self) -> tuple[Tensor, Tensor]:
        """The size of each residual, and a robust scale from its row and its column."""
        size = (self._precision - self.low_rank).abs_()
        root = (1.48 * medians(size)[:, 0]).sqrt()
        return size, torch.outer(root, root)

    def _leave_out(self, is_edge: Tensor, steps: int) -> None:
        self.is_edge = is_edge.fill_diagonal_(True)
        self._fit((~self.is_edge).to(self._precision.dtype), steps)

    def _fit(self, weights: Tensor, steps: int, is_early: bool = False) -> None:
        """Weighted least squares: fill in from the fit and project, with Nesterov's momentum."""
        weights.fill_diagonal_(0)
        change = torch.zeros_like(self.low_rank)
        for step in range(steps):
            filled = change.mul_(step / (step + 3)).add_(self.low_rank)
            filled.lerp_(self._precision, weights)
            if is_early and not self._constraints.shape[1]:
                filled.diagonal().clamp_(min=-LARGEST_EARLY_DIAGONAL)
            left, right = self._project(filled)
            # Two buffers take turns, since a new matrix for each step costs more than the step.
            older, self.low_rank = self.low_rank, torch.mm(left, right.T, out=filled)
            change = torch.sub(self.low_rank, older, out=older)
            if max(-change.min(), change.max()) < 0.01 * self._error:
                break

    def _project(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """The two factors of the nearest ``VA' + AV' - UU' + WW'``. It overwrites the matrix."""
        constraints, (factors, sums) = self._constraints, self.rank
        product = matrix @ constraints
        half = product - constraints @ (constraints.T @ product) / 2
        left, right = torch.cat([half, constraints], dim=1), torch.cat([constraints, half], dim=1)
        if not factors + sums:
            return left, right
        negated = matrix.addmm_(left, right.T, beta=-1)
        counts = [count + SPARE_VECTORS * bool(count) for count in self.rank]
        if not self._space.shape[1]:
            ends = (top_eigenpairs(s * negated, k)[1] for s, k in zip((1, -1), counts) if k)
            self._space = torch.cat(list(ends), dim=1)
        # One Rayleigh-Ritz step follows the small change since the last.
        space = torch.linalg.qr(torch.cat([self._space, negated @ self._space], dim=1)).Q
        values, rotation = torch.linalg.eigh(space.T @ negated @ space)
        vectors, size = space @ rotation, len(values)
        self._space = torch.cat([vectors[:, size - counts[0] :], vectors[:, : counts[1]]], dim=1)
        self._directions = torch.cat([vectors[:, size - factors :], vectors[:, :sums]], dim=1)
        sizes = torch.cat([values[size - factors :].clamp(min=0), values[:sums].clamp(max=0)])
        self.components = self._directions[:, :factors] * sizes[:factors].sqrt()
        left = torch.cat([left, self._directions * -sizes], dim=1)
        return left, torch.cat([right, self._directions], dim=1)


def split(
    precision: Tensor, constraints: Tensor, least: Rank, most: int, error: float, guess: int = 0
) -> Split:
    """Components are added, up to ``most`` in all, while they explain more than noise would.

    Among many factors no single one stands out. So ``guess`` factors are tried at once, and kept
    if they leave only sampling error. A large fit is in float32.
    """
    is_small = len(precision) <= LARGEST_WITH_LOCAL_MINIMA
    if not is_small and error > LEAST_ERROR_IN_FLOAT32:
        precision, constraints = precision.float(), constraints.float()

    def best_of(rank: Rank) -> Split:
        fits = [Split(precision, constraints, rank, error).start_by_huber().finish()]
        if is_small:
            fits.append(Split(precision, constraints, rank, error).start_by_lowering().finish())
        spread_out = [fit for fit in fits if fit.leverage.max() < LARGEST_LEVERAGE]
        return min(spread_out or fits, key=lambda fit: fit.loss(error))

    def improved(fit: Split) -> Split | None:
        bound = CUTOFF * fit.noise()
        remainder = (fit.low_rank - precision).clamp_(-bound, bound).fill_diagonal_(0)
        factors, sums = fit.rank
        steps = {1: Rank(factors + 1, sums), -1: Rank(factors, sums + 1)}
        sizes = {sign: largest_component(sign * remainder, error)[0] for sign in steps}
        for sign in sorted(steps, key=lambda sign: -sizes[sign]):
            if sizes[sign] > limit * (0.6 if is_small else 0.9):
                larger = best_of(steps[sign])
                gain = fit.loss(larger.noise()) - larger.loss(larger.noise())
                if gain > limit**2 and larger.leverage.max() < LARGEST_LEVERAGE:
                    return larger
        return None

    best = best_of(least)
    if is_small and least.factors < guess <= most - least.sums and best.noise() > DENSE * error:
        guessed = best_of(least._replace(factors=guess))
        best = guessed if guessed.noise() < SPARSE * error else best
    limit = BEYOND_NOISE * noise_eigenvalue(precision) if sum(least) < most else 0
    while sum(best.rank) < most and (larger := improved(best)):
        best = larger
    return best


def largest_component(remainder: Tensor, error: float) -> tuple[float, Tensor]:
    """The top eigenvalue, in units of the entries' noise, and its vector."""
    values, vectors = top_eigenpairs(remainder, 1)
    noise = float(torch.linalg.matrix_norm(remainder)) / len(remainder)
    return float(values[0]) / max(noise, 0.8 * error), vectors[:, 0]


def noise_eigenvalue(precision: Tensor) -> float:
    """The largest eigenvalue of the noise in a sample precision K, in units of one entry's.

    That noise is ``√K W √K`` for a Wigner matrix W. Its spectrum ends at the minimum over w of
    ``w √Σ d / (w - d)``, with d the eigenvalues of K. For the identity that is 2√p.
    """
    d = torch.linalg.eigvalsh(precision).clamp(min=0)
    w = d[-1] * (1 + torch.logspace(-3, math.log10(3), 60, device=d.device, dtype=d.dtype))
    return float((w * (d / (w[:, None] - d)).sum(dim=1).sqrt()).min())
