"""Partial correlations, with the moments and replicates that their variance is estimated from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from .._base.runtime import buffers
from .._kernels.gram import gram
from .correlations import Pearson
from .regressions import PADDING, Regressions, batches, regress

LEAST_VARIANCE = 1e-8  # of a residual; below it the variable is a combination of the given ones
FOLD_RIDGE = 1e-9  # a column may be constant without one fold
SAMPLES_AT_A_TIME = 2048  # so that a product needs no copy of all the residuals
FEWEST_FOR_UPDATE = 256  # variables, from which a fold's precision is updated instead of inverted
LARGEST_UPDATE = 100  # of a diagonal entry, relative to it; beyond it float32 is too coarse


class Estimates(ABC):
    """The partial correlations of some pairs. One that cannot be tested has 0, and a dof of 0."""

    correlations: Pearson
    first: Tensor
    second: Tensor
    values: Tensor
    n_given: Tensor  # the number of variables conditioned on
    dof: Tensor  # of Student's t, if the samples are independent and Gaussian

    @abstractmethod
    def under(self, change: Callable[[Pearson], Pearson | None]) -> Tensor:
        """The values from changed correlations, given the same variables. None is no change."""

    def without(self, fold: Tensor) -> Tensor:
        return self.under(lambda correlations: correlations.without(fold))

    @abstractmethod
    def tail_inflation(self) -> Tensor:
        """The variance of each estimate over that for Gaussian samples, at least 1."""

    @abstractmethod
    def influence_covariance(self, other: Estimates) -> Tensor:
        """n times the covariance of Fisher's z here and in another table of the same samples."""

    @abstractmethod
    def dot(self, by_variable: Tensor) -> Tensor:
        """For each pair, the inner product of its two rows of this tensor."""


class GivenAllOthers(Estimates):
    """All pairs at once, as (p, p) matrices, from one inverse."""

    def __init__(self, correlations: Pearson, precision: Tensor, constraints: Tensor) -> None:
        self.correlations, self.precision, self.constraints = correlations, precision, constraints
        self.second = torch.arange(len(precision), device=precision.device)
        self.first, self.values = self.second[:, None], _partial_correlations(precision)
        rank = int(correlations.is_varying.sum()) - constraints.shape[1]
        self.n_given = precision.new_full((), rank - 2)
        self.dof = correlations.dof - 1 - self.n_given

    @cached_property
    def residuals(self) -> Tensor:
        """Of each variable on all the others, with variance 1."""
        rows = self.correlations.rows
        assert rows is not None
        weights = (self.precision * self._residual_scale).float()
        residuals = buffers.empty(rows.shape, torch.float32, rows.device)
        for part in _spans(rows.shape[1]):
            torch.mm(weights, rows[:, part].float(), out=residuals[:, part])
        return residuals

    def without(self, fold: Tensor) -> Tensor:
        is_quicker = max(FEWEST_FOR_UPDATE, len(fold)) <= len(self.precision)
        if is_quicker and type(self.correlations) is Pearson:
            precision = self._updated_precision(fold)
            if precision is not None:
                return _partial_correlations(precision)
        return super().without(fold)

    def under(self, change: Callable[[Pearson], Pearson | None]) -> Tensor:
        if (changed := change(self.correlations)) is None:
            return self.values
        precision = inverse(changed.basis, self.constraints, FOLD_RIDGE)
        if precision is None:
            return torch.zeros_like(self.values)
        return _partial_correlations(precision)

    def tail_inflation(self) -> Tensor:
        if self.correlations.rows is None:
            return torch.ones_like(self.values)
        even, odd = self._own_moments
        r, r2, fourth = self.values, self.values.square(), even.diagonal()
        # Given all but each other, the residuals are (u_i + r u_j) / sqrt(1 - r²) and its mirror.
        moment = (1 + r2).square() * even + 2 * r * (1 + r2) * odd
        moment = (moment + r2 * (fourth + fourth[:, None] + 2 * even)) / (1 - r2).square()
        kurtosis = torch.maximum(fourth, fourth[:, None])
        return _tail_inflation(moment, kurtosis, r, self.residuals.shape[1])

    def influence_covariance(self, other: Estimates) -> Tensor:
        # The influence of a sample on r is u_i u_j + r (u_i² + u_j²) / 2.
        assert isinstance(other, GivenAllOthers)
        r, s = self.values, other.values
        even, odd = self._own_moments if other is self else self._fourth_moments(other)
        products, mirrored = even, odd
        if other is not self:
            both = self.residuals * other.residuals
            products = (both @ both.T).to(r.dtype) / both.shape[1]
            mirrored = other._fourth_moments(self)[1]  # noqa: SLF001
        squares = even + even.T + even.diagonal() + even.diagonal()[:, None]
        covariance = products + (s * odd + r * mirrored) / 2 + r * s / 4 * squares
        return covariance / ((1 - r.square()) * (1 - s.square())).clamp(min=1e-12)

    def dot(self, by_variable: Tensor) -> Tensor:
        return by_variable @ by_variable.T

    @cached_property
    def _residual_scale(self) -> Tensor:
        assert self.correlations.rows is not None
        return (self.correlations.rows.shape[1] / self.precision.diagonal()).sqrt()[:, None]

    def _updated_precision(self, fold: Tensor) -> Tensor | None:
        """By Woodbury's identity, or None if a variable hardly varies without the fold.

        It gives the change itself, and not a difference of two inverses, so float32 is enough.
        """
        own, dtype = self.correlations, self.precision.dtype
        assert own.rows is not None
        solved = own.left_out(self.residuals, fold).div_(self._residual_scale.float())
        leverage = (own.left_out(own.rows, fold).float().T @ solved).to(dtype)
        remainder = (leverage + leverage.T).div_(-2)
        remainder.diagonal().add_(1)
        factor, failure = torch.linalg.cholesky_ex(remainder)
        if failure:
            return None
        change = gram(torch.linalg.solve_triangular(factor.float(), solved.T, upper=False))
        is_moderate = (change.diagonal() <= LARGEST_UPDATE * self.precision.diagonal()).all()
        return change.to(dtype).add_(self.precision) if is_moderate else None

    @cached_property
    def _own_moments(self) -> tuple[Tensor, Tensor]:
        return self._fourth_moments(self)

    def _fourth_moments(self, other: GivenAllOthers) -> tuple[Tensor, Tensor]:
        """The means of u_i² w_j² and of u_i u_j (w_i² + w_j²), with w the other's residuals."""
        (p, n), dtype = self.residuals.shape, self.values.dtype
        even, odd = self.residuals.new_zeros(2, p, p)
        for part in _spans(n):
            u, squares = self.residuals[:, part], other.residuals[:, part].square()
            even += gram(squares.T) if other is self else u.square() @ squares.T
            odd.addmm_(squares.mul_(u), u.T)
        return even.to(dtype) / n, (odd + odd.T).to(dtype) / n


class GivenNeighbours(Estimates):
    """A list of pairs, each given the neighbours of both."""

    def __init__(
        self, correlations: Pearson, neighbours: Tensor, first: Tensor, second: Tensor
    ) -> None:
        self.first, self.second = first, second
        pairs = torch.stack([first, second], dim=1)
        given, self.n_given = _unions(neighbours, pairs)
        members = torch.cat([pairs, given], dim=1)
        self._used = self.correlations = correlations
        if members.numel() < len(neighbours):  # few variables take part, so the rest are dropped
            variables, index = torch.where(members == PADDING, pairs[:, :1], members).unique(
                return_inverse=True
            )
            members = torch.where(members == PADDING, PADDING, index)
            self._used = correlations.restricted(variables)
        self._pairs, self._given = members[:, :2], members[:, 2:]
        self.values, self.dof = self._measured(self._used)

    def under(self, change: Callable[[Pearson], Pearson | None]) -> Tensor:
        changed = change(self._used)
        return self.values if changed is None else self._measured(changed)[0]

    def tail_inflation(self) -> Tensor:
        inflation = torch.ones_like(self.values)
        for index, residuals, n in self._residuals() if self._used.rows is not None else ():
            squares = residuals.square()
            kurtosis = squares.square().sum(dim=2).amax(dim=1) / n
            moment = (squares[:, 0] * squares[:, 1]).sum(dim=1) / n
            inflation[index] = _tail_inflation(moment, kurtosis, self.values[index], n)
        return inflation

    def influence_covariance(self, other: Estimates) -> Tensor:
        assert isinstance(other, GivenNeighbours)
        covariance = torch.zeros_like(self.values)
        for index in batches(self._used, self.n_given):
            own = self.influence(index)
            theirs = own if other is self else other.influence(index)
            covariance[index] = (own * theirs).sum(dim=1).to(covariance.dtype)
        return covariance

    def influence(self, index: Tensor) -> Tensor:
        """Of each sample on Fisher's z of these pairs. Its sum of squares is n times a variance."""
        residuals, n = self._standardised(self._regressed(self._used, index))
        r = self.values[index, None].to(residuals.dtype)
        influence = residuals.prod(dim=1) - r / 2 * residuals.square().sum(dim=1)
        return influence / ((1 - r.square()).clamp(min=1e-6) * n.sqrt()[:, None])

    def dot(self, by_variable: Tensor) -> Tensor:
        return torch.linalg.vecdot(by_variable[self.first], by_variable[self.second])

    def _regressed(self, correlations: Pearson, index: Tensor) -> Regressions:
        given = self._given[index, : int(self.n_given[index].max())]
        return regress(correlations, self._pairs[index], given)

    def _measured(self, correlations: Pearson) -> tuple[Tensor, Tensor]:
        values, dof = correlations.basis.new_zeros(2, len(self._pairs))
        least = max(LEAST_VARIANCE, 300 * torch.finfo(values.dtype).eps)
        for index in batches(correlations, self.n_given):
            fitted = self._regressed(correlations, index)
            variance = fitted.covariance.diagonal(dim1=1, dim2=2)
            is_testable = (variance.amin(dim=1) > least) & (fitted.dof > 1)
            value = fitted.covariance[:, 0, 1] / variance.prod(dim=1).sqrt()
            values[index] = torch.where(is_testable, value, 0)
            dof[index] = ((fitted.dof - 1) * is_testable).to(dof.dtype)
        return values, dof

    def _residuals(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for index in batches(self._used, self.n_given):
            yield index, *self._standardised(self._regressed(self._used, index))

    @cached_property
    def _narrow_rows(self) -> Tensor:
        assert self._used.rows is not None
        return self._used.rows.float()

    def _standardised(self, fitted: Regressions) -> tuple[Tensor, Tensor]:
        """Residuals of variance 1, and the number of samples behind each pair."""
        residuals = fitted.residuals(self._narrow_rows)
        n = self.values.new_full((len(residuals),), residuals.shape[2])
        n = n if fitted.is_used is None else fitted.is_used.sum(dim=1).clamp(min=1).to(n.dtype)
        length = torch.linalg.vector_norm(residuals, dim=2, keepdim=True).clamp(min=1e-20)
        return residuals * (n.sqrt()[:, None, None] / length).to(residuals.dtype), n


def inverse(matrix: Tensor, constraints: Tensor, ridge: float = 0.0) -> Tensor | None:
    """The inverse on the complement of these orthonormal columns, if it is positive definite.

    A constant variable gets a 1 on the diagonal.
    """
    matrix = matrix + ((matrix.diagonal() <= ridge) + matrix.new_full((), ridge)).diag()
    if constraints.shape[1]:
        product = matrix @ constraints
        half = product - constraints @ (constraints.T @ product) / 2 - constraints / 2
        matrix -= half @ constraints.T + constraints @ half.T
    factor, failure = torch.linalg.cholesky_ex(matrix)
    if failure:
        return None
    return torch.cholesky_inverse(factor).addmm_(constraints, constraints.T, alpha=-1)


def _spans(n: int) -> list[slice]:
    return [slice(start, start + SAMPLES_AT_A_TIME) for start in range(0, n, SAMPLES_AT_A_TIME)]


def _partial_correlations(precision: Tensor) -> Tensor:
    root = precision.diagonal().rsqrt()
    values = -precision * root * root[:, None]
    return (values + values.T).div_(2).fill_diagonal_(0)


def _unions(neighbours: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
    """The neighbours of either end of each pair, packed to the left, and their numbers."""
    width = int((neighbours[pairs.unique()] != PADDING).sum(dim=1).max()) if len(pairs) else 0
    both = neighbours[:, :width][pairs].flatten(1).sort(dim=1, descending=True).values
    is_kept = (both != PADDING) & (both != pairs[:, :1]) & (both != pairs[:, 1:])
    is_kept[:, 1:] &= both[:, 1:] != both[:, :-1]
    index = (is_kept.cumsum(dim=1) - 1).masked_fill_(~is_kept, 2 * width)
    packed = both.new_full((len(both), 2 * width + 1), PADDING).scatter_(1, index, both)
    return packed[:, :-1], is_kept.sum(dim=1)


def _tail_inflation(moment: Tensor, kurtosis: Tensor, estimate: Tensor, n: int | Tensor) -> Tensor:
    """From the mean of e_i² e_j² and the larger mean of e⁴, for residuals of unit variance.

    The ratio is itself noisy, so the exact test stands unless a moment is beyond Gaussian chance.
    """
    inflation = (moment / (1 + 2 * estimate.square())).nan_to_num(1, 1).clamp(min=1)
    is_heavy = (inflation > 1 + 2.5 * (4 / n) ** 0.5) | (kurtosis > 3 + 3 * (24 / n) ** 0.5)
    return torch.where(is_heavy, inflation, 1)
