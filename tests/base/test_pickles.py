"""What users pickled keeps opening. Each sample was written by the version that it names."""

import gzip
import io
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from lightning_model import run
from reference import correlated, dense

import concord_torch as ct
from concord_torch.lightning import GraphLogger
from concord_torch.sklearn import Concord

STORED = Path(__file__).parents[1] / "stored"
X = correlated(60, 6)
FRAME = pd.DataFrame(X.numpy(), columns=list("abcdef"))
HOLED = FRAME.mask(FRAME.quantile(0.97) < FRAME)
BLOCKS = torch.block_diag(torch.ones(3, 3), torch.ones(3, 3)).bool()


def read(name):
    path = STORED / name
    if path.suffix == ".pt":
        return torch.load(path, weights_only=False)
    if path.suffix == ".joblib":
        return joblib.load(path)
    content = path.read_bytes()
    return pickle.loads(gzip.decompress(content) if path.suffix == ".gz" else content)


@pytest.fixture(params=["as stored", "pickled again"])
def stored(request):
    if request.param == "as stored":
        return read
    return lambda name: pickle.loads(pickle.dumps(read(name)))


def assert_same_graph(one, other, atol=1e-4):
    assert (one.names, one.n_samples, one.converged) == (other.names, other.n_samples, True)
    assert one.objective == pytest.approx(other.objective, abs=atol)
    np.testing.assert_allclose(dense(one.omega), dense(other.omega), atol=atol)
    np.testing.assert_allclose(dense(one.precision), dense(other.precision), atol=10 * atol)


def test_a_graph(stored, tmp_path):
    graph = stored("graph-v1.pkl")
    assert type(graph) is ct.Graph
    assert_same_graph(graph, ct.fit(FRAME, 0.15))
    assert graph.history[-1]["kkt"] == graph.kkt and graph.settings["loss"] == "concord"
    graph.save(tmp_path / "graph.npz")
    assert ct.load(tmp_path / "graph.npz").strongest_edges() == graph.strongest_edges()
    assert_same_graph(ct.fit(FRAME, 0.15, init=graph), graph)


def test_a_path_can_still_be_scored(stored):
    path = stored("path-v1.pkl")
    fresh = ct.path(HOLED, [0.5, 0.3, 0.1], free=[("a", "b")], forbid=[(2, 3)], missing="impute")
    assert path.lams == fresh.lams
    assert_same_graph(path[2], fresh[2])
    assert path.scores("ebic", gamma=0.5) == pytest.approx(fresh.scores("ebic", gamma=0.5))
    assert path.scores("cv", folds=2) == pytest.approx(fresh.scores("cv", folds=2), rel=1e-4)


def test_a_path_of_more_variables_than_samples(stored):
    path, fresh = stored("wide-path-v1.pkl.gz"), ct.path(correlated(6, 520).float(), [0.999, 0.995])
    assert [graph.n_edges for graph in path] == [graph.n_edges for graph in fresh]
    assert path.scores(gamma=0.5) == pytest.approx(fresh.scores(gamma=0.5), rel=1e-3)


def test_the_estimator(stored):
    model, fresh = stored("estimator-v1.joblib"), Concord(lam=0.15).fit(FRAME)
    assert model.get_params() == fresh.get_params()
    assert_same_graph(model.graph_, fresh.graph_)
    assert model.score(FRAME) == pytest.approx(fresh.score(FRAME))
    np.testing.assert_allclose(model.mahalanobis(FRAME), fresh.mahalanobis(FRAME), rtol=1e-3)
    assert_same_graph(model.fit(FRAME).graph_, fresh.graph_)


def test_the_other_results(stored):
    results, joint = stored("results-v1.pkl"), ct.fit_joint(X.split(30), 0.2, 0.02)
    assert_same_graph(results["joint"][1], joint[1])
    assert (results["joint"].fuse, len(results["joint"].differences())) == (
        0.02,
        len(joint.differences()),
    )
    assert results["stability"].edges(0.2) == ct.stability(FRAME, 0.2, n_subsamples=5).edges(0.2)
    surface = ct.sparsenet(X[:, 1:], X[:, 0], [0.2], [3])
    np.testing.assert_allclose(results["sparsenet"].coef, surface.coef, atol=1e-4)
    completed = ct.soft_impute(HOLED.to_numpy(), 3.0).to_dense()
    np.testing.assert_allclose(results["completion"].to_dense(), completed, atol=1e-3)
    assert torch.equal(results["sample"].edge_index, ct.datasets.ar2(5, 4).edge_index)
    assert_same_graph(results["matrix_lam"], ct.fit(X, 0.15))
    assert results["matrix_lam"].lam.shape == (6, 6)
    assert type(results["warning"]) is ct.ConvergenceWarning


def test_a_whole_model_trains_on(stored):
    model = stored("model-v1.pt")
    fresh = ct.nn.ConcordRegularizer(0.1, BLOCKS, decay=0.9, tol=1e-6)
    fresh(X[:40])
    assert_same_graph(model.regularizer.graph, fresh.graph)
    assert float(model.regularizer(X[40:])) == pytest.approx(float(fresh(X[40:])), rel=1e-6)
    assert model.regularizer.graph.settings["tol"] == 1e-6
    assert model.unused.graph is None and model.unused(X) > 0
    np.testing.assert_allclose(model.running.covariance, X.T.cov(correction=0))
    assert model.loss(X.float()).item() == pytest.approx(3)
    assert torch.equal(
        model.encoder(torch.zeros(6)), model.encoder.bias
    )  # it has a callback's hook


def test_a_callback_keeps_its_graph_and_its_waiting_rows(stored):
    callback, fresh = (
        stored("callback-v1.pkl"),
        GraphLogger("encoder", 0.2, every_n_steps=4, ridge=0.01),
    )
    run([fresh])
    assert_same_graph(callback.graphs["encoder"], fresh.graphs["encoder"])
    assert callback.state_dict()["running"]["encoder"]["weight"] == 17
    run([callback])
    assert callback.graphs["encoder"].settings["ridge"] == 0.01


def modules(fed):
    sized = ct.nn.ConcordRegularizer(0.1, BLOCKS, decay=0.9, steps=8)
    both = torch.nn.ModuleDict(
        {"sized": sized, "unsized": ct.nn.ConcordRegularizer(0.1, decay=0.9)}
    )
    for one in both.values() if fed else ():
        one(X[:40])
    return both


def assert_train_on(loaded):
    both = modules(fed=True)
    assert_same_graph(loaded["unsized"].graph, both["unsized"].graph)
    for name, fresh in both.items():
        assert float(loaded[name](X[40:])) == pytest.approx(float(fresh(X[40:])), rel=1e-5)


def test_version_2_of_the_state_dict():
    loaded = modules(fed=False)
    loaded.load_state_dict(torch.load(STORED / "regularizer-v2.pt", weights_only=True))
    assert_train_on(loaded)


def test_version_3_of_the_regulariser_keeps_its_warm_start(stored):
    rows, fed = correlated(600, 6), ct.nn.ConcordRegularizer(0.1)
    fed(rows)
    loaded = ct.nn.ConcordRegularizer(0.1)
    loaded.load_state_dict(torch.load(STORED / "regularizer-v3.pt", weights_only=True))
    for module in loaded, stored("regularizer-v3.pkl"):
        assert module.graph.edge_index.equal(fed.graph.edge_index) and fed.graph.n_edges
        torch.testing.assert_close(module._start.omega.dense(), fed._start.omega.dense())
        assert module._start.tol == fed._start.tol
        assert float(module(rows[1:])) == pytest.approx(
            float(ct.nn.ConcordRegularizer(0.1)(rows[1:]))
        )


def test_version_2_of_the_pickles(stored):
    kept = stored("results-v2.pkl")
    assert_same_graph(kept["graph"], ct.fit(FRAME, 0.15, transform="rank"))
    assert kept["path"].scores() == pytest.approx(ct.path(FRAME, [0.5, 0.1]).scores())
    assert kept["stability"].edges(0.2) == ct.stability(FRAME, 0.2, n_subsamples=5).edges(0.2)
    fresh = Concord(lam=0.15, transform="robust").fit(FRAME)
    assert kept["estimator"].score(FRAME[:9]) == pytest.approx(fresh.score(FRAME[:9]), rel=1e-4)
    assert_train_on(kept["modules"])
    assert kept["callback"].graphs["encoder"].n_nodes == 8
    assert kept["callback"].state_dict()["running"]["encoder"]["weight"] == 17


def test_a_result_of_infer_as_a_file_and_as_a_pickle():
    fresh = ct.infer(FRAME)
    for result in ct.load(STORED / "inference-v1.npz"), read("results-v2.pkl")["inference"]:
        assert result.n_edges and result.names == fresh.names
        torch.testing.assert_close(result.edge_interval, fresh.edge_interval)
        assert result.test("a", "f").p_value == pytest.approx(fresh.test("a", "f").p_value)


@pytest.mark.parametrize("name", ["missing", "shares"])
def test_version_1_of_infer_tests_as_it_did_given_neighbours(name):
    old = ct.load(STORED / f"inference-{name}-v1.npz")
    for result in old, pickle.loads(pickle.dumps(old)):
        assert result.n_edges and result.n_factors == 0
        for source, target, *values in result.to_pandas().itertuples(index=False):
            estimate, interval, p_value = result.test(source, target)
            assert [estimate, *interval, p_value] == pytest.approx(values[:4], rel=1e-5)


def test_the_newest_files_and_their_pickles():
    pickled = read("tests-v2.pkl")
    for result in ct.load(STORED / "inference-v2.npz"), pickled["inference"]:
        assert result.n_factors == 1 and result.settings["n_clusters"] == 20
        source, target, *values = next(result.to_pandas().itertuples(index=False))
        estimate, interval, p_value = result.test(source, target)
        assert [estimate, *interval, p_value] == pytest.approx(values[:4], rel=1e-5)
    for change in ct.load(STORED / "comparison-v1.npz"), pickled["comparison"]:
        source, target, *values = next(change.to_pandas().itertuples(index=False))
        assert (
            change.test(source, target)[:3] == pytest.approx(values[:3]) and change.p_value < 0.05
        )
    graph, fitted = ct.load(STORED / "graph-v2.npz"), ct.fit(FRAME, 0.15, standardize=False)
    assert_same_graph(graph, fitted)
    np.testing.assert_allclose(
        graph.nodes().predictability, fitted.nodes().predictability, atol=1e-4
    )


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not (module.startswith("concord_torch") and "._" in f"{module}.{name}"), module
        return super().find_class(module, name)


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.glob("*-v*.[pj]*")))
def test_new_pickles_name_only_public_paths(name):
    old = read(name)
    assert type(PublicOnly(io.BytesIO(pickle.dumps(old))).load()) is type(old)


def test_a_pickle_from_a_newer_release():
    graph = ct.fit(X, 0.15)
    with pytest.raises(ValueError, match="newer concord_torch; upgrade"):
        graph.__setstate__({**graph.__getstate__(), "pickle_version": 99})
