"""Chooses what to condition on, and takes constraints and hidden factors out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.runtime.spelling import option
from .._engine.problem.forms import correlation_of
from . import factors, incomplete, low_rank, release
from .conditioning import AllOthers, Neighbourhoods
from .constraints import Constraints
from .correlations import Pairwise, Pearson
from .distributions import needed_size
from .estimates import GivenAllOthers, inverse
from .low_rank import Rank
from .neighbours import Residuals, packed, residuals_of
from .regressions import PADDING
from .sample import Sample
from .series import some_rows
from .significance import Tester
from .spectra import top_eigenpairs
from .variance import Independent, Jackknife, Measures

ROWS_PER_VARIABLE = 10  # from here, conditioning on all others costs little power
ROWS_PER_VARIABLE_IF_DENSE = 3  # neighbours cannot stand for all others unless the graph is sparse
ROWS_PER_VARIABLE_WITH_FACTORS = 7  # with fewer, the precision's noise hides the low-rank part
LARGEST_INFLATION = 1e5  # of a variance, by the others; beyond it some columns are nearly redundant
FEWEST_FOR_LOW_RANK = 8  # variables
FEWEST_FOR_COPIES = 20  # variables; among fewer, copies and sums are left to the neighbours
MOSTLY_COMPLETE = 0.75  # tests that keep this share of the samples need no other estimator
SELECTION_COST = 2.2  # a low-rank fit errs this much more, as the data chooses what it leaves out
LARGEST_DESIGN_EFFECT = 1.7
HARMFUL_BIAS = 0.28  # in standard errors
CLOSE, CLEAR_LEVEL = 0.3, 0.05  # a latent correlation, and the p-value of the plain one
NOISE_MARGIN = 1.5  # between the smallest eigenvalue and the noise of pairwise estimates


@dataclass(frozen=True, eq=False)
class Model:
    sample: Sample
    conditioning: AllOthers | Neighbourhoods
    correlations: Pearson
    variance: Independent
    residual_variance: Tensor  # of each variable, given the others
    residuals: Tensor | None  # a row for each variable
    loadings: Tensor
    rank: Rank = Rank()  # of the low-rank part that was fitted, beside the constraints

    def tester(self, min_size: float) -> Tester:
        rank_noise = self.sample.rank_noise / self.residual_variance.clamp(min=1e-12)
        return Tester(self.conditioning, self.sample.least_p, rank_noise, min_size)


def check_factors(sample: Sample, asked: int | str | None) -> None:
    p, dof = int(sample.pearson.is_varying.sum()), sample.pearson.dof
    if not isinstance(asked, str) and (asked or 0) > (most := factors.most_factors(p, dof)):
        raise ValueError(
            f"{option('factors', asked)} cannot be told apart from the edges of {p:,} variables "
            f"in {dof + 1:,} rows; take at most {most}"
        )


def all_others(sample: Sample, asked: int | str | None) -> GivenAllOthers | None:
    """The estimates given all other variables, if the sample allows and calls for them."""
    pearson, tied = sample.pearson, sample.constraints
    p = int(pearson.is_varying.sum())
    if pearson.matrix is None or pearson.dof < ROWS_PER_VARIABLE_IF_DENSE * p - 1:
        return None
    is_plain = sample.observed is None and sample.ordinal is None
    if is_plain and p >= FEWEST_FOR_COPIES and 0 < tied.count == tied.n_local:
        pearson, tied = release.with_near_copies(pearson, tied), Constraints.none(pearson.basis)
    directions = tied.directions
    is_separable = p >= FEWEST_FOR_LOW_RANK and tied.count <= factors.most_factors(p, pearson.dof)
    if tied.count and (tied.count == tied.n_local or not is_separable):
        return None
    folds = sample.variance.folds if isinstance(sample.variance, Jackknife) else None
    if folds is not None and pearson.dof - int(folds.bincount().max()) < 2 * p:
        return None
    correlations = sample.correlations(pearson)
    dof = sample.effective_dof(correlations)
    precision = inverse(correlations.basis, directions)
    if dof < ROWS_PER_VARIABLE_IF_DENSE * p - 1 or precision is None:
        return None
    if not 0 < precision.diagonal().min() <= precision.max() <= LARGEST_INFLATION:
        return None
    if isinstance(correlations, Pairwise) and not asked:
        noise = 2 * math.sqrt(max(p / dof - p * sample.serial_inflation / correlations.dof, 0))
        if NOISE_MARGIN * noise * float(top_eigenpairs(precision, 1)[0]) > 1:
            return None
    estimates = GivenAllOthers(correlations, precision, directions)
    is_wanted = dof >= (ROWS_PER_VARIABLE_WITH_FACTORS if asked else ROWS_PER_VARIABLE) * p - 1
    is_wanted |= bool(asked) and sample.ordinal is not None  # neighbours cannot take these out
    # On neighbours a constraint leaves a bias of about 1 / p, which shows with enough samples.
    is_wanted |= math.sqrt(tied.count * dof) > HARMFUL_BIAS * p
    return estimates if is_wanted or _is_dense(estimates, asked, dof - p) else None


def _is_dense(estimates: GivenAllOthers, asked: int | str | None, dof: float) -> bool:
    """Whether, without the factors, even the median pair is further from 0 than by chance."""
    own = Pearson(None, estimates.correlations.matrix, estimates.correlations.dof)
    if count := factors.count_for(own, asked):
        own = factors.removed(own, count).correlations
        if (precision := inverse(own.basis, estimates.constraints)) is None:
            return False
        estimates = GivenAllOthers(own, precision, estimates.constraints)
    sizes = estimates.values[(own.is_varying & own.is_varying[:, None]).triu_(1)].abs()
    chance = 0.6745 / math.sqrt(max(dof, 1))
    return bool(len(sizes)) and float(sizes.median()) > chance * (1.1 + 4 / len(sizes) ** 0.5)


def given_all_others(
    sample: Sample,
    estimates: GivenAllOthers,
    asked: int | str | None,
    measures: Measures | None = None,
    least_rank: Rank | None = None,
) -> Model:
    """``measures`` are those of the estimates, if the caller has them already."""
    correlations, diagonal = estimates.correlations, estimates.precision.diagonal()
    residuals = None if correlations.rows is None else estimates.residuals
    variance = sample.variance_for(correlations, residuals)
    measures = variance.measure(estimates) if measures is None else measures
    loadings, rank = diagonal.new_zeros(len(diagonal), 0), Rank()
    if asked or estimates.constraints.shape[1]:
        without = _without_low_rank(estimates, measures, asked, least_rank or Rank())
        measures, diagonal, loadings, rank = without
        loadings = factors.oriented(loadings, rank.factors if asked == "auto" else int(asked or 0))
    own = AllOthers(measures), correlations, variance
    return Model(sample, *own, 1 / diagonal, residuals, loadings, rank)


def typical_error(measures: Measures) -> float:
    """The standard error of a typical pair's estimate."""
    variance = measures.tail_inflation / measures.dof.clamp(min=1)
    return float(torch.maximum(variance, measures.jackknife_variance).median()) ** 0.5


def _without_low_rank(
    estimates: GivenAllOthers, measures: Measures, asked: int | str | None, least_rank: Rank
) -> tuple[Measures, Tensor, Tensor, Rank]:
    """The measures and the diagonal of the precision's sparse part, the loadings, and the rank."""
    own = estimates.correlations.is_varying.nonzero()[:, 0]
    block, p, tied = (own[:, None], own), len(own), estimates.constraints.shape[1]
    precision, root = correlation_of(estimates.precision[block])
    directions = torch.linalg.qr(estimates.constraints[own] / root[:, None]).Q
    most = factors.most_factors(p, estimates.correlations.dof)
    least = factors.count_for(estimates.correlations, asked)
    # A normalisation that made a constraint may have taken out factors and fixed a norm with it.
    top = factors.MOST_AUTOMATIC if asked == "auto" else least + tied + 3 * bool(tied)
    start = Rank(max(least, least_rank.factors), least_rank.sums)
    guess = factors.count_at_widest_gap(estimates.correlations) if asked == "auto" else 0
    fitted = low_rank.split(
        precision, directions, start, min(top, most - tied), typical_error(measures), guess
    )
    sparse = precision - fitted.low_rank
    leverage = fitted.variance_inflation().to(sparse.dtype)
    sparse *= torch.where(fitted.is_edge, 1, leverage)  # as if each had been left out of the fit
    gain = sparse.diagonal().clamp(min=0.5)
    values = (-sparse * gain.rsqrt() * gain.rsqrt()[:, None]).clamp_(-1, 1).fill_diagonal_(0)
    rescaling = 1 / (gain * gain[:, None])
    inflation = torch.ones_like(measures.estimate)
    inflation[block] = (1 + SELECTION_COST * leverage * (leverage - 1)) * rescaling
    measures = measures._replace(
        estimate=torch.zeros_like(inflation).index_put_(block, values),
        dof=measures.dof / inflation,
        jackknife_variance=measures.jackknife_variance * inflation,
    )
    diagonal = estimates.precision.diagonal().clone()
    diagonal[own] *= gain
    components = precision.new_zeros(len(diagonal), fitted.components.shape[1])
    components[own] = fitted.components * root[:, None]
    return measures, diagonal, _loadings(estimates, components), fitted.rank


def _loadings(estimates: GivenAllOthers, components: Tensor) -> Tensor:
    """By Woodbury's identity, a precision of Θ - UU' is a covariance of Θ⁻¹ + ΛΛ'."""
    product = estimates.correlations.basis @ components
    values, vectors = torch.linalg.eigh(components.T @ product)
    return product @ vectors / (1 + values.clamp(min=0)).sqrt()


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A sample's correlations, made ready for conditioning on neighbours."""

    sample: Sample
    pearson: Pearson
    correlations: Pearson
    loadings: Tensor

    @classmethod
    def of(cls, sample: Sample, asked: int | str | None) -> Adjusted:
        pearson = sample.pearson
        if sample.ordinal is not None and asked:
            raise ValueError(
                f"{option('factors')} with {option('transform', 'ordinal')} needs more rows for "
                "these columns, enough to make their latent correlations positive definite. Use "
                f"fewer columns, or {option('transform', 'rank')}."
            )
        if sample.ordinal is None:
            pearson = release.for_neighbours(pearson, sample.constraints)
        count = factors.count_for(pearson, asked)
        pearson, loadings, _ = factors.removed_beside_graph(pearson, count)
        return cls(sample, pearson, sample.correlations(pearson), factors.oriented(loadings, count))

    @property
    def is_pairwise(self) -> bool:
        return isinstance(self.correlations, Pairwise)

    def for_search(self) -> Pearson:
        """Plain correlations, since pairwise ones may be indefinite, with the effective dof."""
        dof = self.sample.effective_dof(self.correlations)
        rows, observed = self.pearson.rows, self.sample.observed
        if isinstance(self.sample.variance, Jackknife) and rows is not None:
            # Neighbours also absorb the effects of large clusters, so there must not be too few.
            dof /= min(self.sample.variance.design_effect(some_rows(rows)), LARGEST_DESIGN_EFFECT)
        dof = max(round(dof), 1)
        if rows is not None and observed is not None and incomplete.is_affordable(observed):
            return Pearson(None, incomplete.expected_correlations(rows, observed), dof)
        return Pearson(rows, self.pearson.matrix, dof)

    def with_closest(self, neighbours: Tensor) -> Tensor:
        """Adds each ordinal column's closest others on the latent scale.

        A rare answer correlates weakly with a common one, however close their latent variables.
        """
        latent, plain = self.correlations.matrix, self.pearson.matrix
        if self.sample.ordinal is None or latent is None or plain is None or len(latent) < 3:
            return neighbours
        is_clear = plain.abs() > needed_size(CLEAR_LEVEL, self.pearson.dof)
        sizes, closest = (latent.abs() * is_clear).fill_diagonal_(0).topk(2, dim=1)
        is_known = (closest[:, :, None] == neighbours[:, None]).any(dim=2)
        is_new = (sizes > CLOSE) & ~is_known
        return packed(torch.cat([neighbours, closest.masked_fill(~is_new, PADDING)], dim=1))

    def given(self, neighbours: Tensor) -> tuple[Model, Residuals]:
        sample = self.sample
        residuals = residuals_of(self.pearson, neighbours)
        rows = None if self.pearson.rows is None else residuals.left
        variance = sample.variance_for(self.correlations, rows)
        conditioning = Neighbourhoods(self.correlations, neighbours, variance)
        if (complete_cases := sample.complete_cases(self.pearson)) is not None:
            other = Neighbourhoods(complete_cases, neighbours, sample.variance)
            conditioning = _more_precise(other, conditioning)
        own = conditioning.correlations, conditioning.variance
        return Model(sample, conditioning, *own, residuals.variance, rows, self.loadings), residuals


def _more_precise(complete_cases: Neighbourhoods, pairwise: Neighbourhoods) -> Neighbourhoods:
    """Judged on each variable with its nearest neighbour. Close ones suit complete cases."""
    first, second = pairwise.nearest_pairs()
    if not len(first):
        return complete_cases
    exact = typical_error(complete_cases.measure(first, second, is_bound=True))
    if exact**2 * complete_cases.correlations.dof < 1 / MOSTLY_COMPLETE:
        return complete_cases
    return complete_cases if exact < typical_error(pairwise.measure(first, second)) else pairwise
