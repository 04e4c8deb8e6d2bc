"""What infer finds, against the textbook and against known graphs."""

import decimal

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from sklearn.datasets import load_iris

import concord_torch as ct
from concord_torch._inference import model
from concord_torch._inference.distributions import q_values
from concord_torch._kernels import regressions

pytestmark = pytest.mark.filterwarnings("ignore:too few rows")


def uneven_network(p, seed):
    """The precision of a random acyclic model whose residual variances differ widely."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.4, 1, (p, p)) * rng.choice([-1, 1], (p, p))
    rest = np.eye(p) - np.tril(weights * (rng.random((p, p)) < 2.4 / p), -1)
    return rest.T @ np.diag(np.exp(rng.normal(size=p))) @ rest


def draw(precision, n, seed, rows="Gaussian"):
    rng = np.random.default_rng(seed)
    X = rng.multivariate_normal(np.zeros(len(precision)), np.linalg.inv(precision), n)
    if rows == "t":
        return X / np.sqrt(rng.chisquare(3, (n, 1)) / 3)
    return np.exp(X / X.std(0)) if rows == "log-normal" else X


def tally(result, precision):
    """The numbers of false edges, of true ones, and of intervals that cover a true one."""
    root = np.sqrt(precision.diagonal())
    truth = (-precision / root / root[:, None])[tuple(result.edge_index.numpy())]
    is_true, (low, high) = np.abs(truth) > 1e-9, result.edge_interval.numpy().T
    return np.array([~is_true, is_true, is_true & (low < truth) & (truth < high)]).sum(1) / 2


@pytest.fixture(params=["all others", "neighbours"])
def route(request, monkeypatch):
    if request.param == "neighbours":
        monkeypatch.setattr(model, "ROWS_PER_VARIABLE_IF_DENSE", 10**9)


@pytest.mark.parametrize("n_covariates", [0, 2])
def test_it_agrees_with_pingouin(n_covariates):
    import pingouin

    frame = pd.DataFrame(draw(uneven_network(7, 3), 400, 0), columns=list("abcdefg"))
    given = list("fg")[:n_covariates]
    result = ct.infer(frame, transform=None, covariates=given)
    assert result.names == [name for name in frame if name not in given]
    p_values = {}
    for k, a in enumerate(result.names):
        for b in result.names[k + 1 :]:
            others = [name for name in frame if name not in (a, b)]
            theirs = pingouin.partial_corr(frame, a, b, covar=others).iloc[0].tolist()
            ours, p_values[a, b] = result.test(b, a), theirs[3]
            assert ours.estimate == pytest.approx(theirs[1], abs=1e-9)
            assert ours.p_value == pytest.approx(theirs[3], rel=1e-6)
            assert ours.interval == pytest.approx(theirs[2], abs=0.0051)  # it rounds them
    adjusted = dict(zip(p_values, scipy.stats.false_discovery_control(list(p_values.values()))))
    edges = result.to_pandas().set_index(["source", "target"]).q_value.to_dict()
    assert edges == pytest.approx({pair: q for pair, q in adjusted.items() if q <= 0.05}, rel=1e-6)


@pytest.mark.filterwarnings("ignore:the rows depend")
def test_sizes_are_not_shrunk():
    X = load_iris().data
    precision = np.linalg.inv(np.cov(X.T, bias=True))
    result = ct.infer(X, fdr=0.5, transform=None)
    assert result.test(1, 3).estimate == pytest.approx(0.353, abs=1e-3)
    np.testing.assert_allclose(result.precision.to_dense(), precision, rtol=1e-8)


def test_q_values_count_the_pairs_that_were_screened_out():
    p_values = np.random.default_rng(0).beta(0.1, 1, 300)
    expected, is_tested = scipy.stats.false_discovery_control(p_values), p_values < 0.2
    ours = q_values(torch.from_numpy(p_values[is_tested]), 300).numpy()
    np.testing.assert_allclose(ours[ours < 0.2], expected[is_tested][ours < 0.2])


@pytest.mark.parametrize("rows", ["Gaussian", "t", "log-normal"])
@pytest.mark.parametrize(("n", "p", "found"), [(3000, 40, 0.85), (400, 100, 0.65)])
def test_the_rate_and_the_coverage_hold(rows, n, p, found):
    networks = [uneven_network(p, seed) for seed in range(5)]
    false, true, covered = sum(
        tally(ct.infer(draw(one, n, seed, rows)), one) for seed, one in enumerate(networks)
    )
    assert false / (false + true) < 0.075
    assert true > found * sum(np.count_nonzero(np.triu(one, 1)) for one in networks)
    assert covered / true > 0.9


@pytest.mark.parametrize("transform", ["robust", None])
@pytest.mark.parametrize(("n", "p", "rate"), [(6, 200, 0), (24, 230, 0), (60, 150, 0.08)])
def test_noise_has_no_edges(transform, n, p, rate):
    rng = np.random.default_rng(n)
    tables = [rng.poisson(rate, (n, p)) if rate else rng.normal(size=(n, p)) for _ in range(6)]
    with pytest.warns(ct.ConcordWarning):
        assert sum(ct.infer(X, transform=transform).n_edges for X in tables) <= 3


@pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
def test_the_screen_misses_no_pair_that_would_pass():
    result = ct.infer(ct.datasets.scale_free(150, 90).X, fdr=0.2)
    first, second = torch.triu_indices(90, 90, 1)
    p_values = result._tester.test(first, second).p_value
    is_edge = scipy.stats.false_discovery_control(p_values) <= 0.2
    expected = torch.stack([first, second])[:, is_edge]
    assert is_edge.sum() > 30
    assert torch.equal(result.edge_index[:, result.edge_index[0] < result.edge_index[1]], expected)


def test_one_wild_row_makes_no_edge(route):
    X = np.random.default_rng(0).normal(size=(300, 12))
    X[17, :2] = 60
    assert ct.infer(X, transform=None).n_edges == 0
    X[17, :4] = 60  # now it also bends the regressions, which only ranks can undo
    assert ct.infer(X).n_edges == 0
    with pytest.warns(ct.ConcordWarning, match="row 17 "):
        ct.infer(X, transform=None)


def test_the_order_and_the_scale_of_the_data_do_not_matter(route):
    X, order = draw(uneven_network(20, 1), 300, 0, "t"), np.random.default_rng(0).permutation(20)
    one, other = ct.infer(X), ct.infer(np.sinh(X[::-1, order] / 9) * 1e6)
    expected = one.partial_correlation.to_dense()[order][:, order]
    torch.testing.assert_close(other.partial_correlation.to_dense(), expected)


@pytest.mark.parametrize("skew", [np.array, np.exp])
@pytest.mark.parametrize("transform", ["robust", "rank"])
def test_covariates_make_no_edges(route, skew, transform):
    rng, sample = np.random.default_rng(0), ct.datasets.ar2(4000, 15)
    batch, age = rng.integers(3, size=4000), rng.exponential(size=4000)
    shift = 4 * rng.normal(size=(3, 15))[batch] + 2 * np.outer(age, rng.normal(size=15))
    X = skew((sample.X.numpy() + shift) / 4)
    given = pd.DataFrame({"batch": np.array(list("xyz"))[batch], "age": age})
    result = ct.infer(X, transform=transform, covariates=given)
    false, true, covered = tally(result, sample.precision.to_dense().numpy())
    assert false <= 3 and true == 27 and covered >= 23
    assert ct.infer(X, transform=transform).n_edges > 45


def test_covariates_in_any_form_agree():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(ct.datasets.ar2(90, 5).X.numpy(), columns=list("abcde"))
    site, age = pd.Series(rng.choice(["x", "y", "z"], 90)), rng.normal(size=90)
    both = pd.DataFrame({"site": site, "age": age})
    numbers = np.column_stack([pd.get_dummies(site), age, 2 * age]).astype(float)
    expected = ct.infer(frame.join(both), transform=None, covariates=["site", "age"]).test("a", "b")
    for given in (
        both,
        both.sample(frac=1, random_state=0),
        both.values.tolist(),
        {"site": site.map(ord).astype("category"), "age": pd.to_datetime(age * 1e6, unit="s")},
        torch.from_numpy(numbers),
    ):
        ours = ct.infer(frame, transform=None, covariates=given).test("a", "b")
        assert (ours.estimate, ours.p_value) == pytest.approx(expected[::2], rel=1e-5)


def test_filled_cells_are_no_evidence(route):
    rng, false, true = np.random.default_rng(0), 0, 0
    for seed in range(3):
        sample = ct.datasets.ar2(1500, 16, seed=seed)
        X = sample.X.masked_fill(
            torch.from_numpy(rng.random((1500, 16)) < 0.03 + seed / 25), np.nan
        )
        counts = tally(ct.infer(X, missing="impute"), sample.precision.to_dense().numpy())
        false, true = false + counts[0], true + counts[1]
    assert false <= 7 and true == 87


def test_a_pair_with_missing_values_gets_the_textbooks_test_on_its_complete_rows():
    X = ct.datasets.ar2(400, 2).X.numpy()
    X[:30, 0] = X[20:60, 1] = np.nan
    ours = ct.infer(X, transform=None, missing="impute").test(0, 1)
    assert ours[::2] == pytest.approx(tuple(scipy.stats.pearsonr(*X[60:].T)), rel=1e-6)


def test_a_covariance_gives_what_its_gaussian_rows_give(route):
    frame = pd.DataFrame(ct.datasets.ar2(500, 9).X.numpy(), columns=list("abcdefghi"))
    with pytest.warns(ct.ConcordWarning, match="untransformed"):
        result = ct.infer(covariance=frame.cov(), n_samples=500, covariates="c")
    assert result.transform is None and "untransformed" in repr(result)
    expected = ct.infer(frame, transform=None, covariates="c").to_pandas()
    pd.testing.assert_frame_equal(result.to_pandas(), expected, rtol=1e-5)


def test_free_and_forbid(route):
    X = ct.datasets.ar2(500, 10).X
    result = ct.infer(X, forbid=[(0, 1)], free=[(0, 9)])
    pairs = {edge[:2] for edge in result.strongest_edges(None)}
    assert (0, 2) in pairs and not pairs & {(0, 1), (0, 9)}
    assert result.test(0, 1).p_value < 1e-10


def test_log_ratios_undo_the_shared_total():
    rng, sample = np.random.default_rng(0), ct.datasets.scale_free(400, 80)
    shares = (sample.X + torch.from_numpy(rng.normal(size=80))).softmax(dim=1).numpy()
    counts = np.array([rng.multinomial(rng.integers(2e4, 9e4), row) for row in shares])
    result = ct.infer(counts, transform="clr")
    false, true, _ = tally(result, sample.precision.to_dense().numpy())
    assert false <= 6 and true > 50


def test_zeros_do_not_tie_rare_parts_together():
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(size=(300, 60)) + np.linspace(-5, 3, 60))
    assert ct.infer(rng.poisson(means), transform="clr").n_edges <= 2


def test_batches_streams_and_gradients():
    X = ct.datasets.ar2(400, 6, dtype=torch.float32).X
    whole, halves = ct.infer(X.clone().requires_grad_()), ct.infer(X.view(2, 200, 6))
    assert whole.edge_weight.dtype == torch.float32 and not whole.edge_weight.requires_grad
    assert ct.infer(iter(X.split(64))).strongest_edges() == whole.strongest_edges()
    assert halves[1].strongest_edges() == ct.infer(X[200:]).strongest_edges()


@pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
@pytest.mark.parametrize("transform", [None, "rank", "robust", "clr"])
@pytest.mark.parametrize("shape", [(2, 1), (2, 5), (3, 2), (4, 30), (40, 1), (40, 3), (90, 5)])
def test_tiny_and_degenerate_tables_give_finite_answers(transform, shape):
    X = np.random.default_rng(0).exponential(size=shape)
    for table in X, np.ones(shape), np.hstack([X, X, np.ones(shape), X.sum(1, keepdims=True)]):
        result = ct.infer(table, transform=transform)
        assert result.precision.values().isfinite().all() and result.edge_interval.isfinite().all()
        if result.n_nodes > 1:
            estimate, (low, high), p_value = result.test(0, 1)
            assert -1 <= low <= estimate + 1e-9 <= high + 2e-9 <= 1.001 and 0 <= p_value <= 1


def test_the_strongest_stock_edges_are_within_sectors(real_data):
    sector = dict(real_data("stock_sectors").iloc[:, :2].to_numpy())
    edges = ct.infer(real_data("stocks")).strongest_edges(20)
    assert sum(sector[a] == sector[b] for a, b, _ in edges) >= 19


def test_compiled_regressions_agree_with_plain_torch(monkeypatch):
    X = ct.datasets.scale_free(120, 40).X
    compiled = ct.infer(X)
    monkeypatch.setattr(regressions, "suits", lambda correlation: False)
    plain = ct.infer(X)
    assert compiled.n_edges > 5 and torch.equal(compiled.edge_index, plain.edge_index)
    torch.testing.assert_close(compiled.edge_interval, plain.edge_interval)


def near_copies(n=60, p=150):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, 25)) @ (rng.random((25, p)) < 0.08) + rng.normal(size=(n, p)) / 4


@pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
def test_the_order_of_collinear_columns_does_not_matter():
    X, order = near_copies(), np.random.default_rng(1).permutation(150)
    expected = ct.infer(X).partial_correlation.to_dense()[order][:, order]
    torch.testing.assert_close(ct.infer(X[:, order]).partial_correlation.to_dense(), expected)


@pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
def test_no_other_pair_beats_an_edge_and_q_values_do_not_depend_on_the_rate():
    strict, loose = (ct.infer(near_copies(), fdr) for fdr in (0.05, 0.3))
    p_values = strict._tester.test(*torch.triu_indices(150, 150, 1)).p_value
    assert (p_values <= strict.edge_p_value.max() * 1.0001).sum() == strict.n_edges > 10
    torch.testing.assert_close(loose.edge_q_value[loose.edge_q_value <= 0.05], strict.edge_q_value)


def test_free_pairs_are_conditioned_on_however_many_they_are():
    X = ct.datasets.ar2(30, 40).X
    result = ct.infer(X, transform=None, free=[(0, k) for k in range(20, 35)])
    assert set(result._tester.conditioning.neighbours[0].tolist()) >= set(range(20, 35))


def test_constant_columns_do_not_change_what_is_conditioned_on():
    X = ct.datasets.ar2(100, 10).X
    with pytest.warns(ct.ConcordWarning, match="constant"):
        wider = ct.infer(torch.cat([X, torch.ones(100, 3)], dim=1), transform="rank")
    assert wider.test(0, 1).p_value == pytest.approx(ct.infer(X, transform="rank").test(0, 1)[2])


def test_three_rows_test_no_pair(monkeypatch):
    monkeypatch.setattr("concord_torch._inference.discovery.screen", None)
    with pytest.warns(ct.ConcordWarning, match="not even a perfect correlation"):
        assert ct.infer(np.random.default_rng(0).normal(size=(3, 2000))).n_edges == 0


def test_a_series_in_a_dict_is_matched_by_its_index():
    frame = pd.DataFrame(ct.datasets.ar2(90, 4).X.numpy(), [f"row{k}" for k in range(90)])
    age = (frame[0] + frame[3].to_numpy()[::-1]).sample(frac=1, random_state=0)
    expected = ct.infer(frame, covariates=age[frame.index].to_numpy()).test(0, 1)
    assert ct.infer(frame, covariates={"age": age}).test(0, 1) == expected


def test_dates_and_decimals_are_numbers_in_every_container():
    import polars
    import pyarrow

    X, days = ct.datasets.ar2(60, 4).X, np.arange(60) % 9
    dates = pd.Series(pd.Timestamp("2020-03-01") + pd.to_timedelta(days * 9, "D"))
    decimals = [decimal.Decimal(int(day)) / 4 for day in days]
    expected = ct.infer(X, transform=None, covariates=days).test(0, 3).p_value
    for column in (
        *(dates, dates.to_numpy(), list(dates), list(dates.to_numpy()), dates.dt.date),
        *(list(dates.dt.date), dates.dt.to_period("D"), list(dates - dates[0])),
        *(polars.Series(list(dates.dt.date)), pyarrow.array(dates.dt.date)),
        *(decimals, pd.Series(decimals), polars.Series(decimals), pyarrow.array(decimals)),
    ):
        ours = ct.infer(X, transform=None, covariates={"when": column}).test(0, 3).p_value
        assert ours == pytest.approx(expected), column
