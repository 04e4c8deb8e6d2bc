"""Ranks, compiled and in plain torch, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats

from concord_torch._data.transforms import copula
from concord_torch._data.transforms.learned import learn
from concord_torch._data.transforms.ranks import Ranking
from concord_torch._kernels import ranking


def awkward_columns(n, dtype):
    generator = torch.Generator().manual_seed(n)
    noise = torch.randn(70, n, generator=generator, dtype=dtype)
    limits = torch.finfo(dtype)
    noise[0] = noise[0].round()  # with both -0 and +0
    noise[1] = 1 + noise[1] * 100 * limits.eps  # alike in their leading bits
    noise[2] = noise[2].relu()
    noise[3] = 7
    noise[4] *= limits.tiny
    noise[5] = noise[5].tanh() * limits.max / 100_000
    return noise


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [1, 2, 99, 700])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_the_kernel_ranks_as_scipy_does(n, dtype, is_transposed, monkeypatch):
    monkeypatch.setattr(ranking, "ENTRIES_PER_CALL", 50 * n)
    columns = awkward_columns(n, dtype)
    ordered, doubled_ranks = ranking.rank(columns.T.contiguous().T if is_transposed else columns)
    assert ordered.equal(columns.sort(dim=1).values)
    assert np.array_equal(doubled_ranks, 2 * stats.rankdata(columns, axis=1))


@pytest.mark.parametrize("n", [5, 300])
def test_plain_torch_agrees_where_values_are_missing(n, monkeypatch):
    columns = awkward_columns(n, torch.float64)
    columns[::2, ::3] = columns[9] = torch.nan
    compiled = Ranking.of(columns)
    monkeypatch.setattr(ranking, "can_rank", lambda _: False)
    assert all(one.equal(other) for one, other in zip(compiled, Ranking.of(columns)))
    assert compiled.n_missing() == columns.isnan().sum()


def heavy_tailed(n, p, nu):
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(n, p + nu, generator=generator, dtype=torch.float64)
    return noise[:, :p].cumsum(dim=1) / noise[:, p:].square().mean(dim=1, keepdim=True).sqrt()


@pytest.mark.parametrize("nu", [1, 4])
@pytest.mark.parametrize("has_copies", [False, True])
def test_a_large_table_gets_the_row_weights_of_the_exact_fit(nu, has_copies, monkeypatch):
    X = heavy_tailed(6000, 60, nu)
    if has_copies:
        X[:, 30:] = X[:, :1]
    exact = learn("robust", X, None)
    monkeypatch.setattr(copula, "FEWEST_FOR_FLOAT32", 1)
    quick = learn("robust", X, None)
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(10))  # it swaps a tie
    ratio = quick.row_scale / exact.row_scale
    assert 0 < ratio.std() / ratio.mean() < 0.01
    torch.testing.assert_close(quick.scores.of(X), quick.rows, rtol=2e-3, atol=1e-6)
    shuffled = learn("robust", X[order], None).row_scale
    torch.testing.assert_close(shuffled, quick.row_scale[order], rtol=5e-3, atol=0)
