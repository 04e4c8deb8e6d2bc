import numpy as np
import pytest
import torch
from reference import dense

import concord_torch as ct

MAKERS = pytest.mark.parametrize(
    "make", [ct.datasets.ar2, ct.datasets.scale_free, ct.datasets.random_sparse]
)


@MAKERS
@pytest.mark.parametrize(("df", "inflation"), [(None, 1), (10, 1.25)])
def test_samples_have_the_stated_precision(make, df, inflation):
    sample = make(100_000, 12, df=df)
    found = np.linalg.inv(np.cov(sample.X.numpy().T) / inflation)
    np.testing.assert_allclose(found, dense(sample.precision), atol=0.03)
    standardised = (sample.X / sample.X.std(0)).numpy()
    assert np.mean(standardised**4) == pytest.approx(3 if df is None else 4, abs=0.1)


@MAKERS
def test_seeds(make):
    first, again, other = (make(5, 7, seed=seed).X for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


@MAKERS
@pytest.mark.parametrize("p", [1, 2, pytest.param(200_000, marks=pytest.mark.slow)])
def test_sizes(make, p):
    sample = make(2, p, dtype=torch.float32)
    assert sample.X.shape == (2, p) and sample.X.dtype == torch.float32
    assert sample.edge_index.shape == (2, 2 * sample.n_edges)


def test_structure():
    assert dense(ct.datasets.ar2(2, 5).precision)[2].tolist() == [0.4, 0.45, 1, 0.45, 0.4]
    assert ct.datasets.random_sparse(2, 100, degree=5).n_edges == 250
    tree = ct.datasets.scale_free(2, 1000)
    assert tree.n_edges == 999 and tree.edge_index[0].bincount().max() > 25


def test_f1():
    sample = ct.datasets.ar2(100, 4)
    assert sample.f1(ct.fit(sample.X, 0)) == 2 * 5 / (5 + 6)
