"""Limits on memory, and stored graphs that are damaged or oversized."""

import json
import resource

import numpy as np
import pytest
import torch

import concord_torch as ct
from concord_torch._base.runtime import limits, memory

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "used"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("0::/", "", "memory.max", "anon"),
        ("4:cpu,memory:/docker/unseen\n0::/", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_container(tmp_path, monkeypatch, membership, folder, limit, used):
    for name, text in {
        "self/cgroup": membership,
        f"./{folder}/{limit}": "5000",
        f"./{folder}/memory.stat": f"{used} 2000",
        "job/step/memory.max": "max",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "PROC", tmp_path)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert memory.available(CPU) == 3000


def test_the_limit_on_address_space(tmp_path, monkeypatch):
    (tmp_path / "self").mkdir()
    (tmp_path / "self/status").write_text("Name:\tpython\nVmSize:\t   3 kB\nGroups:\n")
    monkeypatch.setattr(memory, "PROC", tmp_path)
    soft = {resource.RLIMIT_AS: 4000}
    monkeypatch.setattr(resource, "getrlimit", lambda k: (soft.get(k, resource.RLIM_INFINITY), 0))
    assert memory.available(CPU) == 4000 - 3 * 1024


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "graph.npz"
    ct.fit(ct.datasets.ar2(100, 5).X, 0.1).save(path)
    with np.load(path) as archive:
        return dict(archive)


@pytest.mark.parametrize(
    "change",
    [
        {"diagonal": np.ones(9)},
        {"scale": np.ones(4)},
        {"precision_diagonal": np.ones((5, 1))},
        {"diagonal": np.full(5, np.nan)},
        {"diagonal": np.array(1.0)},
        {"scale": np.ones(5, dtype=complex)},
        {"lam": np.ones((4, 4))},
        {"names": ["a", "b"]},
        {"names": [[]] * 5},
        {"kkt": "small"},
        {"settings": None},
    ],
    ids=str,
)
def test_a_graph_whose_parts_disagree_is_refused(stored, tmp_path, change):
    arrays = {name: part for name, part in change.items() if isinstance(part, np.ndarray)}
    header = json.loads(stored["header"].tobytes()) | {k: change[k] for k in change.keys() - arrays}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "graph.npz", **stored | arrays)
    with pytest.raises(ValueError, match="damaged"):
        ct.load(tmp_path / "graph.npz")


def test_an_archive_is_measured_before_it_is_expanded(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_ALLOWED", 0)
    np.savez_compressed(tmp_path / "graph.npz", **stored, extra=np.zeros(10**6))
    with pytest.raises(ValueError, match="expands from .* set CONCORD_TORCH_MAX_EXPANSION higher"):
        ct.load(tmp_path / "graph.npz")
    monkeypatch.setenv("CONCORD_TORCH_MAX_EXPANSION", "2000")
    assert ct.load(tmp_path / "graph.npz").n_nodes == 5
