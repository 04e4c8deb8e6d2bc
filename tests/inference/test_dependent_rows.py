"""Clusters and series: the error rate, the warnings, and whether their advice works."""

import numpy as np
import pandas as pd
import pytest
import simulations as sim
import statsmodels.api as sm
import torch

import concord_torch as ct

pytestmark = pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")
GRAPH = sim.sparse(np.random.default_rng(0), 24)


def mean_score(call, draws=3):
    return np.mean([sim.score(call(np.random.default_rng(k)), GRAPH) for k in range(draws)], axis=0)


@pytest.mark.parametrize("kind", ["means", "drift", "factors"])
def test_sorted_clusters_get_a_warning_whose_advice_restores_the_rate(kind):
    def infer(rng, advised):
        X, labels = sim.clustered(rng, 40, 30, GRAPH, kind)
        return ct.infer(X, clusters=labels if advised else None)

    if kind != "factors":  # which leave no mark on the order of the rows
        with pytest.warns(ct.ConcordWarning, match="rows depend on each other.*clusters="):
            assert mean_score(lambda rng: infer(rng, False))[0] > 0.3
    false, found, covered = mean_score(lambda rng: infer(rng, True))
    assert false < 0.08 and found > 0.4 and covered > 0.9


@pytest.mark.parametrize("n_variables", [4, 90])
def test_the_jackknife_is_that_of_refitting_without_each_cluster(n_variables):
    rng = np.random.default_rng(1)
    X, labels = sim.clustered(rng, 12, 10, sim.chain(n_variables))
    age = rng.normal(size=120) + labels
    result = ct.infer(X, transform=None, clusters=labels, covariates=age, fdr=0.001)
    neighbours = getattr(result._tester.conditioning, "neighbours", torch.arange(4).expand(4, 4))
    given = sorted(set(neighbours[:2].flatten().tolist()) - {-1, 0, 1})

    def z(rows):
        design = sm.add_constant(np.column_stack([age, X[:, given]]))[rows]
        return np.arctanh(
            np.corrcoef([sm.OLS(X[rows, k], design).fit().resid for k in (0, 1)])[0, 1]
        )

    error = np.sqrt(11 * np.var([z(labels != k) for k in range(12)]))
    expected = np.tanh(z(labels >= 0) + np.array([-2.200985, 2.200985]) * error)  # t(11)
    assert result.test(0, 1).interval == pytest.approx(expected, abs=1e-5)


def test_many_clusters_agree_with_the_sandwich_of_statsmodels():
    X, labels = sim.clustered(np.random.default_rng(2), 60, 20, sim.chain(4), "drift")
    model = sm.OLS(X[:, 0], sm.add_constant(X[:, 1:]))
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": labels}, use_t=True).pvalues
    result = ct.infer(X, transform=None, clusters=labels)
    assert [result.test(0, k).p_value for k in (2, 3)] == pytest.approx(theirs[2:], abs=0.03)
    assert abs(model.fit().pvalues[2:] - theirs[2:]).max() > 0.1


def test_clusters_in_any_form_agree():
    X, labels = sim.clustered(np.random.default_rng(0), 15, 8, sim.chain(4))
    frame = pd.DataFrame(X, [f"row{k}" for k in range(120)], list("abcd"))
    named = pd.Series([f"s{k}" for k in labels], frame.index)
    table = ct.DataTable(torch.from_numpy(X), list("abcd"), None, {"s": list(named)}, "s")
    expected = ct.infer(frame, clusters=labels).test("a", "c").p_value
    for data, clusters in (
        (frame.assign(s=named), "s"),
        (frame.assign(s=labels).sample(frac=1, random_state=0), "s"),
        (frame, named.sample(frac=1, random_state=0)),
        (frame, list(named)),
        (frame, torch.from_numpy(labels + 2**60)),
        (table, None),
    ):
        result = ct.infer(data, clusters=clusters)
        assert result.names == list("abcd") and "15 clusters" in repr(result)
        assert result.test("a", "c").p_value == pytest.approx(expected, rel=1e-5)
    with pytest.warns(ct.ConcordWarning, match="those that share 's'"):
        assert "clusters" not in repr(ct.infer(table, clusters=False))


def test_a_shuffled_subject_column_is_named():
    X, labels = sim.clustered(np.random.default_rng(0), 30, 8, GRAPH)
    frame = pd.DataFrame(X).add_prefix("v").assign(subject=labels).sample(frac=1, random_state=0)
    with pytest.warns(ct.ConcordWarning, match='Pass clusters="subject"'):
        ct.infer(frame)
    with pytest.warns(ct.ConcordWarning, match="the index as clusters="):
        ct.infer(frame.set_index("subject"))


@pytest.mark.parametrize(
    ("make", "least_found"),
    [
        (lambda rng: sim.series(rng, 800, GRAPH, 0.9), 0.9),
        (lambda rng: np.exp(sim.series(rng, 800, GRAPH, 0.8)), 0.9),
        (lambda rng: sim.gaussian(rng, 800, GRAPH).cumsum(0), 0.9),
        (lambda rng: sim.seasonal(rng, 800, GRAPH, 24), 0.9),
        (lambda rng: sim.band_passed(rng, 800, GRAPH), 0.6),
    ],
    ids=["AR(1)", "skewed", "random walk", "seasonal", "band-passed"],
)
def test_a_series_gets_a_warning_whose_advice_restores_the_rate(make, least_found):
    with pytest.warns(ct.ConcordWarning, match="rows depend on each other.*series=True"):
        assert mean_score(lambda rng: ct.infer(make(rng)), 1)[0] > 0.2
    false, found, _ = mean_score(lambda rng: ct.infer(make(rng), series=True), 4)
    assert false < 0.1 and found > least_found


@pytest.mark.parametrize(
    "level",
    [
        lambda rng: 2 * rng.normal(size=(4, 24))[np.arange(800) // 200],
        lambda rng: 3 * np.linspace(-1, 1, 800)[:, None] * rng.normal(size=24),
    ],
    ids=["shifts", "trends"],
)
def test_a_changing_level_makes_no_false_edges(level):
    def infer(rng):
        return ct.infer(sim.series(rng, 800, GRAPH, 0.5) + level(rng), series=True)

    false, found, covered = mean_score(infer, 4)
    assert false < 0.1 and found > 0.9 and covered > 0.9


def test_a_memory_that_changes_widens_the_variance():
    def infer(rng):
        parts = [sim.series(rng, 500, GRAPH, memory) for memory in (0.9, -0.5)]
        return ct.infer(np.concatenate(parts), series=True)

    false, found, covered = mean_score(infer, 4)
    assert false < 0.1 and found > 0.9 and covered > 0.93


def test_interpolated_rows_keep_the_rate_and_are_named():
    def infer(rng):
        columns, time = sim.gaussian(rng, 401, GRAPH).T, np.arange(1200) / 3
        X = np.column_stack([np.interp(time, np.arange(401), column) for column in columns])
        return ct.infer(X, series=True)

    with pytest.warns(ct.ConcordWarning, match="rows were interpolated"):
        false, found, _ = mean_score(infer)
    assert false < 0.08 and found > 0.85


def test_series_of_unlike_long_memory_are_advised_to_take_blocks():
    def make(rng):
        return sim.series(rng, 4000, GRAPH, np.linspace(0.6, 0.98, 24))

    with pytest.warns(ct.ConcordWarning, match="hard to correct.*blocks"):
        ct.infer(make(np.random.default_rng(0)), series=True)
    false, found, _ = mean_score(lambda rng: ct.infer(make(rng), clusters=np.arange(4000) // 160))
    assert false < 0.08 and found > 0.8


@pytest.mark.parametrize("count", [3, 20])
def test_several_interleaved_series(count):
    def infer(rng):
        parts = [sim.series(rng, 1200 // count, GRAPH, 0.8) for _ in range(count)]
        X = np.stack(parts, axis=1).reshape(1200, -1)
        return ct.infer(X, series=True, clusters=np.arange(1200) % count)

    false, found, _ = mean_score(infer)
    assert false < 0.1 and found > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": "donor"}, 'clusters="donor" is not a column'),
        ({"clusters": [0, 1] * 20}, "only 2 clusters.*covariates="),
        ({"clusters": ["site", "donor"]}, "X has 40 rows.*or name one column"),
        ({"clusters": [None, *range(39)]}, "missing or infinite in row 0"),
        ({"clusters": np.zeros((40, 2))}, "2 columns.*nested"),
        ({"X": None, "covariance": np.eye(3), "n_samples": 9, "series": True}, "needs the rows"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        ct.infer(**{"X": ct.datasets.ar2(40, 3).X, **options})


def test_a_fixed_season_gets_a_warning_whose_advice_restores_the_rate():
    rng, month = np.random.default_rng(0), np.arange(600) % 12
    X = sim.gaussian(rng, 600, GRAPH) + rng.normal(size=(12, 24))[month]
    with pytest.warns(ct.ConcordWarning, match="repeats every 12 rows.*covariates="):
        ct.infer(X, series=True)
    false, found, _ = sim.score(ct.infer(X, series=True, covariates=month.astype(str)), GRAPH)
    assert false < 0.12 and found > 0.85


def test_rows_that_were_filled_forward_are_left_out():
    X = np.random.default_rng(0).normal(size=(200, 20))
    with pytest.warns(ct.ConcordWarning, match="400 rows repeat"):
        repeated = ct.infer(X.repeat(3, axis=0), series=True)
    assert repeated.test(0, 1) == ct.infer(X, series=True).test(0, 1)


def test_a_series_with_unsorted_dates():
    frame = pd.DataFrame(ct.datasets.ar2(90, 4).X.numpy(), pd.date_range("2020-01-01", periods=90))
    days = frame.index.strftime("%Y-%m-%d").tolist()
    assert ct.infer(frame, covariates={"day": days}).test(0, 1).p_value == pytest.approx(
        ct.infer(frame, covariates=np.arange(90)).test(0, 1).p_value
    )
    with pytest.warns(ct.ConcordWarning, match="dates are not"):
        ct.infer(frame.sample(frac=1, random_state=0), series=True)


def test_rows_sorted_by_a_covariate_are_not_taken_for_dependent():
    batches = (np.arange(300) // 10).astype(str)
    assert ct.infer(ct.datasets.ar2(300, 12).X, covariates=batches).n_edges >= 21


def test_few_clusters_get_a_warning_whose_advice_gains_power_and_keeps_the_rate():
    def infer(rng, advised):
        X, labels = sim.clustered(rng, 7, 150, GRAPH)
        return ct.infer(X, clusters=labels, covariates=labels.astype(str) if advised else None)

    with pytest.warns(ct.ConcordWarning, match="only 7 clusters.*also pass them.*covariates="):
        before = mean_score(lambda rng: infer(rng, False))[1]
    false, found, _ = mean_score(lambda rng: infer(rng, True))
    assert false < 0.08 and found > before + 0.2


def test_the_dates_of_several_series_are_checked_within_each():
    days = np.tile(pd.date_range("2020-01-01", periods=30), 10)
    X = np.random.default_rng(0).normal(size=(150, 4)).repeat(2, axis=0)
    frame = pd.DataFrame(X, days, list("abcd")).assign(subject=np.arange(300) // 30)
    with pytest.warns(ct.ConcordWarning, match="150 rows repeat"):
        assert "10 clusters" in repr(ct.infer(frame, series=True, clusters="subject"))
    with pytest.warns(ct.ConcordWarning, match="dates are not"):
        ct.infer(frame[::2].sample(frac=1, random_state=0), series=True, clusters="subject")
