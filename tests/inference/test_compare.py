"""compare: what it finds, its result and its errors."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import simulations as sim
import torch
from matplotlib.figure import Figure
from watchers import LargestTensor

import concord_torch as ct

pytestmark = pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")
NAMES = list("abcdefgh")
FIRST = 0.5 * sim.chain(8)
SECOND = FIRST.copy()
for i, j, value in (0, 1, 0), (3, 4, -0.25), (0, 7, 0.25), (6, 7, 0.55):
    SECOND[i, j] = SECOND[j, i] = value
X, Y = (
    pd.DataFrame(one, columns=NAMES)
    for one in sim.two_tables(np.random.default_rng(0), (FIRST, SECOND), (2000, 1500))
)


def test_it_is_fishers_test_of_two_partial_correlations():
    first, second = (sim.graph_of(np.linalg.inv(one.cov()))[2, 3] for one in (X, Y))
    z = (np.arctanh(second) - np.arctanh(first)) / np.sqrt(1 / (2000 - 9) + 1 / (1500 - 9))
    both = {"covariance": (X.cov(), Y.cov()), "n_samples": (2000, 1500)}
    ours = ct.compare(**both, transform=None).test("c", "d")
    assert ours[:3] == pytest.approx((first, second, second - first))
    assert ours.p_value == pytest.approx(2 * scipy.stats.norm.sf(abs(z)), rel=1e-3)


def test_it_names_each_kind_of_change():
    change = ct.compare(X, Y[NAMES[::-1]], fdr=0.01)
    kinds = change.to_pandas().set_index(["source", "target"]).change.to_dict()
    expected = {"ab": "lost", "de": "reversed", "ah": "gained", "gh": "stronger"}
    assert kinds == {tuple(pair): kind for pair, kind in expected.items()}
    assert "4 pairs differ (1 gained, 1 lost, 1 reversed, 1 stronger)" in repr(change)
    torch.testing.assert_close(change.edge_values.diff()[:, 0], change.edge_weight)
    assert ct.compare(Y, X, fdr=0.01).test("g", "h").difference == -change.test("g", "h").difference
    assert [edge[:2] for edge in ct.compare(X, Y, min_size=0.35).strongest_edges()] == [("d", "e")]


@pytest.mark.parametrize(("n", "p"), [(800, 30), (300, 120)])
@pytest.mark.parametrize(("shared", "df", "found"), [(0, 3, 0.65), (0.95, None, 0.95)])
def test_the_rate_and_the_coverage_hold(n, p, shared, df, found):
    scores = []
    for rng in map(np.random.default_rng, range(3)):
        graphs = sim.changed(rng, sim.ar2(p))
        change = ct.compare(*sim.two_tables(rng, graphs, (n, n), shared, df), paired=bool(shared))
        scores.append(sim.score(change, graphs[1] - graphs[0]))
    false, true, covered = np.mean(scores, axis=0)
    assert false < 0.09 and true > found and covered > 0.88


@pytest.mark.parametrize("n", [pytest.param(40, marks=pytest.mark.slow), 500])
@pytest.mark.parametrize("clusters", [False, True])
def test_paired_p_values_are_uniform_where_nothing_changed(n, clusters):
    warnings.filterwarnings("ignore", "too few rows")
    rng, p_values = np.random.default_rng(0), []
    for _ in range(6):
        tables = sim.two_tables(rng, (FIRST, FIRST), (n, n), 0.9)
        labels = np.arange(n) // 2 if clusters else None
        change = ct.compare(*tables, paired=True, clusters=labels, transform=None)
        p_values += [change.test(k, k + 1).p_value for k in range(7)]
    assert 0.4 < np.mean(p_values) < 0.68 and min(p_values) > 1e-3


def test_clusters_and_a_layer_norm_make_no_changes():
    rng = np.random.default_rng(0)
    (one, first), (other, second) = (sim.clustered(rng, k, 30, sim.ar2(40)) for k in (30, 40))
    tables = sim.layer_norm(rng, one), sim.layer_norm(rng, other)
    with pytest.warns(ct.ConcordWarning, match="constraint|rows depend"):
        assert ct.compare(*tables).n_edges > 20
    with pytest.warns(ct.ConcordWarning, match="constraint") as notes:
        change = ct.compare(*tables, clusters=(first, second))
    assert len(notes) == 1 and change.p_value > 0.05 and "no pair is shown" in repr(change)


def test_paired_rows_are_matched_by_their_labels():
    change = ct.compare(X, X.sample(frac=1, random_state=0), paired=True)
    assert change.p_value == 1 and change.test("a", "b").difference == 0
    assert np.diff(change.test("a", "b").interval) < 0.005


def test_a_column_that_is_constant_in_one_table_is_named():
    with pytest.warns(ct.ConcordWarning, match="constant only in Y: column 'c'"):
        change = ct.compare(X, Y.assign(c=0.0))
    assert change.degree[2] == 0 and change.test("b", "c").p_value == 1
    assert change.test("b", "d").p_value > 0.01  # neither table is conditioned on it


@pytest.mark.parametrize("n", [400, 25])  # given all others, and given neighbours
@pytest.mark.parametrize("case", ["constant", "ordinal", "factors", "explained", "covariance"])
def test_a_pair_that_cannot_be_tested_gets_the_whole_range(n, case):
    warnings.simplefilter("ignore", ct.ConcordWarning)
    one, other = X[:n], Y[:n].assign(c=0.0)
    options = {
        "ordinal": {"transform": "ordinal"},
        "factors": {"factors": 1},
        "explained": {"covariates": Y.c[:n].to_numpy(), "transform": None},
    }.get(case, {})
    if case == "covariance":
        result = ct.infer(covariance=other.cov(), n_samples=n)
        change = ct.compare(covariance=(one.cov(), other.cov()), n_samples=n)
    else:
        other = Y[:n] if case == "explained" else other
        result, change = ct.infer(other, **options), ct.compare(one, other, paired=True, **options)
    assert result.test("b", "c") == (0, (-1, 1), 1)
    assert change.test("b", "c") == (0, 0, 0, (-2, 2), 1)
    assert np.diff(result.test("a", "g").interval) < 2
    assert np.diff(change.test("a", "g").interval) < 4


def test_an_exact_zero_is_still_tested():
    result = ct.infer(covariance=np.eye(4), n_samples=2000, transform=None)
    assert result.test(0, 1).interval == pytest.approx((-0.044, 0.044), abs=1e-3)


def test_items_at_a_floor_get_a_warning_whose_advice_leaves_no_change():
    tables = sim.two_tables(np.random.default_rng(0), [sim.chain(8)] * 2, (3000, 3000))
    one, other = np.digitize(tables[0], [-1, 0, 1]), np.digitize(tables[1] + 2, [-1, 0, 1])
    with pytest.warns(ct.ConcordWarning, match='coarser in one table.*transform="ordinal"'):
        assert ct.compare(one, other, fdr=0.01).p_value < 1e-6
    assert ct.compare(one, other, fdr=0.01, transform="ordinal").n_edges == 0


def test_ranks_that_agree_by_chance_are_no_change():
    one, other = np.random.default_rng(0).normal(size=(2, 8, 20))
    one[:, 1] = one[:, 0]
    with pytest.warns(ct.ConcordWarning, match="too few rows"):
        assert ct.compare(one, other).n_edges == 0


@pytest.mark.slow
def test_many_variables_need_no_square_array():
    one, other = (ct.datasets.ar2(60, 6000, seed=seed).X for seed in (0, 1))
    with LargestTensor() as largest, pytest.warns(ct.ConcordWarning, match="too few rows"):
        assert ct.compare(one, other, paired=True).n_edges <= 1
    assert largest.size < 6000**2 / 4


@pytest.mark.parametrize("n", [1500, 60])
def test_it_is_stored_whole_and_has_a_graphs_views(n, tmp_path):
    change = ct.compare(X[:n], Y[:n], fdr=0.3, paired=True)
    change.save(tmp_path / "change.npz")
    assert b"concord_torch._" not in pickle.dumps(change)
    for copy in ct.load(tmp_path / "change.npz"), pickle.loads(pickle.dumps(change)):
        assert repr(copy) == repr(change) and copy.test("b", "g") == change.test("b", "g")
        pd.testing.assert_frame_equal(copy.to_pandas(), change.to_pandas())
    for source, target, *values in change.to_pandas().to_numpy():
        own = change.test(source, target)
        assert [*own[:3], *own.interval, own.p_value] == pytest.approx(values[:6], rel=1e-4)
    assert change.to_networkx().number_of_edges() == change.n_edges > 0
    assert "predictability" not in change.nodes() and not hasattr(change, "precision")
    assert ct.plot.network(change, ax=Figure().subplots()).has_data()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.compare(X, Y.rename(columns={"a": "z"})), "Y lacks 'a'"),
        (lambda: ct.compare(X.drop(columns="h"), Y), "X lacks 'h'"),
        (lambda: ct.compare(X.to_numpy(), Y.to_numpy()[:, 1:]), "8 columns and Y has 7"),
        (lambda: ct.compare(X, Y, paired=True), "X has 2,000 where Y has 1,500"),
        (lambda: ct.compare(X[1:-1], X[2:], paired=True), "only 1,997 of 1,998 are in both"),
        (lambda: ct.compare(X, Y.mask(Y > 3)), "Y cannot be read.*NaN"),
        (
            lambda: ct.compare(X, Y, clusters=np.arange(2000) // 5),
            "Y cannot be read.*clusters has shape",
        ),
        (lambda: ct.compare(*[np.ones((2, 9, 3))] * 2), "not a batch"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
def test_factors_that_two_samples_fit_differently_are_no_change():
    pixels = pytest.importorskip("sklearn.datasets").load_digits().data
    pixels = np.random.default_rng(0).permutation(pixels[:, (pixels > 0).mean(axis=0) > 0.2])
    assert ct.compare(pixels[:900], pixels[900:], factors=3).n_edges <= 1


def test_paired_rows_whose_numbers_are_shifted_get_a_warning():
    with pytest.warns(ct.ConcordWarning, match="in order, though .* only 490 of 500"):
        ct.compare(X.iloc[:500], Y.iloc[10:510], paired=True)
