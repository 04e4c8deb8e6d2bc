"""Correlations that are estimated pair by pair: of ordinal columns, and of incomplete ones."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
import simulations as sim

import concord_torch as ct
from concord_torch._inference import correlations
from concord_torch.sklearn import Concord

pytestmark = pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")
CHAIN = sim.chain(12)


def items(n, levels, seed=0):
    rng = np.random.default_rng(seed)
    return sim.items(rng, sim.gaussian(rng, n, CHAIN), levels)


# The values are those of R's psych::polychoric 2.2.9. lavaan::lavCor 0.6.14 agrees to 2e-5. Both
# maximise the likelihood, which for binary columns is our estimator, and otherwise near it.
@pytest.mark.parametrize(
    ("cross_table", "expected", "tolerance"),
    [
        ([[60, 20], [25, 95]], 0.7501938, 1e-4),
        ([[150, 12], [20, 18]], 0.69744, 1e-4),
        ([[41, 22, 6], [30, 58, 27], [9, 44, 63], [2, 15, 83]], 0.6939581, 0.01),
        ([[3, 20, 55], [18, 70, 40], [62, 25, 7]], -0.7229828, 0.01),
    ],
)
def test_polychoric_correlations_agree_with_psych_and_lavaan(cross_table, expected, tolerance):
    X = np.repeat(np.argwhere(cross_table), np.ravel(cross_table), axis=0)
    X = np.random.default_rng(0).permutation(X)
    tested = ct.infer(X, transform="ordinal").test(0, 1).estimate
    fitted = ct.fit(X, 0.0, transform="ordinal", loss="gaussian").edge_weight[0].item()
    assert (tested, fitted) == pytest.approx((expected, expected), abs=tolerance)


@pytest.mark.parametrize("levels", [2, 5])
def test_items_get_a_warning_whose_advice_restores_the_rate(levels):
    X = items(8000, levels)
    with pytest.warns(ct.ConcordWarning, match='few values.*transform="ordinal"'):
        assert sim.score(ct.infer(X), CHAIN)[0] > 0.25
    false, found, covered = sim.score(ct.infer(X, transform="ordinal"), CHAIN)
    assert false < 0.1 and found == 1 and covered > 0.8


def test_mixed_columns_with_a_covariate_and_missing_values():
    rng = np.random.default_rng(0)
    age = rng.normal(size=6000)
    X = sim.gaussian(rng, 6000, CHAIN) + 0.7 * age[:, None] * rng.normal(size=12)
    X[:, ::3], X[:, 1::3] = X[:, ::3] > 0.4, np.exp(X[:, 1::3]).clip(min=0.7)
    X = sim.with_missing(rng, X, 0.05)
    result = ct.infer(X, transform="ordinal", covariates=age, missing="impute")
    false, found, covered = sim.score(result, CHAIN)
    assert false < 0.1 and found == 1 and covered > 0.8


def test_fit_and_its_relatives_take_ordinal_columns():
    X = items(3000, 3)
    truth = CHAIN[0, 1], CHAIN[5, 6]
    for transform, is_near in ("ordinal", True), ("rank", False):
        sizes = ct.fit(X, 0.01, transform=transform, loss="gaussian").to_scipy()
        assert ((sizes[0, 1], sizes[5, 6]) == pytest.approx(truth, abs=0.05)) == is_near
    graph = ct.fit(
        sim.with_missing(np.random.default_rng(0), X, 0.1),
        0.3,
        transform="ordinal",
        missing="impute",
    )
    assert graph.to_scipy().diagonal(1).all() and "behind the levels" in graph.units
    assert np.argmin(ct.path(X[:500], [0.9, 0.1], transform="ordinal").scores("cv", folds=2)) == 1
    model = pickle.loads(pickle.dumps(Concord(0.1, transform="ordinal").fit(X[:2000])))
    assert model.mahalanobis(X[2000:]).mean() == pytest.approx(12, rel=0.1)


def test_missing_values_keep_their_power():
    rng = np.random.default_rng(0)
    X = sim.with_missing(rng, sim.gaussian(rng, 1200, CHAIN), 0.4)
    false, found, covered = sim.score(ct.infer(X, missing="impute"), CHAIN)
    assert false == 0 and found == 1 and covered > 0.8


@pytest.mark.filterwarnings("ignore:too few rows")
@pytest.mark.parametrize("options", [{"transform": "ordinal"}, {"clusters": np.arange(90) // 9}])
def test_a_pair_is_tested_alike_where_no_matrix_is_held(options, monkeypatch):
    rng = np.random.default_rng(0)
    X = sim.with_missing(rng, sim.items(rng, sim.gaussian(rng, 90, sim.chain(4)), 9), 0.15)
    free = list(itertools.combinations(range(4), 2))
    held = ct.infer(X, missing="impute", free=free, **options)
    monkeypatch.setattr(correlations, "holds_matrix", lambda p, n: False)
    gathered = ct.infer(X, missing="impute", free=free, **options)
    assert gathered._tester.conditioning.correlations.matrix is None
    assert gathered.test(1, 2).interval == pytest.approx(held.test(1, 2).interval, abs=1e-6)


CHOICES = [
    {"clusters": np.arange(240) // 12},
    {"series": True},
    {"factors": 1},
    {"transform": "ordinal"},
    {"missing": "impute"},
    {"covariates": np.arange(240) % 7},
    {"min_size": 0.05},
]


@pytest.mark.parametrize("p", [8, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "both", list(itertools.combinations(CHOICES, 2)), ids=lambda b: "-".join(b[0] | b[1])
)
def test_any_two_options_combine_or_are_refused_by_name(both, p, tmp_path):
    warnings.simplefilter("ignore", ct.ConcordWarning)  # most options leave the items as they are
    options, rng = both[0] | both[1], np.random.default_rng(0)
    X = sim.items(rng, sim.gaussian(rng, 240, sim.chain(p)), 7)
    X = sim.with_missing(rng, X, 0.08) if "missing" in options else X
    if p == 100 and options.keys() == {"factors", "transform"}:
        with pytest.raises(ValueError, match='factors= with transform="ordinal" needs more rows'):
            ct.infer(X, **options)
        return
    result = ct.infer(X, **options)
    assert result.test(0, 1).estimate > 0.2 and result.n_edges >= p // 3
    result.save(tmp_path / "result.npz")
    assert ct.load(tmp_path / "result.npz").test(0, 2) == result.test(0, 2)


@pytest.mark.filterwarnings("ignore:too few rows")
def test_easy_items_beside_hard_ones_make_no_false_edges():
    X = sim.gaussian(np.random.default_rng(0), 1500, CHAIN) > np.tile([1.3, -1.3], 6)
    assert sim.score(ct.infer(X, transform="ordinal"), CHAIN)[0] == 0


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (
            np.s_[:100, 1],
            np.s_[100:, 2],
            "columns [12], [12] are seldom or never observed together",
        ),
        (np.s_[3:, 1], np.s_[:0], "hardly any values in column 1"),
    ],
)
def test_columns_with_too_little_in_common_are_named(first, second, message):
    X = ct.datasets.ar2(200, 5).X.numpy()
    X[first] = X[second] = np.nan
    with pytest.warns(ct.ConcordWarning, match=message):
        ct.infer(X, missing="impute")


def test_pixels_that_no_latent_normal_fits_get_a_warning_whose_advice_finds_edges():
    pixels = pytest.importorskip("sklearn.datasets").load_digits().data[:, 17:47]
    pixels = np.random.default_rng(0).permutation(pixels[:, pixels.std(axis=0) > 1])
    with pytest.warns(ct.ConcordWarning, match='contradict each other.*transform="rank"'):
        assert ct.infer(pixels, transform="ordinal").n_edges < 20
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ct.ConcordWarning)
        assert ct.infer(pixels, transform="rank").n_edges > 60
