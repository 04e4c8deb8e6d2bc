"""What a graph offers, its exports and its file."""

import json
import pickle
from pathlib import Path

import networkx
import numpy as np
import pandas as pd
import pytest
import torch
from reference import correlated, dense, mixed_lam
from stand_in_comparison import FIRST, SECOND, changes

import concord_torch as ct

FRAME = pd.DataFrame(correlated(60, 6).numpy(), columns=["a", "b", "größe", "=d", "$e$", "<f>"])
STORED = Path(__file__).parents[1] / "stored" / "graph-v1.npz"


@pytest.fixture(scope="module")
def graph():
    return ct.fit(FRAME, 0.15)


def test_the_matrices_and_edge_lists_agree(graph):
    omega, rho = dense(graph.omega), dense(graph.partial_correlation)
    root = np.sqrt(np.diag(omega))
    np.testing.assert_allclose(rho, 2 * np.eye(6) - omega / np.outer(root, root))
    np.testing.assert_array_equal(graph.edge_index.T, np.argwhere(rho - np.eye(6)))
    np.testing.assert_array_equal(graph.edge_weight, rho[tuple(graph.edge_index.numpy())])
    assert graph.edge_index.shape == (2, 2 * graph.n_edges)
    assert graph.omega.is_sparse and graph.omega.is_coalesced()
    assert repr(graph).startswith(f"Graph(6 nodes, {graph.n_edges} edges, lam=0.15, kkt=")


def test_precision_is_close_to_the_inverse_covariance_where_omega_is_not():
    truth = dense(ct.datasets.ar2(2, 50).precision)
    graph = ct.fit(covariance=np.linalg.inv(truth), lam=1e-4)
    error = np.linalg.norm(dense(graph.precision) - truth) / np.linalg.norm(truth)
    assert error < 0.01 < 0.2 < np.linalg.norm(dense(graph.omega) - truth) / np.linalg.norm(truth)


def test_precision_leaves_the_ridge_out_of_the_residuals():
    graph = ct.fit(FRAME, 0.15, ridge=0.5)
    omega = dense(graph.omega)
    variance = np.diag(omega @ FRAME.corr().to_numpy() @ omega) / np.diag(omega) ** 2
    np.testing.assert_allclose(np.diag(dense(graph.precision)), 1 / (variance * FRAME.var(ddof=0)))


def test_rankings_and_exports(graph, tmp_path):
    edges, network = graph.to_pandas(), graph.to_networkx()
    rho = pd.DataFrame(graph.to_scipy().toarray(), FRAME.columns, FRAME.columns)
    assert list(edges) == ["source", "target", "partial_correlation"]
    assert edges.partial_correlation.abs().is_monotonic_decreasing and len(edges) == graph.n_edges
    assert graph.strongest_edges(2) == list(edges.itertuples(index=False))[:2]
    assert graph.hubs(3) == sorted(network.degree, key=lambda pair: -pair[1])[:3]
    networkx.write_graphml(network, tmp_path / "graph.graphml")
    read_back = networkx.read_graphml(tmp_path / "graph.graphml")
    for source, target, value in edges.itertuples(index=False):
        assert rho.loc[source, target] == read_back[source][target]["partial_correlation"] == value


def test_repeated_names_are_not_merged():
    with pytest.raises(ValueError, match="share a name"):
        ct.fit(FRAME.set_axis(list("aabcde"), axis=1), 0.15).to_networkx()


def test_torch_sparse(graph):
    pytest.importorskip("torch_sparse", reason="torch-sparse is tested by .ci/torch-sparse")
    adjacency, features = graph.to_torch_sparse(), torch.arange(12.0).double().view(6, 2)
    expected = (dense(graph.partial_correlation) - np.eye(6)) @ features.numpy()
    np.testing.assert_allclose(adjacency @ features, expected)


def assert_identical(one, other):
    for name in ("omega", "precision", "lam"):
        torch.testing.assert_close(getattr(one, name), getattr(other, name), rtol=0, atol=0)
    public = [name for name in vars(one) if not name.startswith("_") and name != "lam"]
    assert [getattr(one, name) for name in public] == [getattr(other, name) for name in public]


@pytest.mark.parametrize(
    ("X", "lam"),
    [
        (FRAME, 0.15),
        (FRAME.to_numpy("float32"), mixed_lam(6)),
        (pd.DataFrame(FRAME.to_numpy()), np.inf),
    ],
)
def test_round_trips(X, lam, tmp_path):
    graph = ct.fit(X, lam)
    graph.save(tmp_path / "any name")
    assert_identical(ct.load(tmp_path / "any name"), graph)
    assert_identical(pickle.loads(pickle.dumps(graph)), graph)
    assert [path.name for path in tmp_path.iterdir()] == ["any name"]


def test_a_file_of_version_1(graph):
    stored = ct.load(STORED)
    assert (stored.names, stored.lam, stored.n_samples) == (list(FRAME), 0.15, 60)
    assert stored.history[-1]["kkt"] == stored.kkt and stored.settings["loss"] == "concord"
    np.testing.assert_allclose(dense(stored.precision), dense(graph.precision), atol=1e-4)


def rewritten(path, header=(), **arrays):
    with np.load(STORED) as archive:
        contents = {**archive, **arrays}
    facts = {**json.loads(contents["header"].tobytes()), **dict(header)}
    np.savez(path, **{**contents, "header": np.frombuffer(json.dumps(facts).encode(), np.uint8)})
    return path


def test_truncated_and_foreign_files(tmp_path):
    content, path = STORED.read_bytes(), tmp_path / "graph.npz"
    flipped = content[:900] + bytes([content[900] ^ 255]) + content[901:]
    for broken in (b"", content[:40], content[:-30], flipped, b"a,b\n1,2\n", pickle.dumps([1])):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match="truncated, damaged or not a concord_torch graph"):
            ct.load(path)
    with pytest.raises(ValueError, match="holds a concord_torch.checkpoint"):
        ct.load(STORED.with_name("checkpoint-v1.npz"))


def test_a_newer_file(tmp_path):
    with pytest.raises(ValueError, match="format version 3.*Upgrade"):
        ct.load(rewritten(tmp_path / "graph.npz", {"version": 3}))


def test_edges_out_of_range(tmp_path):
    with pytest.raises(ValueError, match="out of range"):
        ct.load(rewritten(tmp_path / "graph.npz", pairs=np.load(STORED)["pairs"] + 5))


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickled_code_is_not_run(tmp_path):
    with pytest.raises(ValueError, match="damaged"):
        ct.load(rewritten(tmp_path / "graph.npz", scale=np.array([Touches(tmp_path / "ran")])))
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_keeps_the_old_file(graph, tmp_path, monkeypatch):
    def fail_halfway(stream, **arrays):
        stream.write(b"half")
        raise OSError("disk full")

    (path := tmp_path / "graph.npz").write_text("old")
    monkeypatch.setattr(np, "savez", fail_halfway)
    with pytest.raises(OSError, match="disk full"):
        graph.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_subclass_names_its_weights_and_categories():
    result = changes()
    table = result.to_pandas()
    assert list(table.change) == ["reversed", "weaker", "stronger", "lost", "gained"]
    assert result.strongest_edges(1) == [("c", "d", pytest.approx(-1.3))]
    np.testing.assert_allclose(result.edge_weight[::2], np.subtract(SECOND, FIRST))
    edge = result.to_networkx()["b"]["c"]
    assert (edge["weight"], edge["difference"], edge["change"]) == (0.3, -0.3, "lost")
