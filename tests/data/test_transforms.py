"""transform= on fit and its relatives, against scipy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from reference import correlated, dense
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import concord_torch as ct
from concord_torch._data.transforms.learned import learn
from concord_torch.sklearn import Concord

X = correlated(80, 7).numpy()
COUNTS = np.random.default_rng(0).poisson(np.exp(X / 3))
HEAVY = ct.datasets.ar2(300, 40, df=3)


def normal_scores(data):
    ranks = stats.rankdata(data, axis=0, nan_policy="omit")
    return stats.norm.ppf(ranks / (np.isfinite(data).sum(0) + 1))


def log_ratios(counts):
    logs = np.log([np.where(row > 0, row, row[row > 0].min() / 2) for row in counts])
    return logs - logs.mean(1, keepdims=True)


@pytest.mark.parametrize(
    ("transform", "data", "by_hand"),
    [("rank", X, normal_scores), ("rank", COUNTS, normal_scores), ("clr", COUNTS, log_ratios)],
)
def test_every_entry_point_fits_the_transformed_rows(transform, data, by_hand):
    expected, graph = ct.fit(by_hand(data), 0.1), ct.fit(data, 0.1, transform=transform)
    np.testing.assert_allclose(dense(graph.precision), dense(expected.precision), atol=1e-4)
    assert graph.transform == transform and graph.units != expected.units
    for other in (
        ct.path(data, [0.3, 0.1], transform=transform)[1],
        ct.fit(np.stack([data, data]), 0.1, transform=transform)[1],
        ct.fit_joint([data[:50], data], 0.1, 0, transform=transform)[1],
        Concord(0.1, transform=transform).fit(data).graph_,
    ):
        assert other.objective == pytest.approx(expected.objective) and other.transform == transform


def test_shares_and_counts_have_the_same_log_ratios():
    shares = COUNTS / COUNTS.sum(1, keepdims=True)
    one, other = (ct.fit(data, 0.1, transform="clr") for data in (COUNTS, shares))
    assert one.objective == pytest.approx(other.objective)


@pytest.mark.parametrize("transform", ["rank", "robust"])
def test_only_the_ranks_matter(transform):
    data = HEAVY.X[:100]
    generator = torch.Generator().manual_seed(0)
    rows, columns = (torch.randperm(size, generator=generator) for size in data.shape)
    one, other = (ct.fit(x, 0.2, transform=transform) for x in (data, data[rows][:, columns] ** 3))
    np.testing.assert_allclose(dense(one.omega)[columns][:, columns], dense(other.omega), atol=1e-3)
    one, other = (
        ct.stability(x, 0.2, n_subsamples=2, transform=transform) for x in (data, data**3)
    )
    assert one.edges(0) == other.edges(0)


@pytest.mark.parametrize(("n", "p"), [(2000, 10), (200, 400)])
def test_robust_tells_tails_from_correlation(n, p):
    rng = np.random.default_rng(0)
    gaussian = rng.normal(size=(n, p)) + 2 * rng.normal(size=(n, 1))
    heavy = gaussian / np.sqrt(rng.chisquare(4, (n, 1)) / 4)
    assert learn("robust", torch.tensor(gaussian), None).scores.nu > 20
    learned = learn("robust", torch.tensor(heavy), None)
    assert learned.scores.nu == pytest.approx(4, abs=1.3)
    assert np.corrcoef(learned.rows[:, 0], gaussian[:, 0])[0, 1] > 0.96


def test_robust_finds_the_edges_under_heavy_tails():
    heavy, light = (ct.datasets.scale_free(300, 100, df=df) for df in (3, None))
    assert heavy.f1(ct.fit(heavy.X)) + 0.1 < light.f1(ct.fit(light.X))
    assert heavy.f1(ct.fit(heavy.X, transform="robust")) + 0.04 > light.f1(ct.fit(light.X))


def test_gaps_take_no_part_in_the_ranks():
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    rows = learn("rank", torch.tensor(holed), None).rows
    np.testing.assert_allclose(rows, normal_scores(holed), atol=0.1)
    assert ct.fit(holed, 0.1, transform="robust", missing="impute").n_edges > 3


def test_held_out_rows_are_graded_by_the_training_rows():
    risks = []
    for train, test in KFold(2).split(X):
        held_out = stats.norm.ppf(((X[test][:, None] > X[train]).sum(1) + 0.5) / 41)
        scores = normal_scores(X[train])
        omega = dense(ct.fit(scores, 0.2).omega)
        risks.append(np.mean((held_out / scores.std(0) @ omega / np.diag(omega)) ** 2))
    path = ct.path(X, [0.2], transform="rank")
    assert path.scores("cv", folds=KFold(2)) == pytest.approx([np.mean(risks)], rel=1e-4)


@pytest.mark.parametrize("transform", ["rank", "robust", "clr"])
def test_the_estimator_applies_the_training_transform(transform):
    data = pd.DataFrame(HEAVY.X[:, :8].div(5).exp().numpy()).add_prefix("x")
    model = pickle.loads(pickle.dumps(Concord(0.2, transform=transform).fit(data)))
    rows = learn(transform, torch.tensor(data.to_numpy()), None).rows.numpy()
    centred = rows[:3] - rows.mean(0)
    np.testing.assert_allclose(
        model.mahalanobis(data[:3]), (centred @ model.precision_ * centred).sum(1)
    )
    density = stats.multivariate_normal(rows.mean(0), model.covariance_).logpdf(rows[:2])
    assert model.score(data[:2]) == pytest.approx(density.mean())
    np.testing.assert_allclose(np.diag(model.covariance_), rows.var(0), rtol=0.011)
    assert np.isfinite(model.mahalanobis(data * 1e9)).all()


def test_the_estimator_is_not_taken_for_a_transformer():
    model = clone(Concord(0.2).set_params(transform="rank"))
    assert repr(model) == "Concord(lam=0.2, transform='rank')"
    assert not hasattr(make_pipeline(StandardScaler(), model), "transform")
    search = GridSearchCV(model, {"transform": ["rank", "robust"]}, cv=2, error_score="raise")
    assert search.fit(X).best_estimator_.graph_.transform in ("rank", "robust")


def test_gradients_pass_through_log_ratios():
    shares = torch.tensor(np.exp(X[:30, :4] / 3), requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: ct.fit(x, 0.2, transform="clr", tol=1e-11).edge_weight.sum(),
        shares,
        fast_mode=True,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.fit(X, transform="ranks"), "unknown transform"),
        (lambda: ct.fit(X, transform="clr"), "column . is negative in row 0"),
        (lambda: ct.fit(COUNTS * (np.arange(80) != 5)[:, None], transform="clr"), "drop row 5"),
        (lambda: ct.fit(np.where(X > 5, np.nan, X), transform="rank"), "has NaN in column"),
        (lambda: ct.fit(np.where(X > 5, np.inf, X), transform="rank"), "infinite value"),
        (lambda: ct.fit(covariance=np.eye(3), lam=0.1, transform="rank"), "needs all the rows"),
        (lambda: ct.fit(torch.tensor(X).requires_grad_(), transform="rank"), "detach the input"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")
def test_edges_that_rest_on_one_row_are_reported():
    data = ct.datasets.scale_free(200, 30).X
    ct.fit(data, 0.2)
    data[57, [3, 11, 20]] = torch.tensor([40.0, -40, 40], dtype=data.dtype)
    with pytest.warns(ct.ConcordWarning, match=r"3 of the 20 .* row 57 .*transform="):
        ct.fit(data, 0.2)
    ct.fit(data, 0.2, transform="robust")
    ct.nn.ConcordRegularizer(0.2)(data)
    ct.fit(data.requires_grad_(), 0.2)
