"""The compiled CPU kernels against plain torch, and both against first principles."""

import ctypes

import pytest
import reference
import torch
from kernel_cases import RULES, SHAPES, assert_collects_the_worst, assert_same_sweep, make_task
from reference import correlated

import concord_torch as ct
from concord_torch._base.sparse import Pattern, Symmetric
from concord_torch._engine.problem import scan
from concord_torch._kernels import gram, native_abi, rules, schedules, streamed
from concord_torch._kernels.compiled import cpu
from concord_torch._kernels.native import NativeBackend
from concord_torch._kernels.operands import PenaltyKind, Rules
from concord_torch._kernels.plain import PlainBackend, classes_of, multiply_by_gathering

CPU = torch.device("cpu")
FORMS = pytest.mark.parametrize("is_covariance", [True, False])
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@FORMS
@DTYPES
@pytest.mark.parametrize("block_bytes", [0, 1 << 20])
@pytest.mark.parametrize("shape", SHAPES)
def test_sweeps_agree(shape, block_bytes, dtype, is_covariance):
    assert_same_sweep(NativeBackend(block_bytes), PlainBackend(), shape, is_covariance, dtype)


@FORMS
@pytest.mark.parametrize("rule", RULES)
def test_rules_agree(rule, is_covariance):
    assert_same_sweep(NativeBackend(), PlainBackend(), "circle, even", is_covariance, rule=rule)


def test_the_library_without_vector_extensions_agrees(monkeypatch):
    path = cpu.library().path.with_stem("_cpu_baseline")
    baseline = cpu.Library(ctypes.CDLL(str(path)), path, "baseline")
    monkeypatch.setattr(cpu, "library", lambda: baseline)
    assert_same_sweep(NativeBackend(), PlainBackend(), "hub", False)


@FORMS
def test_the_cyclic_schedule_is_one_edge_at_a_time(is_covariance):
    task, values = make_task("odd p", is_covariance)
    serial, levelled = (
        b.descend(task, values, None, 0.0, 2) for b in (NativeBackend(), PlainBackend())
    )
    torch.testing.assert_close(serial.values, levelled.values)


@DTYPES
def test_collect(backend, dtype):
    assert_collects_the_worst(backend, dtype)


def test_products(backend):
    task, values = make_task("batch with empty classes", False)
    omega = Symmetric(task.pattern, values)
    expected = task.pattern.coo(values).to_dense() @ task.rows.basis
    torch.testing.assert_close(backend.multiply(task.rows, omega), expected)
    torch.testing.assert_close(multiply_by_gathering(task.rows, omega), expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_classes_are_matchings_that_cover_every_edge(shape):
    task, _ = make_task(shape, True)
    pattern, classes = (
        task.pattern,
        classes_of(schedules.colour_schedule(task.pattern, task.rows.p)),
    )
    assert sorted(torch.cat(classes).tolist()) == list(range(len(pattern)))
    for edges in classes:
        assert len(torch.cat([pattern.first[edges], pattern.second[edges]]).unique()) == 2 * len(
            edges
        )
    assert len(classes) <= max(1, 2 * pattern.degrees().max() - 1)


@pytest.mark.parametrize(("p", "rounds"), [(2, 1), (3, 3), (8, 7), (9, 9)])
def test_the_circle_method_takes_the_fewest_rounds(p, rounds):
    assert schedules.colour_schedule(Pattern.complete(p, 1, CPU), p).classes == rounds


def test_both_colourings_agree_beyond_one_machine_word():
    pattern = Pattern.complete(70, 1, CPU)
    assert torch.equal(native_abi.colour(pattern), schedules.greedy_colours(pattern))


@pytest.mark.parametrize("curvature", [0.2, 0.45, 1.0, 3.0])
@pytest.mark.parametrize("kind", list(PenaltyKind))
def test_thresholds_find_the_global_minimum(kind, curvature):
    shape, lam = Rules(kind, gamma=3.0), torch.tensor(0.5, dtype=torch.float64)
    z = torch.linspace(-2, 2, 81, dtype=torch.float64)[:, None]
    grid = torch.linspace(-11, 11, 22001, dtype=torch.float64)

    def cost(x):
        return curvature / 2 * x**2 - z * x + rules.penalty_value(x.abs(), lam, shape)

    found = rules.threshold(z, torch.full_like(z, curvature), lam, shape)
    assert (cost(found) <= cost(grid).amin(dim=1, keepdim=True) + 1e-12).all()


@DTYPES
@pytest.mark.parametrize("method", [gram.compiled_gram, gram.plain_gram])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (7, 25), (700, 301)])
def test_gram(method, n, p, dtype, monkeypatch):
    monkeypatch.setattr(gram, "WORK_PER_CALL", 2 * 128 * 301**2)
    columns = torch.randn(n, p, generator=torch.Generator().manual_seed(0), dtype=dtype) / n**0.5
    found = method(columns, torch.full((p, p), torch.nan, dtype=dtype))
    torch.testing.assert_close(found, columns.T @ columns)


@DTYPES
@pytest.mark.parametrize(
    "options", [{}, {"ridge": 0.1}, {"standardize": False}, {"solver": "ista"}]
)
def test_a_streamed_scan_certifies_what_tiles_do(options, dtype, monkeypatch):
    X = correlated(300, 171).to(dtype)
    tiled = ct.fit(X, 0.2, **options)
    monkeypatch.setattr(scan, "SMALLEST_TO_STREAM", 0)
    monkeypatch.setattr(scan, "MOST_PAIRS_TO_STREAM", 1000)
    monkeypatch.setattr(streamed, "WORK_PER_CALL", 50_000)
    monkeypatch.delattr(scan, "_view_of")
    graph = ct.fit(X, 0.2, **options)
    assert graph.objective == pytest.approx(tiled.objective, rel=1e-5)
    if not options:
        with pytest.warns(ct.ConvergenceWarning):
            early = ct.fit(X, 0.2, max_iter=2)
        assert early.kkt == pytest.approx(reference.kkt(early, X, 0.2), rel=1e-3)
        assert reference.kkt(graph, X, 0.2) <= 1.1 * graph.settings["tol"]
