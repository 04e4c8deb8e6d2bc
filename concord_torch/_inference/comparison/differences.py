"""The difference of two partial correlations on Fisher's scale, and its variance."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..correlations import Pairwise
from ..estimates import Estimates
from ..variance import Independent, Jackknife, Measures, fisher_z, unseen_variance

LEAST_SHARE = 1e-4  # of the unpaired variance; less is the rounding of float32 moments
HEAVY = 1.5
SAMPLES_PER_DOF = 4  # a variance of products is as noisy as a Gaussian one from fewer samples


class Pairing(NamedTuple):
    """The variance of the difference where both tables have the same samples."""

    variance: Tensor
    dof: Tensor
    jackknife_variance: Tensor


class Measured(NamedTuple):
    first: Measures
    second: Measures
    pairing: Pairing | None


class Differences(NamedTuple):
    """Variances are of Fisher's z. That of a pair which cannot be tested is infinite."""

    first: Tensor
    second: Tensor
    first_variance: Tensor
    second_variance: Tensor
    variance: Tensor
    dof: Tensor

    @property
    def z(self) -> Tensor:
        return fisher_z(self.second) - fisher_z(self.first)

    def pooled_statistic(self) -> Tensor:
        """The precision-weighted mean in standard errors. It is independent of the difference."""
        one, other = self.first_variance, self.second_variance
        weight = other / (one + other)
        covariance = ((one + other - self.variance) / 2).clamp(min=0)
        variance = one * weight + 2 * weight * (1 - weight) * covariance
        mean = torch.lerp(fisher_z(self.second), fisher_z(self.first), weight)
        return (mean / variance.sqrt()).nan_to_num(0)


def measure(
    estimates: tuple[Estimates, Estimates], variances: tuple[Independent, Independent], paired: bool
) -> Measured:
    jackknives = [one for one in variances if isinstance(one, Jackknife)]
    if paired and jackknives:
        return _jackknifed_together(estimates, variances, jackknives[0])
    own = [_own_influence(one, variance) for one, variance in zip(estimates, variances)]
    first, second = (_alone(*one) for one in zip(estimates, variances, own))
    if not paired or own[0] is None or own[1] is None:
        return Measured(first, second, None)
    one, other = (1 / (measures.dof - 1).clamp(min=1e-3) for measures in (first, second))
    shared = estimates[0].influence_covariance(estimates[1]) * (one * other).sqrt()
    variance = own[0] * one + own[1] * other - 2 * shared
    dof = torch.minimum(first.dof, second.dof) / SAMPLES_PER_DOF
    return Measured(first, second, Pairing(variance, dof, torch.zeros_like(dof)))


def differences(
    measured: Measured, adjusted: tuple[Measures, Measures] | None = None
) -> Differences:
    """``adjusted`` are the measures after a low-rank part was taken out of each table."""
    first, second = adjusted or measured[:2]
    (one, dof_one), (other, dof_other) = _variance(first), _variance(second)
    variance = one + other
    dof = variance.square() / (one.square() / dof_one + other.square() / dof_other)  # Welch's
    if measured.pairing is not None:
        # The two low-rank fits do not share their errors.
        unshared = (variance - sum(_variance(own)[0] for own in measured[:2])).clamp(min=0)
        paired = torch.maximum(measured.pairing.variance, measured.pairing.jackknife_variance)
        variance = torch.maximum(paired, LEAST_SHARE * variance) + unshared.nan_to_num(0)
        dof = measured.pairing.dof
    parts = first.estimate, second.estimate, one, other, variance, dof.nan_to_num(1).clamp(min=1)
    found = Differences(*torch.broadcast_tensors(*parts))
    is_adjusted = first is not measured.first or second is not measured.second
    return _allowing_for_unlike_fits(found, differences(measured)) if is_adjusted else found


def _allowing_for_unlike_fits(adjusted: Differences, plain: Differences) -> Differences:
    """Two samples of one graph can split into sparse and low-rank parts in different ways.

    So where the fits enlarge a difference, that part counts as error. The variance grows until
    the difference is no more significant than the plain one, or by twice that part's square.
    """
    z, plain_z = adjusted.z, plain.z
    as_significant = (plain.variance * (z / plain_z).square()).nan_to_num(0, torch.inf)
    largest = adjusted.variance + 2 * (z - plain_z).square()
    return adjusted._replace(variance=as_significant.clamp(adjusted.variance, largest))


def _own_influence(estimates: Estimates, variance: Independent) -> Tensor | None:
    own = estimates.correlations
    if own.rows is None or isinstance(own, Pairwise) or isinstance(variance, Jackknife):
        return None
    return estimates.influence_covariance(estimates)


def _alone(estimates: Estimates, variance: Independent, influence: Tensor | None) -> Measures:
    """The Gaussian variance, or the observed one where that is larger.

    Unlike a test of zero, a comparison of two large values is not robust to the distribution.
    """
    if influence is None:
        return variance.measure(estimates)
    chance = (8 / max(estimates.correlations.dof, 1)) ** 0.5  # its standard error if Gaussian
    inflation = torch.where(influence > 1 + chance, influence, 1)
    inflation = inflation.clamp(min=variance.least_inflation)
    return variance.lower_bound(estimates)._replace(tail_inflation=inflation)


def _jackknifed_together(
    estimates: tuple[Estimates, Estimates], variances: tuple[Independent, ...], jackknife: Jackknife
) -> Measured:
    def without(fold: Tensor) -> Tensor:
        one, other = (fisher_z(own.without(fold)) for own in estimates)
        return torch.stack([one, other, other - one])

    spreads = jackknife.variance_of(without)
    unseen = torch.stack([unseen_variance(own) for own in estimates])
    spreads += torch.cat([unseen, unseen.sum(dim=0, keepdim=True)])
    dof = spreads.new_full((), jackknife.dof)
    first, second = (
        variance.lower_bound(own)._replace(jackknife_variance=spread, jackknife_dof=dof)
        for own, variance, spread in zip(estimates, variances, spreads)
    )
    return Measured(first, second, Pairing(torch.zeros_like(dof), dof, spreads[2]))


def _variance(measures: Measures) -> tuple[Tensor, Tensor]:
    """Of Fisher's z, with its degrees of freedom."""
    dof = measures.dof / measures.tail_inflation
    variance = torch.maximum(1 / (dof - 1).clamp(min=0), measures.jackknife_variance)
    # A variance that was estimated from heavy tails is itself uncertain.
    dof = torch.where(
        measures.tail_inflation > HEAVY, dof / (SAMPLES_PER_DOF * measures.tail_inflation), dof
    )
    return variance, torch.where(measures.jackknife_variance > 0, measures.jackknife_dof, dof)
