import numpy as np
import pytest
import torch
from reference import correlated

import concord_torch as ct
from concord_torch.nn import RunningCovariance

X = correlated(300, 5)


def fed(batches, **options):
    running = RunningCovariance(**options)
    for batch in batches:
        running.update(batch)
    return running


def test_cumulative():
    running = fed(X.split([1, 0, 120, 1, 178]))
    assert running.n_samples == 300
    np.testing.assert_allclose(running.mean, X.mean(0))
    np.testing.assert_allclose(running.covariance, np.cov(X.numpy().T, bias=True))


def test_exponential():
    weights = np.repeat([0.49, 0.7, 1], 100)
    expected = np.cov(X.numpy().T, aweights=weights, bias=True)
    np.testing.assert_allclose(fed(X.split(100), decay=0.7).covariance, expected)


def test_float32_with_a_large_mean_over_many_batches():
    shifted = (X + 1e5).float()
    running = fed(shifted.repeat(5, 1).split(3))
    np.testing.assert_allclose(
        running.covariance, np.cov(shifted.double().numpy().T, bias=True), atol=1e-5
    )
    assert sum(tensor.numel() for tensor in running.state_dict().values()) == 1 + 5 + 25


def test_merge():
    running = fed([])
    for other in (fed([X[:100]]), fed([]), fed([X[100:]])):
        running.merge(other)
    torch.testing.assert_close(running.covariance, fed([X]).covariance)
    with pytest.raises(ValueError, match="cannot merge 2 features into 5"):
        running.merge(fed([X[:, :2]]))


def test_a_non_finite_batch_is_left_out():
    with pytest.warns(ct.ConcordWarning, match="non-finite"):
        assert fed([X, X.log()]).n_samples == 300


def test_as_a_layer_it_updates_only_in_training():
    running = RunningCovariance()
    assert running.eval()(X) is X
    with pytest.raises(ValueError, match="no rows"):
        _ = running.covariance
    running.train()(X)
    assert running.n_samples == 300
