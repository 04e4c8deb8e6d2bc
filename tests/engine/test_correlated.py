"""Strongly correlated columns, which the default solver sweeps in a random order."""

import numpy as np
import pytest
import reference
import torch

import concord_torch as ct
from concord_torch._kernels.native import NativeBackend

RNG = np.random.default_rng(0)
WALKS = RNG.normal(size=(300, 150)).cumsum(axis=0)
LOW_RANK = RNG.normal(size=(400, 5)) @ RNG.normal(size=(5, 140)) + 0.1 * RNG.normal(size=(400, 140))
BOTH = pytest.mark.parametrize("X", [WALKS, LOW_RANK], ids=["walks", "low rank"])


@BOTH
def test_it_finds_the_optimum_of_the_fixed_order_in_far_fewer_sweeps(X):
    shuffled, fixed = ct.fit(X, 0.03), ct.fit(X, 0.03, solver="cd")
    assert shuffled.objective == pytest.approx(fixed.objective, rel=1e-6)
    assert shuffled.n_iter < fixed.n_iter / 1.5


@BOTH
@pytest.mark.parametrize("block_bytes", [0, 1 << 28])
def test_blocks_in_float32_do_not_limit_a_fit_in_float64(X, block_bytes, form, use_backend):
    use_backend(NativeBackend(block_bytes))
    assert reference.kkt(ct.fit(X, 0.1, tol=1e-10), X, 0.1) <= 1.1e-10


def test_results_repeat_exactly_on_any_number_of_threads(threads):
    S, results = reference.covariance(WALKS), []
    for count in (1, 2, 3, 2):
        threads(count)
        torch.manual_seed(count)
        results.append(ct.fit(covariance=S, lam=0.03).edge_weight)
    assert all(torch.equal(results[0], other) for other in results)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scales_beyond_float32(scale):
    X = LOW_RANK * scale
    graph = ct.fit(X, 0.5 * scale, standardize=False, tol=1e-6 * max(scale, 1))
    plain = ct.fit(LOW_RANK, 0.5, standardize=False, tol=1e-6)
    assert graph.objective - 140 * np.log(scale) == pytest.approx(plain.objective, rel=1e-6)


def test_a_warm_start_takes_no_more_sweeps_than_a_cold_one():
    warm = ct.fit(WALKS, 0.05, init=ct.fit(WALKS, 0.055))
    assert warm.n_iter <= ct.fit(WALKS, 0.05).n_iter
