"""Columns may come in any layout."""

import pytest
import torch

from concord_torch._kernels import gram


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("view", [lambda X: X.T, lambda X: X[:, 3:], lambda X: X[::2, ::3]])
def test_the_kernel_reads_strided_columns(view, dtype, monkeypatch):
    monkeypatch.setattr(gram, "WORK_PER_CALL", 1)
    columns = view(
        torch.randn(601, 530, generator=torch.Generator().manual_seed(0), dtype=dtype) / 25
    )
    p = columns.shape[1]
    found = gram.compiled_gram(columns, torch.full((p, p), torch.nan, dtype=dtype))
    torch.testing.assert_close(found, columns.T @ columns)
