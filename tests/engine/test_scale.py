"""Many variables, many rows, and fits that are interrupted."""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import reference
import scipy.sparse
import torch
from reference import correlated, dense
from torch.utils.data import DataLoader, TensorDataset
from watchers import LargestTensor

import concord_torch as ct
from concord_torch._base.runtime import memory

X = correlated(60, 8)


@pytest.mark.slow
def test_nothing_is_p_by_p(tmp_path):
    p = 7000
    data = ct.datasets.scale_free(40, p, dtype=torch.float32).X
    with LargestTensor() as watcher:
        graph = ct.fit(
            data, 0.7, free=[(0, 5)], forbid=scipy.sparse.eye(p, k=1), checkpoint=tmp_path / "c"
        )
        ct.fit(data, 0.72, init=graph.omega)
        ct.fit(data, 0.75, loss="gaussian")
        ct.path(data, n_lams=3, lam_min=0.7).scores("ebic")
        ct.refit(graph, data)
        graph.save(tmp_path / "graph")
        assert ct.load(tmp_path / "graph").precision.shape == graph.to_scipy().shape == (p, p)
        assert len(graph.to_pandas()) == len(graph.to_networkx().edges) == graph.n_edges > 100
    assert data.numel() <= watcher.size < p * p / 20


@pytest.mark.parametrize("as_given", ["pairs", "mask", "scipy", "torch sparse"])
def test_listed_pairs_equal_a_matrix_lam(as_given, form):
    lam = reference.mixed_lam(8)
    convert = {
        "pairs": lambda mask: np.argwhere(np.triu(mask)).tolist(),
        "mask": lambda mask: mask,
        "scipy": scipy.sparse.csr_array,
        "torch sparse": lambda mask: torch.from_numpy(mask).to_sparse(),
    }[as_given]
    graph = ct.fit(X, 0.2, free=convert(lam == 0), forbid=convert(np.isinf(lam)))
    assert reference.kkt(graph, X, np.where((lam == 0) | np.isinf(lam), lam, 0.2)) <= 1e-5


def reused_buffer():
    buffer = torch.empty(10, 8, dtype=X.dtype)
    for batch in X.split(10):
        yield buffer.copy_(batch)


@pytest.mark.parametrize(
    "batches",
    [
        lambda: DataLoader(TensorDataset(X, torch.arange(60)), batch_size=7),
        lambda: [part.numpy() for part in X.split([1, 0, 59])],
        reused_buffer,
    ],
)
def test_an_iterable_of_batches(batches):
    graph = ct.fit(batches(), 0.1, tol=1e-9)
    assert graph.n_samples == 60
    np.testing.assert_allclose(
        dense(graph.precision), dense(ct.fit(X, 0.1, tol=1e-9).precision), atol=1e-7
    )


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        (iter([]), "no batches"),
        ([X[:1]], "at least 2 samples"),
        ([X, X[:, :3]], "batch 1 of X does not have the columns"),
        ([X, X.index_fill(1, torch.tensor([4]), torch.nan)], "NaN in column 4 .*row 60"),
    ],
)
def test_bad_batches(batches, message):
    with pytest.raises(ValueError, match=message):
        ct.fit(batches, 0.1)


def test_a_tall_memory_map_is_read_in_pieces(tmp_path):
    data = (correlated(200_000, 64).numpy() + 1e3).astype(np.float32)
    np.save(tmp_path / "tall.npy", data)
    with LargestTensor() as watcher:
        graph = ct.fit(np.load(tmp_path / "tall.npy", mmap_mode="r").view(), 0.1)
    assert reference.kkt(graph, data, 0.1) <= 1.1e-4
    assert graph.n_samples == 200_000 and watcher.size == data.size  # the mapping itself


def test_a_lam_that_would_exhaust_memory_suggests_one_that_works(monkeypatch):
    data = ct.datasets.ar2(50, 2000).X
    monkeypatch.setattr(memory, "available", lambda device: 12_000_000)
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    with pytest.raises(MemoryError, match="lam is too small.*try lam=") as caught:
        ct.fit(data, 0.01)
    assert ct.fit(data, float(str(caught.value).split("lam=")[1].split()[0])).n_edges > 1000


def start_python(code):
    prelude = "import concord_torch as ct, sys, time\nX = ct.datasets.ar2(40, 1500).X\n"
    return subprocess.Popen(
        [sys.executable, "-c", prelude + code], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_optimum(tmp_path):
    path, data = tmp_path / "checkpoint.npz", ct.datasets.ar2(40, 1500).X
    with start_python(f"ct.fit(X, 0.2, solver='ista', checkpoint={str(path)!r})") as child:
        while not path.exists() or not np.load(path)["off_diagonal"].any():
            assert child.poll() is None
            time.sleep(0.01)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    resumed, cold = ct.fit(data, 0.2, checkpoint=path), ct.fit(data, 0.2)
    assert resumed.objective == pytest.approx(cold.objective, rel=1e-9)
    assert resumed.history[1]["n_iter"] != cold.history[1]["n_iter"]  # that round was ISTA's
    assert ct.fit(data, 0.2, checkpoint=path).n_iter == resumed.n_iter + 1


def test_a_checkpoint_of_version_1_and_of_other_problems(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "stored" / "checkpoint-v1.npz", tmp_path)
    data, before = correlated(60, 6), Path(path).read_bytes()
    one_cell_changed = data + 1e-3 * (data == data[3, 3])
    for other, lam, message in [
        (one_cell_changed, 0.15, "other data"),
        (X, 0.15, "other data"),
        (data, 0.2, "another lam"),
    ]:
        with pytest.raises(ValueError, match=message):
            ct.fit(other, lam, checkpoint=path)
    assert Path(path).read_bytes() == before
    graph = ct.fit(data, 0.15, checkpoint=path)
    assert graph.history[1]["n_iter"] == 2 and reference.kkt(graph, data, 0.15) <= 1e-5


@pytest.mark.slow
def test_ctrl_c_gets_through_to_an_endless_fit():
    # A shell's background jobs ignore SIGINT, and the child would inherit that.
    code = "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
    code += "print(flush=True)\nct.fit(X, 0.05, tol=1e-300, max_iter=10**9, working_set=False)"
    with start_python(code) as child:
        try:
            child.stdout.readline()
            time.sleep(2)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_the_progress_bar(capsys):
    ct.fit(X, 0.1)
    assert capsys.readouterr().err == ""
    ct.fit(X, 0.1, progress=True)
    assert "100%" in (shown := capsys.readouterr().err) and "edges" in shown
