"""`nodes` and `between`, against dense sums, regressions and R's qgraph."""

import io
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from reference import correlated, dense, mixed_lam
from stand_in_comparison import changes

import concord_torch as ct
from concord_torch._results.network import node_table

X = correlated(200, 8).numpy() * np.arange(1, 9) / 3
FRAME = pd.DataFrame(X, columns=list("abcdefgh"))
LABELS = list("yxyzzxyy")
GRAPH = ct.fit(FRAME, 0.1)
WEIGHTS = dense(GRAPH.partial_correlation) - np.eye(8)
STORED = Path(__file__).parents[1] / "stored"


def r_squared(X, predictors=None):
    """Of a least-squares regression of each column on its predictors, or on all the others."""
    X = X - X.mean(axis=0)
    predictors = ~np.eye(X.shape[1], dtype=bool) if predictors is None else predictors
    fitted = [X[:, k] @ np.linalg.lstsq(X[:, k], y, rcond=None)[0] for y, k in zip(X.T, predictors)]
    return np.var(fitted, axis=1) / X.var(axis=0)


def test_the_centralities_are_sums_of_the_weights():
    table, modules = GRAPH.nodes(), GRAPH.modules().numpy()
    assert list(table.index) == list(FRAME) and list(table.module) == list(modules)
    assert (WEIGHTS < 0).any() and modules.max() > 0
    np.testing.assert_array_equal(table.degree, (WEIGHTS != 0).sum(axis=1))
    np.testing.assert_allclose(table.strength, np.abs(WEIGHTS).sum(axis=1))
    np.testing.assert_allclose(table.expected_influence, WEIGHTS.sum(axis=1))
    for labels, own in (modules, table), (np.array(LABELS), GRAPH.nodes(LABELS)):
        across = np.abs(WEIGHTS) * (labels != labels[:, None])
        np.testing.assert_allclose(own.bridge_strength, across.sum(axis=1))
        assert list(own.module) == list(labels)


@pytest.mark.slow
def test_the_centralities_are_those_of_qgraph(tmp_path):
    probe = ["Rscript", "-e", "library(qgraph)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs R with qgraph")
    np.savetxt(tmp_path / "weights", WEIGHTS)
    script = (
        "W <- as.matrix(read.table('weights')); rownames(W) <- colnames(W); "
        "write.csv(qgraph::centrality_auto(W)$node.centrality)"
    )
    run = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, check=True)
    expected = pd.read_csv(io.BytesIO(run.stdout))[["Strength", "ExpectedInfluence"]]
    np.testing.assert_allclose(GRAPH.nodes()[["strength", "expected_influence"]], expected)


@pytest.mark.parametrize(
    "options",
    [
        *({"loss": loss} for loss in ("concord", "gaussian", "symlasso", "space")),
        *({"loss": loss, "standardize": False} for loss in ("concord", "gaussian", "symlasso")),
    ],
)
def test_predictability_is_that_of_least_squares_and_a_penalty_lowers_it(options, tmp_path):
    ct.fit(X, 0.0, tol=1e-8, **options).save(tmp_path / "graph.npz")
    unpenalised = ct.load(tmp_path / "graph.npz").nodes().predictability
    if options["loss"] != "concord":  # whose regressions differ even without a penalty
        np.testing.assert_allclose(unpenalised, r_squared(X), atol=1e-6)
    assert (unpenalised <= r_squared(X) + 1e-6).all()
    for lam in 0.2, mixed_lam(8):
        graph = ct.fit(X, lam, **options)
        neighbours = dense(graph.partial_correlation) - np.eye(8) != 0
        values = graph.nodes().predictability
        assert (values <= r_squared(X, neighbours) + 1e-5).all() and values.max() > 0.1


@pytest.mark.parametrize("options", [{}, {"ridge": 0.3}, {"penalty": "mcp"}, {"loss": "space"}])
def test_predictability_is_that_of_the_fitted_regressions(options):
    graph, Z = ct.fit(X, 0.2, **options), (X - X.mean(axis=0)) / X.std(axis=0)
    omega = dense(graph.omega)
    expected = 1 - (Z @ omega / omega.diagonal()).var(axis=0)
    np.testing.assert_allclose(graph.nodes().predictability, expected.clip(0), atol=1e-4)


def test_predictability_in_the_units_of_the_data():
    graph = ct.fit(X, 0.2, standardize=False)
    omega = dense(graph.omega)
    expected = 1 - (X @ omega / omega.diagonal()).var(axis=0) / X.var(axis=0)
    np.testing.assert_allclose(graph.nodes().predictability, expected.clip(0), atol=1e-8)


def test_predictability_of_infer():
    table = ct.infer(X, transform=None).nodes()
    np.testing.assert_allclose(table.predictability, r_squared(X))
    age = X[:, 0] + np.random.default_rng(0).normal(size=len(X))
    rest = X - np.polynomial.polynomial.polyval(age, np.polyfit(age, X, 1)[::-1]).T
    table = ct.infer(X, transform=None, covariates=age).nodes()
    np.testing.assert_allclose(table.predictability, r_squared(rest))


def test_predictability_of_infer_with_few_rows_is_near_the_truth():
    sample = ct.datasets.ar2(300, 100)
    precision = dense(sample.precision)
    truth = 1 - 1 / (precision.diagonal() * np.linalg.inv(precision).diagonal())
    error = ct.infer(sample.X).nodes().predictability - truth
    assert abs(error.mean()) < 0.02 and error.abs().max() < 0.2


def test_predictability_is_left_out_where_the_variances_are_unknown():
    def without_variances(graph):
        return replace(graph, _estimate=graph._estimate._replace(variance=None))

    with pytest.warns(ct.ConcordWarning, match="predictability is left out"):
        assert "predictability" not in without_variances(ct.fit(X, 0.1, standardize=False)).nodes()
    gaussian = ct.fit(X, 0.1, loss="gaussian", standardize=False, tol=1e-8)
    np.testing.assert_allclose(without_variances(gaussian).nodes(), gaussian.nodes(), atol=1e-6)
    assert "predictability" not in changes().nodes()


def test_stored_results():
    table = ct.load(STORED / "graph-v1.npz").nodes()
    fresh = ct.fit(correlated(60, 6), 0.15).nodes()
    np.testing.assert_allclose(table, fresh, atol=1e-4)
    assert ct.load(STORED / "inference-v1.npz").nodes().predictability.between(0, 1).all()


@pytest.mark.filterwarnings("ignore:constant column")
@pytest.mark.parametrize("estimate", [ct.infer, lambda X: ct.fit(X, 0.1, ridge=0.1)])
def test_a_constant_column_has_zeros(estimate):
    row = estimate(FRAME.assign(c=3.0)).nodes().loc["c"]
    np.testing.assert_allclose(row.drop("module"), 0, atol=1e-12)


def test_extreme_graphs():
    assert ct.fit(X[:, :1], 0.1).nodes().to_numpy().tolist() == [[0] * 6]
    assert ct.fit(X, 5.0).nodes().dtypes.equals(GRAPH.nodes().dtypes)
    assert not ct.fit(X, 5.0).between(LABELS, per_pair=True).to_numpy().any()
    tracked = ct.fit(torch.tensor(X, dtype=torch.float32, requires_grad=True), 0.1)
    np.testing.assert_allclose(tracked.nodes(), GRAPH.nodes(), atol=1e-3)


def test_the_node_table_does_not_need_pandas(monkeypatch):
    expected = GRAPH.nodes().reset_index()
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert node_table(GRAPH) == (list(expected), list(expected.itertuples(index=False, name=None)))


@pytest.mark.parametrize(
    ("total", "values"), [("strength", abs(WEIGHTS)), ("signed", WEIGHTS), ("count", WEIGHTS != 0)]
)
def test_between(total, values):
    member = pd.get_dummies(LABELS).astype(float)
    expected = member.T @ values.astype(float) @ member
    pairs = member.T @ (1 - np.eye(8)) @ member.to_numpy()
    matrix = GRAPH.between(LABELS, total)
    assert list(matrix.index) == list(matrix) == ["x", "y", "z"]
    np.testing.assert_allclose(matrix, expected / (1 + np.eye(3)))
    np.testing.assert_allclose(GRAPH.between(LABELS, total, per_pair=True), expected.values / pairs)


def test_every_form_of_labels_gives_the_same_matrix():
    numbers = [10 if label == "z" else "xy".index(label) + 1 for label in LABELS]
    series, expected = pd.Series(numbers, FRAME.columns), GRAPH.between(numbers)
    assert list(expected) == [1, 2, 10]
    shuffled = pd.concat([series[::-1], pd.Series({"unknown": 7, "a": 2})])
    tensor = torch.tensor(numbers)
    for labels in (
        *(tensor, list(tensor), tensor.numpy(), iter(numbers), pd.Series(numbers)),
        *(shuffled, shuffled.to_dict(), shuffled.astype("category")),
    ):
        pd.testing.assert_frame_equal(GRAPH.between(labels), expected)
    assert GRAPH.between().equals(GRAPH.between(GRAPH.modules()))
    assert list(GRAPH.between([1, "1"] * 4)) == [1, "1"]
    assert GRAPH.between([(k // 4, k % 2) for k in range(8)]).index.nlevels == 2


def test_labels_of_integer_repeated_and_absent_names():
    expected = GRAPH.between(LABELS)
    backwards = ct.fit(FRAME.set_axis(range(7, -1, -1), axis=1), 0.1)
    assert backwards.between(pd.Series(LABELS[::-1])).equals(expected)
    twins = ct.fit(FRAME.set_axis(list("aabcdefg"), axis=1), 0.1)
    assert twins.between(pd.Series(LABELS, twins.names)).equals(expected)
    assert list(twins.nodes().index) == twins.names
    unnamed = ct.fit(X, 0.1)
    for labels in pd.Series(LABELS, FRAME.columns), dict(reversed(list(enumerate(LABELS)))):
        pd.testing.assert_frame_equal(unnamed.between(labels), expected)


@pytest.mark.parametrize(
    ("labels", "error", "message"),
    [
        (LABELS[1:], ValueError, "must be 8 labels.*it has 7"),
        ({"a": 1, "c": 2}, ValueError, "no label for columns 'b', 'd'"),
        ([*LABELS[1:], np.nan], ValueError, "no label for column 'h'"),
        (pd.Series([None, *LABELS[1:]], dtype="string"), ValueError, "no label for column 'a'"),
        (pd.Series(LABELS, list("ABCDEFGH")), ValueError, "none of its keys names a node"),
        ({"x": list("abcd"), "y": list("efgh")}, ValueError, "none of its keys names a node"),
        (pd.Series([1, 2], ["a", "a"]), ValueError, "two different labels"),
        ([[1]] * 8, TypeError, "one label for each node"),
        (FRAME, TypeError, "it is a DataFrame"),
        (set(range(8)), TypeError, "it is a set"),
        (3, TypeError, "must be 8 labels"),
    ],
)
def test_bad_labels(labels, error, message):
    with pytest.raises(error, match=message):
        GRAPH.between(labels)


def test_an_unknown_total():
    with pytest.raises(ValueError, match="unknown total='sum'"):
        GRAPH.between(LABELS, "sum")
