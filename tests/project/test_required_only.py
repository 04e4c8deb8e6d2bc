"""A short tour that needs only the required packages. CI also runs it on their oldest releases."""

import pickle

import numpy as np
import pytest
import torch

import concord_torch as ct
from concord_torch._kernels.compiled import cpu

X = ct.datasets.ar2(300, 12).X


def test_the_kernels_are_compiled():
    assert cpu.library()


def test_components():
    graph = ct.fit(torch.cat([X[:150, :3], X[150:, :4], X[::2, 11:]], dim=1), 0.3)
    assert graph.components.tolist() == [0, 0, 0, 1, 1, 1, 1, 2]


@pytest.mark.parametrize("loss", ["concord", "gaussian"])
def test_two_columns_have_their_correlation(loss):
    graph = ct.fit(X[:, :2], 0, loss=loss, tol=1e-9)
    assert graph.to_scipy()[[0], [1]] == pytest.approx(np.corrcoef(X[:, :2].T)[0, 1])


@pytest.mark.parametrize("solver", ["pcd", "fista", "newton"])
def test_the_solvers_agree(solver):
    wide = ct.datasets.ar2(30, 200).X
    assert ct.fit(wide, 0.5, solver=solver).objective == pytest.approx(ct.fit(wide, 0.5).objective)


def test_choosing_and_storing(tmp_path):
    graph = ct.fit(X)
    graph.save(tmp_path / "graph.npz")
    for copy in (ct.load(tmp_path / "graph.npz"), pickle.loads(pickle.dumps(graph))):
        assert copy.strongest_edges(None) == graph.strongest_edges(None) != []
    assert torch.linalg.eigvalsh(ct.refit(graph, X).to_dense()).min() > 0


@pytest.mark.parametrize("n", [100, 300])
def test_infer(n):
    result = ct.infer(X[:n], fdr=0.01, covariates=["x", "y"] * (n // 2))
    assert 15 < result.n_edges < 24 and result.test(0, 1).interval[1] < 0


def test_the_regulariser_descends():
    z, regularizer = X.clone().requires_grad_(), ct.nn.ConcordRegularizer(0.15)
    (before := regularizer(z)).backward()
    assert regularizer(X - z.grad) < before
