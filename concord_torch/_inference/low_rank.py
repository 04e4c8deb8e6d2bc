"""Splits a precision matrix into a sparse part and what constraints and hidden factors add to it.

With V the directions of the constraints, the precision on their complement is
``Θ + VA' + AV' - UU'``, for a sparse Θ. The columns of U come from hidden factors, and from what a
normalisation took out of each sample. A and U are fitted to the entries that are not edges.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .spectra import top_eigenpairs

CUTOFF = 3.2  # entries this many standard errors from the fit are taken for edges
HUBER_ROUNDS, TRIMMED_ROUNDS, FINAL_ROUNDS = 6, 3, 6
FEW_STEPS, MOST_STEPS = 6, 30
LOWERING = 0.75  # of the cutoff at each round, in the start that lowers it
LARGEST_EARLY_DIAGONAL = 0.5  # a larger one means that a component is fitting one node's edges
LARGEST_LEVERAGE = 0.8  # so does a larger leverage
BEYOND_NOISE = 1.1  # times the largest eigenvalue that noise would give
LARGEST_WITH_LOCAL_MINIMA = 200  # variables; with more, one start is enough
SPARE_VECTORS = 2


class Split:
    """A fit of the low-rank part to a precision with a unit diagonal.

    ``error`` is the standard error of one entry.
    """

    def __init__(self, precision: Tensor, constraints: Tensor, rank: int, error: float) -> None:
        self._precision, self._constraints = precision, constraints
        self._rank, self._error = rank, error
        self.low_rank = torch.zeros_like(precision)
        self.components = self._vectors = precision.new_zeros(len(precision), 0)
        self.is_edge = torch.eye(len(precision), dtype=torch.bool, device=precision.device)

    @property
    def leverage(self) -> Tensor:
        """Of each variable, in the components alone."""
        return self._vectors[:, : self._rank].square().sum(dim=1)

    def variance_inflation(self) -> Tensor:
        """What the fit's own error adds to an entry that it left out: both ends' leverages."""
        leverage = self.leverage + self._constraints.square().sum(dim=1)
        # A row's edges do not help to fit it, so it has less information by their leverage.
        count = max(self._rank + self._constraints.shape[1], 1)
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
        root = (1.48 * size.median(dim=1).values).sqrt()
        return size, torch.outer(root, root)

    def _leave_out(self, is_edge: Tensor, steps: int) -> None:
        self.is_edge = is_edge.fill_diagonal_(True)
        self._fit((~self.is_edge).to(self._precision.dtype), steps)

    def _fit(self, weights: Tensor, steps: int, is_early: bool = False) -> None:
        """Weighted least squares: fill in from the fit and project, with Nesterov's momentum."""
        weights.fill_diagonal_(0)
        older = self.low_rank
        for step in range(steps):
            filled = torch.lerp(older, self.low_rank, 1 + step / (step + 3))
            filled.lerp_(self._precision, weights)
            if is_early and not self._constraints.shape[1]:
                filled.diagonal().clamp_(min=-LARGEST_EARLY_DIAGONAL)
            older = self.low_rank
            self.low_rank, self.components, self._vectors = _projected(
                filled, self._constraints, self._rank, self._vectors
            )
            if (self.low_rank - older).abs_().max() < 0.01 * self._error:
                break


def split(precision: Tensor, constraints: Tensor, ranks: range, error: float) -> Split:
    """The rank rises from the first of these, while that explains more than noise would."""

    def best_of(rank: int) -> Split:
        fits = [Split(precision, constraints, rank, error).start_by_huber().finish()]
        if len(precision) <= LARGEST_WITH_LOCAL_MINIMA:
            fits.append(Split(precision, constraints, rank, error).start_by_lowering().finish())
        spread_out = [fit for fit in fits if fit.leverage.max() < LARGEST_LEVERAGE]
        return min(spread_out or fits, key=lambda fit: fit.loss(error))

    best = best_of(ranks[0])
    limit = BEYOND_NOISE * noise_eigenvalue(precision) if len(ranks) > 1 else 0
    for rank in ranks[1:]:
        larger = best_of(rank)
        noise = larger.noise()
        if (
            best.loss(noise) - larger.loss(noise) < limit**2
            or larger.leverage.max() > LARGEST_LEVERAGE
        ):
            break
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


def _projected(
    matrix: Tensor, constraints: Tensor, rank: int, vectors: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The nearest ``VA' + AV' - UU'``, its U, and the eigenvectors to start the next from."""
    product = matrix @ constraints
    half = product - constraints @ (constraints.T @ product) / 2
    left, right = torch.cat([half, constraints], dim=1), torch.cat([constraints, half], dim=1)
    if not rank:
        return left @ right.T, vectors, vectors
    rest = torch.addmm(matrix, left, right.T, beta=-1)
    if vectors.shape[1]:  # one Rayleigh-Ritz step follows the small change since the last
        space = torch.linalg.qr(torch.cat([vectors, rest @ vectors], dim=1)).Q
        values, rotation = torch.linalg.eigh(space.T @ rest @ space)
        values, vectors = values.flip(0), (space @ rotation).flip(1)[:, : vectors.shape[1]]
    else:
        values, vectors = top_eigenpairs(rest, rank + SPARE_VECTORS)
    components = vectors[:, :rank] * values[:rank].clamp(min=0).sqrt()
    fit = torch.cat([left, components], dim=1) @ torch.cat([right, -components], dim=1).T
    return fit, components, vectors
