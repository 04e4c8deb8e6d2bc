import functools
import itertools

import cvxpy
import numpy as np
import pytest
import reference
from reference import correlated, dense

import concord_torch as ct

XS = [correlated(n, 6, seed) for seed, n in enumerate((40, 25, 5))]


@functools.cache
def by_cvxpy(count, standardize):
    omegas = [cvxpy.Variable((6, 6), symmetric=True) for _ in range(count)]
    total = sum(
        reference.concord_loss(omega, reference.covariance(X, standardize))
        + 0.1 * cvxpy.sum(cvxpy.abs(cvxpy.multiply(1 - np.eye(6), omega)))
        + 0.1 / 2 * cvxpy.sum_squares(omega)
        for omega, X in zip(omegas, XS)
    )
    total += 0.08 * sum(cvxpy.sum(cvxpy.abs(a - b)) for a, b in itertools.combinations(omegas, 2))
    minimum = cvxpy.Problem(cvxpy.Minimize(total)).solve(solver="CLARABEL")
    return [omega.value for omega in omegas], minimum


@pytest.mark.parametrize("count", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("standardize", [True, False])
def test_matches_cvxpy(count, standardize, form, backend):
    omegas, minimum = by_cvxpy(count, standardize)
    joint = ct.fit_joint(XS[:count], 0.1, 0.08, ridge=0.1, standardize=standardize, tol=1e-8)
    assert joint.objective == pytest.approx(minimum, abs=1e-6)
    np.testing.assert_allclose([dense(graph.omega) for graph in joint], omegas, atol=5e-4)
    differing = np.argwhere(np.triu(np.abs(omegas[0] - omegas[1]) > 1e-5, 1)).tolist()
    assert sorted([i, j] for i, j, _, _ in joint.differences()) == differing


def test_no_fusion_gives_the_separate_fits():
    Xs = [correlated(n, 70, seed) for seed, n in enumerate((100, 20))]
    for X, graph in zip(Xs, ct.fit_joint(Xs, 0.2, 0), strict=True):
        assert reference.kkt(graph, X, 0.2) <= 1.01e-5
        assert graph.n_samples == len(X)


@pytest.mark.parametrize("fuse", [10, 1e12])
def test_strong_fusion_gives_the_graph_of_the_mean_correlation(fuse):
    joint = ct.fit_joint(XS, 0.1, fuse, tol=1e-9)
    pooled = ct.fit(covariance=sum(map(reference.covariance, XS)) / 3, lam=0.1, tol=1e-9)
    assert joint.differences(0, 2) == []
    np.testing.assert_allclose(dense(joint[1].omega), dense(pooled.omega), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Xs": XS[0]}, "two or more tables"),
        ({"Xs": [XS[0], XS[1][:, :5]]}, r"Xs\[1\] does not have the columns"),
        ({"Xs": [XS[0], XS[1].float()]}, "precision"),
        ({"fuse": -1}, "fuse must not be negative"),
        ({"loss": "gaussian"}, "loss='gaussian' is not supported with fit_joint"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        ct.fit_joint(**{"Xs": XS, "lam": 0.1, "fuse": 0.1, **arguments})
