"""Awkward input fits correctly, and bad input gets an error that names its cause."""

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse
import torch
from reference import correlated, dense

import concord_torch as ct
from concord_torch._base.runtime import memory

X = correlated(60, 8)
FRAME = pd.DataFrame(X.numpy(), columns=list("abcdefgh"))


def assert_same_graph(graph, data, atol):
    expected = ct.fit(np.asarray(data).astype(np.float64), 0.1, tol=1e-9)
    np.testing.assert_allclose(dense(graph.omega), dense(expected.omega), atol=atol)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a,
        np.asfortranarray,
        lambda a: a.tolist(),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: a[::-1],
        lambda a: np.broadcast_to(a, a.shape),
        scipy.sparse.csr_array,
        lambda a: torch.from_numpy(a).to_sparse(),
        lambda a: torch.from_numpy(np.repeat(a, 2, axis=1))[:, ::2],
        lambda a: pd.DataFrame(a).astype("Float64"),
    ],
)
def test_containers(convert, form):
    array = X.numpy().copy()
    assert_same_graph(ct.fit(convert(array), 0.1, tol=1e-9), X, 1e-7)
    np.testing.assert_array_equal(array, X.numpy())


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint16", "int64", "bool"])
def test_integers(dtype, form):
    data = (X.numpy() > 0 if dtype == "bool" else (X.numpy() - X.numpy().min()) * 3).astype(dtype)
    graph = ct.fit(data, 0.1, tol=1e-9)
    assert graph.omega.dtype == torch.float64
    assert_same_graph(graph, data, 1e-7)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_narrow_floats_are_computed_in_float32(dtype, form):
    graph = ct.fit(X.to(dtype), 0.1)
    assert graph.omega.dtype == graph.precision.dtype == torch.float32
    assert_same_graph(graph, X.to(dtype).double().numpy(), 5e-3)


@pytest.mark.parametrize(
    ("dtype", "power"),
    [(torch.float64, 12), (torch.float64, 150), (torch.float32, 12), (torch.float32, 30)],
)
def test_extreme_scales(dtype, power, form):
    scale = torch.tensor([10.0**power, 10.0**-power] * 4, dtype=torch.float64)
    graph = ct.fit((X * scale).to(dtype), 0.1)
    assert_same_graph(graph, X.numpy(), 5e-3)
    assert graph.precision.values().isfinite().all()


def test_float32_with_a_large_mean(form):
    shifted = (X + 1e4).float()
    assert reference.kkt(ct.fit(shifted, 0.1), shifted, 0.1) < 1.1e-4


def test_tiny_unstandardised_data_does_not_pass_for_converged():
    tiny, plain = (ct.fit(X * s, 0.1 * s, standardize=False) for s in (1e-9, 1))
    np.testing.assert_allclose(dense(tiny.omega) * 1e-9, dense(plain.omega), atol=1e-3)


@pytest.mark.parametrize("solver", ["cd", "pcd", "ista", "fista", "newton"])
@pytest.mark.parametrize("value", [0.0, 0.1, 1e9 / 3])
def test_a_constant_column_is_isolated_with_one_warning(solver, value, form):
    frame = FRAME.assign(dead=value)
    with pytest.warns(ct.ConcordWarning, match="constant column 'dead'") as caught:
        graph = ct.fit(frame, 0.1, solver=solver, tol=1e-9)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert graph.degree[-1] == 0
    assert all(m.values().isfinite().all() for m in (graph.omega, graph.precision))
    np.testing.assert_allclose(dense(graph.omega)[:8, :8], dense(ct.fit(X, 0.1).omega), atol=1e-3)


def test_all_columns_constant():
    with pytest.warns(ct.ConcordWarning, match="constant columns 0, 1, 2"):
        assert ct.fit(torch.ones(5, 3)).n_edges == 0


@pytest.mark.parametrize(
    "data",
    [torch.cat([X, X[:, :3], -X[:, :1]], 1), X[:, :1].repeat(1, 40), correlated(3, 200), X[:2]],
    ids=["duplicates", "one column 40 times", "n far below p", "two rows"],
)
def test_singular_data(data, form):
    assert reference.kkt(ct.fit(data, 0.3), data, 0.3) <= 1e-5


@pytest.mark.parametrize("lam", [0.1, 0, None])
def test_one_variable(lam):
    graph = ct.fit(X[:, :1], lam)
    assert graph.n_edges == 0
    assert graph.edge_index.shape == (2, 0)
    assert dense(graph.precision)[0, 0] == pytest.approx(1 / X[:, 0].numpy().var())


def test_names_are_kept():
    assert ct.fit(FRAME, 0.1).names == ct.fit(covariance=FRAME.cov(), lam=0.1).names == list(FRAME)


def test_a_covariance_and_a_matrix_lam_are_not_modified():
    S, lam = torch.cov(X.T), torch.full((8, 8), 0.1, dtype=torch.float64)
    ct.fit(covariance=S, lam=lam, ridge=0.1, standardize=False)
    assert torch.equal(S, torch.cov(X.T)) and (lam == 0.1).all()


def with_cell(value):
    frame = FRAME.copy()
    frame.loc[4, "c"] = value
    return frame


ASYMMETRIC = np.triu(np.full((8, 8), 0.1))
INDEFINITE = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
TWINS = torch.cat([X, X[:, :1]], dim=1)
SUM = torch.cat([X, X[:, :1] + X[:, 1:2]], dim=1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"X": with_cell(np.nan)}, ValueError, "NaN in column 'c' .*row 4.*impute"),
        ({"X": with_cell(np.nan).astype("Float64")}, ValueError, "NaN in column 'c'"),
        ({"X": np.ma.masked_greater(X.numpy(), 4)}, ValueError, "NaN in column"),
        ({"X": with_cell(-np.inf).to_numpy()}, ValueError, "inf.* in column 2"),
        ({"X": FRAME.assign(city="Oslo")}, TypeError, "text.*column 'city'"),
        ({"X": FRAME.assign(day=pd.Timestamp(0))}, TypeError, "non-numeric.*column 'day'"),
        ({"X": [[1, "a"], [2, "b"]]}, TypeError, "text.*column 1"),
        ({"X": [[1, 2], [3]]}, ValueError, "differ in length"),
        ({"X": "data.csv"}, TypeError, "read_table"),
        ({"X": X.to(torch.complex64)}, TypeError, "complex"),
        ({"X": X[:1]}, ValueError, "at least 2 samples"),
        ({"X": X[:, :0]}, ValueError, "empty"),
        ({"X": X[0]}, ValueError, r"shape \(samples, variables\)"),
        ({}, TypeError, "either the data"),
        ({"X": X, "covariance": np.eye(8)}, TypeError, "only one"),
        ({"X": X, "n_samples": 60}, TypeError, "n_samples goes with covariance"),
        ({"X": X, "lam": -0.1}, ValueError, "lam must not be negative"),
        ({"X": X, "lam": np.nan}, ValueError, "lam must be a finite"),
        ({"X": X, "lam": "best"}, ValueError, "unknown lam='best'"),
        ({"X": X, "lam": [0.1, 0.2]}, ValueError, "use path"),
        ({"X": X, "lam": ASYMMETRIC}, ValueError, r"lam is not symmetric at \(0, 1\)"),
        ({"X": X, "lam": -np.ones((8, 8))}, ValueError, "lam is negative"),
        ({"X": X, "n_edges": 3}, TypeError, "either lam or n_edges"),
        ({"covariance": ASYMMETRIC}, ValueError, "not symmetric at columns 0, 1"),
        ({"covariance": np.diag([1, -1.0])}, ValueError, "negative variance at column 1"),
        ({"covariance": np.diag([np.nan, 1])}, ValueError, "NaN or inf at column 0"),
        ({"covariance": np.ones((2, 3))}, ValueError, r"shape \(p, p\)"),
        ({"covariance": np.eye(2), "lam": None}, ValueError, "needs n_samples"),
        ({"X": X, "solver": "lbfgs"}, ValueError, "unknown solver='lbfgs'.*'pcd'"),
        ({"X": X, "solver": "ista", "step": "big"}, ValueError, "unknown step"),
        ({"X": X, "step": "bb"}, ValueError, "step is not supported with solver='auto'"),
        ({"X": X, "alpha": 1}, TypeError, "alpha"),
        ({"X": X, "tol": 0}, ValueError, "tol must be above 0"),
        ({"X": X, "max_iter": 1.5}, TypeError, "max_iter must be an integer"),
        ({"X": X, "ridge": -1}, ValueError, "ridge must not be negative"),
        ({"X": X, "standardize": "no"}, TypeError, "True or False"),
        ({"X": X, "init": np.zeros((8, 8))}, ValueError, "positive diagonal"),
        ({"X": X, "init": np.eye(3)}, ValueError, r"init must have shape \(8, 8\)"),
        ({"X": X, "free": [(0, 8)]}, ValueError, "outside 0 to 7"),
        ({"X": FRAME, "forbid": [("a", "z")]}, ValueError, "'z', which is not a column"),
        ({"X": X, "free": [(0, 1)], "forbid": [(1, 0)]}, ValueError, "both free and forbid"),
        ({"X": X, "group": "world"}, TypeError, "process group"),
    ],
)
def test_errors(arguments, error, message):
    with pytest.raises(error, match=message):
        ct.fit(**{"lam": 0.1, **arguments})


@pytest.mark.parametrize("solver", ["cd", "pcd", "ista", "fista", "newton"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariance": INDEFINITE, "lam": 0.05}, "not positive semidefinite"),
        ({"X": correlated(5, 30), "lam": 0}, "singular"),
        ({"X": TWINS, "lam": 0}, "singular"),
        ({"X": TWINS, "lam": np.zeros((9, 9))}, "singular"),
        ({"X": TWINS, "lam": 0.1, "free": [(0, 8)]}, r"columns \[0, 8\]"),
        ({"X": SUM, "lam": 0.1, "free": [(0, 8), (1, 8), (0, 1)]}, r"columns \[0, 1, 8\]"),
        ({"X": SUM, "lam": 0.1, "free": [(0, 8), (1, 8), (0, 1), (1, 2)]}, "dependent"),
    ],
)
def test_problems_with_no_minimum(solver, arguments, message):
    with pytest.raises(ValueError, match=message):
        ct.fit(**arguments, solver=solver)


def test_a_ridge_gives_singular_data_a_minimum():
    assert reference.kkt(ct.fit(TWINS, 0, ridge=0.1), TWINS, 0, ridge=0.1) <= 1e-5


def test_too_large_a_fit_is_refused_with_its_size():
    huge = torch.zeros(1, 1).expand(10, 3_000_000)
    with pytest.raises(MemoryError, match=r"needs about 72,00\d\.\d GB"):
        ct.fit(huge, 0.1, working_set=False)


def test_available_memory_is_known_here():
    assert 1e8 < memory.available(torch.device("cpu")) < 1e14
