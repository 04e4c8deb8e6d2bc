"""The result of infer, its warnings and its errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import concord_torch as ct

pytestmark = pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")
X = ct.datasets.ar2(300, 12).X.numpy()
FRAME = pd.DataFrame(X, columns=list("abcdefghijkl"))
COLUMNS = ["source", "target", "partial_correlation", "ci_low", "ci_high", "p_value", "q_value"]


@pytest.fixture(params=["many rows", "few rows", "gaps", "covariance"])
def result(request):
    if request.param == "covariance":
        return ct.infer(covariance=FRAME[:90].cov(), n_samples=90, transform=None)
    if request.param == "gaps":
        return ct.infer(FRAME[:110].mask(X[:110] > 3), missing="impute")
    return ct.infer(FRAME if request.param == "many rows" else FRAME[:90])


def test_the_views_agree(result):
    table, graph = result.to_pandas(), result.to_networkx()
    assert list(table) == COLUMNS and len(table) == result.n_edges > 10
    for source, target, *values in table.to_numpy():
        estimate, interval, p_value = result.test(source, target)
        assert [estimate, *interval, p_value] == pytest.approx(values[:4], rel=1e-5)
        assert graph[source][target]["q_value"] == values[4] <= 0.05
    for k, (i, j) in enumerate(result.edge_index.T):
        own = graph[result.names[i]][result.names[j]]
        assert result.edge_interval[k].tolist() == [own["ci_low"], own["ci_high"]]
        assert (result.edge_p_value[k], result.edge_q_value[k]) == (own["p_value"], own["q_value"])


def test_it_is_stored_whole(result, tmp_path):
    result.save(tmp_path / "result.npz")
    assert b"concord_torch._" not in pickle.dumps(result)
    for copy in ct.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result)):
        assert repr(copy) == repr(result) and copy.test("a", "l") == result.test("a", "l")
        pd.testing.assert_frame_equal(copy.to_pandas(), result.to_pandas())
        assert torch.equal(copy.precision.to_dense(), result.precision.to_dense())


def test_the_repr_says_how_many_are_false():
    result = ct.infer(ct.datasets.ar2(2000, 60).X, fdr=0.2)
    assert 0.15 < result.expected_false / result.n_edges <= 0.2
    assert f"of which about {result.expected_false:.0f} expected to be false" in repr(result)


def test_the_plots():
    result = ct.infer(FRAME.rename(columns={"a": "$a_$"}))
    one, two, three = Figure().subplots(3)
    ct.plot.network(result, ax=one), ct.plot.matrix(result, ax=two)
    ct.plot.intervals(result, 5, ax=three).figure.draw_without_rendering()
    spans = [list(line.get_xdata()) for line in three.lines[:10:2]]
    assert spans == result.to_pandas()[["ci_low", "ci_high"]][:5].to_numpy().tolist()


def test_it_shows_progress(capsys):
    ct.infer(X[:90], progress=True)
    assert "testing" in capsys.readouterr().err


def shifted_by_label():
    label = np.arange(300) * 7 % 3
    return ct.infer(X + 3.0 * (label == 1)[:, None], covariates=label)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.infer(X.cumsum(0)), "rows depend on each other.*series=True"),
        (lambda: ct.infer(X[:60].repeat(2, 0)[:100]), "rows depend on each other"),
        (lambda: ct.infer(np.hstack([X[:, :10], X[:, 10:].cumsum(0)])), "rows depend"),
        (lambda: ct.infer(X[:6]), "too few rows.*Collect more"),
        (lambda: ct.infer(FRAME.assign(z=X[:, 0] + X[::-1, 5] / 50)), "'a', 'z' are near-copies"),
        (lambda: ct.infer(FRAME.assign(z=X[:, 0] - X[:, 7]), transform=None), "sums of other"),
        (lambda: ct.infer(np.exp(X) / np.exp(X).sum(1)[:, None]), 'sum to a constant.*"clr"'),
        (lambda: ct.infer(np.exp(X[:, :5]), transform="clr"), "only 5 parts"),
        (lambda: ct.infer(FRAME.assign(z=1.0)), "constant column 'z'"),
        (lambda: ct.infer(FRAME, covariates=X[:, 2]), "explain all of column 'c'"),
        (shifted_by_label, "taken as a number.*category"),
    ],
)
@pytest.mark.filterwarnings("default::concord_torch.ConcordWarning")
def test_broken_premises_are_reported(call, message):
    with pytest.warns(ct.ConcordWarning, match=message):
        call()


def test_sound_data_gets_no_warning():
    for seed in range(8):
        for n, p, df in (60, 10, 3), (150, 40, None), (1000, 5, None):
            sample = ct.datasets.scale_free(n, p, df=df, seed=seed)
            assert ct.infer(sample.X, covariates=np.arange(n)).n_nodes == p


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.infer(X, fdr=5), "fdr must be between 0 and 1"),
        (lambda: ct.infer(X, transform="log"), "unknown transform"),
        (lambda: ct.infer(FRAME.mask(X > 3)), 'NaN in .*missing="impute"'),
        (lambda: ct.infer(covariance=FRAME.cov()), "needs n_samples"),
        (lambda: ct.infer(covariance=FRAME.cov(), n_samples=9, transform="clr"), "the rows as X"),
        (lambda: ct.infer(covariance=2 * np.eye(3) - 0.9, n_samples=9, transform=None), "semidef"),
        (lambda: ct.infer(FRAME, covariates=["age"]), "'age', which is not a column"),
        (lambda: ct.infer(X, covariates=np.ones(7)), "X has 300 rows"),
        (lambda: ct.infer(X, covariates={"age": [1, None] * 150}), "'age' is missing.* row 1"),
        (lambda: ct.infer(X, covariates=list(map(str, range(300)))), "300 categories"),
        (lambda: ct.infer(X[:9], covariates=X[9:18]), "degrees of freedom"),
        (lambda: ct.infer(X, free=[(0, 1)], forbid=[(1, 0)]), "both free and forbid"),
        (lambda: ct.infer(FRAME).test("a", "zz"), "no variable 'zz'"),
        (lambda: ct.infer(X).test(0, 12), "from 0 to 11"),
        (lambda: ct.infer(FRAME).test("a", 0), "the same variable"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
