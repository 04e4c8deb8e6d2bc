"""soft_impute, and fit with missing values."""

import cvxpy
import numpy as np
import pytest
import scipy.sparse
import torch
from reference import correlated, dense

import concord_torch as ct

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(24, 2)) @ RNG.normal(size=(2, 16))
SEEN = RNG.random(TRUTH.shape) < 0.65
NOISY = np.where(SEEN, TRUTH + 0.1 * RNG.normal(size=TRUTH.shape), np.nan)
SPARSE = scipy.sparse.coo_array((NOISY[SEEN], SEEN.nonzero()), shape=SEEN.shape)


@pytest.mark.parametrize("X", [NOISY, SPARSE], ids=["dense", "sparse"])
def test_a_path_matches_cvxpy(X):
    lams = [0.2, 3.0, 1e3]
    for lam, found in zip(lams, ct.soft_impute(X, lams, tol=1e-8), strict=True):
        Z = cvxpy.Variable(SEEN.shape)
        total = cvxpy.sum_squares(Z[SEEN] - NOISY[SEEN]) / 2 + lam * cvxpy.normNuc(Z)
        assert found.objective == pytest.approx(
            cvxpy.Problem(cvxpy.Minimize(total)).solve("CLARABEL")
        )
        np.testing.assert_allclose(found.to_dense(), Z.value, atol=2e-3)
        np.testing.assert_allclose(
            found.predict([0, 5], [3, 1]), Z.value[[0, 5], [3, 1]], atol=2e-3
        )


def test_the_default_path_starts_at_rank_zero():
    path = ct.soft_impute(NOISY.astype("float32"))
    assert path[0].singular_values.sum() < 1e-3 < path[1].rank
    assert path[0].lam == pytest.approx(np.linalg.norm(np.nan_to_num(NOISY), 2), rel=1e-5)


@pytest.mark.parametrize("X", [NOISY, SPARSE], ids=["dense", "sparse"])
def test_unshrinking_is_least_squares(X):
    soft, unshrunk = ct.soft_impute(X, 3.0), ct.soft_impute(X, 3.0, unshrink=True)
    terms = np.einsum("ik,jk->ijk", soft.u, soft.v)[SEEN]
    np.testing.assert_allclose(
        unshrunk.singular_values, np.linalg.lstsq(terms, NOISY[SEEN], rcond=None)[0]
    )


def test_hard_impute_recovers_a_low_rank_matrix_exactly():
    found = ct.soft_impute(np.where(SEEN, TRUTH, np.nan), 3.0, hard=True, tol=1e-10)
    assert found.rank == 2
    np.testing.assert_allclose(found.to_dense(), TRUTH, atol=1e-6)


@pytest.mark.slow
def test_a_huge_sparse_matrix_is_never_made_dense():
    spread = scipy.sparse.coo_array(
        (SPARSE.data, (SPARSE.row * 8000, SPARSE.col * 9000)), (200_000,) * 2
    )
    found = ct.soft_impute(spread, 8.0, tol=1e-3)
    assert found.objective == pytest.approx(ct.soft_impute(NOISY, 8.0).objective, rel=1e-4)
    with pytest.raises(MemoryError, match="Use predict"):
        found.to_dense()


def test_limits_and_errors():
    with pytest.warns(ct.ConvergenceWarning, match="max_iter"):
        assert not ct.soft_impute(NOISY, 0.1, max_iter=3).converged
    assert ct.soft_impute(NOISY, 1.0, max_rank=1).rank == 1
    with pytest.raises(ValueError, match="not finite"):
        ct.soft_impute([[1, np.inf]], 1)
    with pytest.raises(ValueError, match="indices"):
        ct.soft_impute(NOISY, 1).predict([24], [0])


def with_missing(X, share):
    return X.masked_fill(
        torch.rand(X.shape, generator=torch.Generator().manual_seed(1)) < share, torch.nan
    )


def test_imputing_comes_closer_than_filling_with_means():
    X = correlated(300, 3) @ correlated(3, 20, seed=1) + 2 * correlated(300, 20, seed=2)
    incomplete, complete = with_missing(X, 0.15), dense(ct.fit(X, 0.1).partial_correlation)
    imputed = ct.fit(incomplete, 0.1, missing="impute")
    with_means = ct.fit(torch.where(incomplete.isnan(), incomplete.nanmean(0), incomplete), 0.1)
    errors = [
        np.linalg.norm(dense(g.partial_correlation) - complete) for g in (imputed, with_means)
    ]
    assert errors[0] < 0.7 * errors[1]
    assert incomplete.isnan().any()


def test_imputing_independent_columns_invents_no_edges():
    X = torch.randn(400, 30, generator=torch.Generator().manual_seed(0))
    assert (
        ct.fit(with_missing(X, 0.3), 0.2, missing="impute").n_edges == ct.fit(X, 0.2).n_edges == 0
    )


def test_imputing_with_the_rest_of_fit():
    X = with_missing(correlated(80, 8), 0.1)
    assert ct.fit(X, "cv", missing="impute").n_edges > 0
    ct.fit(X.requires_grad_()[None], 0.1, missing="impute")[0].edge_weight.sum().backward()
    assert torch.equal(X.grad == 0, X.isnan())
    constant = with_missing(correlated(80, 8).index_fill(1, torch.tensor([2]), 0.1), 0.1)
    with pytest.warns(ct.ConcordWarning, match="constant column 2"):
        ct.fit(constant, 0.1, missing="impute")
    with pytest.raises(ValueError, match="only NaN in column 2"):
        ct.fit(constant.index_fill(1, torch.tensor([2]), torch.nan), 0.1, missing="impute")
