"""Frames of other libraries, and matrices that are matched to them by name."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import scipy.sparse

import concord_torch as ct

FRAME = pd.DataFrame(ct.datasets.ar2(200, 5).X.numpy(), columns=list("abcde"))
SHUFFLED = list("daebc")
KINDS = {
    "arrow": pyarrow.Table.from_pandas,
    "arrow batch": pyarrow.RecordBatch.from_pandas,
    "polars": polars.from_pandas,
    "lazy": lambda frame: polars.from_pandas(frame).lazy(),
}


def assert_same(one, other):
    assert one.n_edges > 0
    pd.testing.assert_frame_equal(one.to_pandas(), other.to_pandas(), atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_other_frames(kind):
    make, sited = KINDS[kind], FRAME.assign(site=["x", "y"] * 100)
    assert_same(ct.fit(make(FRAME), 0.1), ct.fit(FRAME, 0.1))
    assert_same(ct.infer(make(sited), covariates="site"), ct.infer(sited, covariates="site"))
    assert ct.sklearn.Concord(0.1).fit(make(FRAME)).graph_.names == list(FRAME)
    with pytest.raises(TypeError, match="non-numeric values in column 'site'"):
        ct.fit(make(sited), 0.1)
    with pytest.raises(ValueError, match="NaN in column 'f'"):
        ct.fit(make(FRAME.assign(f=pd.array([1, None] * 100))), 0.1)


@pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix])
def test_anndata(layout, tmp_path):
    import anndata

    batch = pd.Categorical([1, 2, 3, 4] * 50)
    obs = pd.DataFrame({"batch": batch}, index=[f"cell{k}" for k in range(200)])
    data = anndata.AnnData(layout(FRAME.to_numpy()), obs, pd.DataFrame(index=list(FRAME)))
    data.write_h5ad(path := tmp_path / "cells.h5ad")
    for source in data, anndata.read_h5ad(path, backed="r"), ct.read_table(path):
        assert_same(ct.fit(source, 0.1), ct.fit(FRAME, 0.1))
        assert_same(ct.infer(source, covariates="batch"), ct.infer(FRAME, covariates=batch))


def test_labelled_matrices_are_matched_by_name():
    lam = pd.DataFrame(0.1, list(FRAME), list(FRAME))
    lam.loc["a", "b"] = lam.loc["b", "a"] = np.inf
    expected = ct.fit(FRAME, lam.to_numpy())
    for moved in lam.loc[SHUFFLED, SHUFFLED], lam.loc[SHUFFLED], lam[SHUFFLED]:
        assert_same(ct.fit(FRAME, moved), expected)
        assert_same(ct.fit(FRAME, 0.1, forbid=moved > 1), expected)
        assert_same(
            ct.fit_joint([FRAME, FRAME], moved, 0, tol=1e-8)[0], ct.fit(FRAME, lam, tol=1e-8)
        )
        assert ct.infer(FRAME, forbid=moved > 1).to_scipy()[0, 1] == 0
    assert_same(ct.fit(FRAME, pd.DataFrame(lam.to_numpy())), expected)
    assert_same(ct.fit(FRAME.to_numpy(), lam), ct.fit(FRAME.to_numpy(), lam.to_numpy()))
    assert_same(ct.fit(covariance=FRAME.cov().loc[SHUFFLED], lam=lam), expected)
    assert ct.fit(FRAME, 0.1, init=ct.fit(FRAME[SHUFFLED], 0.1, tol=1e-9)).n_iter <= 1
    with pytest.raises(ValueError, match="lam has no 'c', and has 'z'"):
        ct.fit(FRAME, lam.rename(index={"c": "z"}, columns={"c": "z"}))


def test_masks_are_never_dropped():
    masked = np.ma.masked_greater(FRAME.to_numpy(), 3)
    model = ct.sklearn.Concord(0.1)
    for call in model.fit, model.fit(masked.data).score, model.mahalanobis:
        with pytest.raises(ValueError, match="masked cells"):
            call(masked)
    with pytest.raises(ValueError, match="NaN"):
        ct.fit(list(masked), 0.1)
