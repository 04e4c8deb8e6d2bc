"""Sparse tables, AnnData's raw, ordered categoricals and lists of tensors, in memory."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import scipy.sparse
import torch
from reference import correlated

import concord_torch as ct
from concord_torch._base.runtime import memory
from concord_torch._data.validation import sparse_rows
from concord_torch._data.validation.sources import read_source
from concord_torch._data.validation.stream import Stream

X = correlated(300, 5)
ROWS = X.relu().numpy()


def assert_same(one, other):
    assert one.n_edges > 0
    pd.testing.assert_frame_equal(one.to_pandas(), other.to_pandas(), atol=1e-5)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(sparse_rows, "piece_height", lambda p: 40)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    "convert",
    [scipy.sparse.csr_array, scipy.sparse.csc_matrix, lambda a: torch.from_numpy(a).to_sparse()],
)
def test_sparse_rows_stream_where_a_dense_copy_would_not_fit(convert, monkeypatch):
    expected, sparse = ct.fit(ROWS, 0.1), convert(ROWS)
    assert isinstance(read_source(sparse, None, None, needs_rows=False), Stream)
    assert_same(ct.fit(sparse, "cv", transform="rank"), ct.fit(ROWS, "cv", transform="rank"))
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available", lambda device: ROWS.nbytes - 1)
    pieces = read_source(sparse, None, None).pieces()
    np.testing.assert_array_equal(torch.cat(list(pieces)), ROWS)
    with pytest.raises(MemoryError, match="a dense copy of a sparse 300 x 5 matrix needs"):
        ct.infer(sparse)
    assert_same(ct.fit(sparse, 0.1), expected)


@pytest.mark.parametrize("index", [-1, 5, 10**9])
def test_a_sparse_index_out_of_range_is_refused(index):
    sparse = scipy.sparse.csr_array(ROWS)
    sparse.indices[7] = index
    with pytest.raises(ValueError, match="index out of range"):
        ct.fit(sparse, 0.1)


def test_the_raw_of_anndata():
    import anndata

    frame = pd.DataFrame(ROWS, columns=list("abcde")).rename(index=str)
    data = anndata.AnnData(frame)
    data.X = scipy.sparse.csr_matrix(ROWS)
    data.raw = data
    raw, batch = data[:, :2].raw, np.arange(300) % 3
    assert_same(ct.fit(raw, 0.1), ct.fit(frame, 0.1))
    assert_same(ct.infer(raw, covariates=batch), ct.infer(frame, covariates=batch))


@pytest.mark.parametrize("library", ["pandas", "arrow", "polars"])
def test_ordered_categoricals_are_numbers(library):
    levels = ["never", "rarely", "often", "always"]
    numbers = pd.DataFrame(np.digitize(X, [-1, 0, 1]), columns=list("abcde"))
    words = numbers.assign(b=pd.Categorical.from_codes(numbers.b, levels, ordered=True))
    if library == "arrow":
        words = pyarrow.Table.from_pandas(words)
    if library == "polars":
        words = polars.from_pandas(words.astype({"b": str})).cast({"b": polars.Enum(levels)})
    assert_same(ct.fit(words, 0.1), ct.fit(numbers, 0.1))
    unordered = numbers.assign(b=pd.Categorical.from_codes(numbers.b, levels))
    for frame in unordered, pyarrow.Table.from_pandas(unordered), polars.from_pandas(unordered):
        with pytest.raises(TypeError, match="non-numeric values in column 'b'"):
            ct.fit(frame, 0.1)


def test_a_list_of_batches_keeps_its_gradient():
    whole, parts = X.clone().requires_grad_(), [x.clone().requires_grad_() for x in X.split(200)]
    for data in whole, parts:
        ct.fit(data, 0.1).edge_weight.square().sum().backward()
    assert whole.grad.abs().max() > 0
    torch.testing.assert_close(torch.cat([part.grad for part in parts]), whole.grad)
    with pytest.warns(ct.ConcordWarning, match="no gradient"):
        ct.fit(iter(parts), 0.1)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
@pytest.mark.parametrize(
    "layout", [torch.strided, pytest.param(torch.jagged, marks=pytest.mark.slow)]
)
def test_a_nested_tensor_is_refused_with_advice(layout):
    nested = torch.nested.nested_tensor(list(X.split(200)), layout=layout)
    for call in ct.infer, lambda data: ct.fit(data, 0.1), lambda data: ct.fit(iter([data]), 0.1):
        with pytest.raises(TypeError, match=r"nested tensor.*torch.cat\(tensor.unbind\(\)\)"):
            call(nested)
    assert_same(ct.fit(torch.cat(nested.unbind()), 0.1), ct.fit(X, 0.1))
