"""The gain's compiled call: its accuracy, its warm starts, and the general path behind it."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from reference import dense
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import concord_torch as ct
from concord_torch._kernels import gain as compiled
from concord_torch._kernels.compiled import cpu
from concord_torch._kernels.plain import PlainBackend
from concord_torch.nn import ConcordRegularizer

pytestmark = pytest.mark.filterwarnings("ignore:the regulariser sees about")


def noise(*shape):
    return torch.from_numpy(np.random.default_rng(shape).standard_normal(shape)).float()


def layer(n, p, rank=40):
    """The outputs of a linear layer, whose inputs have a falling spectrum."""
    inputs = noise(n, rank) / torch.arange(1, rank + 1) ** 0.5
    return inputs @ noise(rank, p) / 2 + 0.2 * noise(n, p, 1)[..., 0]


def with_copies(z, spread):
    return torch.cat([z, z[:, :20] + spread * noise(len(z), 20, 1)[..., 0]], dim=1)


def rarely_firing(z):
    """Each unit fires in one to four rows, so some units are copies."""
    ranked = z.sort(dim=0, descending=True).values
    return (z - ranked.gather(0, 1 + torch.arange(z.shape[1])[None] % 4)).relu()


def collapsed(n, p, rank, spread):
    return noise(n, rank) @ noise(rank, p) + spread * noise(n, p)


FEATURES = {
    "linear": lambda: layer(256, 128),
    "wide ReLU": lambda: layer(70, 201).relu(),
    "few rows": lambda: layer(30, 100),
    "tall GELU": lambda: functional.gelu(layer(900, 75)),
    "LayerNorm": lambda: functional.layer_norm(layer(200, 90), (90,)),
    "dead and rare": lambda: (layer(128, 150) - torch.linspace(-1, 5, 150)).relu(),
    "duplicates": lambda: with_copies(layer(128, 100), 0),
    "near duplicates": lambda: with_copies(layer(128, 100), 0.03),
    "scales": lambda: layer(128, 100) * torch.logspace(-3, 1, 100) + 5,
    "faint collinear block": lambda: torch.cat(
        [layer(128, 100), 0.03 * noise(128, 3) @ noise(3, 20)], dim=1
    ),
    "noise": lambda: noise(256, 128),
}
HANDED_OVER = {
    *((name, 0.06) for name in ("few rows", "dead and rare", "duplicates", "near duplicates")),
    *(("faint collinear block", lam) for lam in (0.06, 0.2)),
}
SLOW_FEATURES = {
    "sparse ReLU": lambda: rarely_firing(layer(160, 400)),
    "rank 1": lambda: collapsed(256, 128, 1, 0.001),
    "rank 2": lambda: collapsed(256, 256, 2, 0.01),
}
Z = layer(128, 120)


def value_and_gradient(regularizer, z):
    z = z.clone().requires_grad_()
    value = regularizer(z)
    return value.detach(), torch.autograd.grad(value, z)[0]


def general(z, lam, tol):
    """The value and the gradient from the general path."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "covers", lambda rows: False)
        return value_and_gradient(ConcordRegularizer(lam, tol=tol), z)


def assert_accurate(found, z, lam):
    value, gradient = general(z.double(), lam, 1e-8)
    assert float(found[0]) == pytest.approx(float(value), rel=1e-3)
    assert (found[1] - gradient).norm() < 0.044 * gradient.norm()  # so the cosine is above 0.999


@pytest.fixture
def calls(monkeypatch):
    """The results of the compiled calls."""
    results, gain = [], compiled.gain
    monkeypatch.setattr(
        compiled, "gain", lambda *given: results.append(gain(*given)) or results[-1]
    )
    return results


@pytest.fixture
def no_handover(monkeypatch):
    monkeypatch.setattr(compiled, "max_sweeps", lambda rows: 5000)


@pytest.mark.parametrize("lam", [0.06, 0.2])
@pytest.mark.parametrize("name", FEATURES)
def test_the_default_keeps_its_bounds(name, lam, calls):
    z = FEATURES[name]()
    assert_accurate(value_and_gradient(ConcordRegularizer(lam), z), z, lam)
    assert calls[0].is_solved or (name, lam) in HANDED_OVER


def test_the_default_stops_before_the_tolerance_of_fit(calls):
    for tol in None, 1e-5:
        ConcordRegularizer(0.1, tol=tol)(Z.double())
    assert calls[0].sweeps < calls[1].sweeps


def test_a_tiny_gain_is_not_lost_to_rounding():
    z = noise(256, 128)
    lam = float(torch.corrcoef(z.T).fill_diagonal_(0).abs().max()) - 0.002
    found = value_and_gradient(ConcordRegularizer(lam), z)
    assert 0 < found[0] < 1e-7
    assert_accurate(found, z, lam)


@pytest.mark.parametrize("name", ["linear", "wide ReLU", "dead and rare", "scales"])
def test_it_agrees_with_the_general_path(name, calls, no_handover):
    z = FEATURES[name]().double()
    found = value_and_gradient(ConcordRegularizer(0.2, tol=1e-11), z)
    assert calls[0].is_solved
    torch.testing.assert_close(found, general(z, 0.2, 1e-11), rtol=1e-6, atol=1e-9)


def test_it_agrees_with_an_install_without_kernels(monkeypatch, use_backend, calls, no_handover):
    z = layer(30, 12).double()
    found = value_and_gradient(ConcordRegularizer(0.2, tol=1e-10), z)
    monkeypatch.setattr(cpu, "library", lambda: None)
    use_backend(PlainBackend())
    torch.testing.assert_close(found, value_and_gradient(ConcordRegularizer(0.2, tol=1e-10), z))
    assert len(calls) == 1


@pytest.mark.parametrize("shape", [(128, 100), (40, 150)])
def test_the_default_gradient_matches_finite_differences(shape):
    z = layer(*shape)
    _, gradient = value_and_gradient(ConcordRegularizer(0.15), z)
    along, across = gradient.double() / gradient.norm(), noise(*shape).double()
    for direction in along, along + across / across.norm():
        ends = (z.double() + step * direction for step in (1e-4, -1e-4))
        above, below = (ConcordRegularizer(0.15, tol=1e-11)(end) for end in ends)
        slope = float((gradient * direction).sum())
        assert float(above - below) / 2e-4 == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("name", ["linear", "wide ReLU"])
def test_tol_bounds_the_kkt_residual(name, tol, calls):
    z = FEATURES[name]()
    ConcordRegularizer(0.1, tol=tol)(z)
    omega, S = calls[0].reached.omega.coo().to_dense().double(), torch.corrcoef(z.double().T)
    gradient = (omega @ S + S @ omega) / 2 - omega.diag().reciprocal().diag()
    lam = 0.1 * (1 - torch.eye(len(S)))
    residual = torch.where(omega != 0, (gradient + lam * omega.sign()).abs(), gradient.abs() - lam)
    assert tol / 100 < residual.max() <= tol + 1e-6


def test_an_unreachable_tol_warns():
    with pytest.warns(ct.ConvergenceWarning):
        ConcordRegularizer(0.1, tol=1e-12)(layer(40, 20))


@pytest.mark.parametrize("name", ["linear", "faint collinear block"])
def test_errors_do_not_build_up_over_warm_starts(name, calls):
    z, regularizer = FEATURES[name](), ConcordRegularizer(0.1)
    for _ in range(compiled.MAX_REUSES + 2):
        z = z + 0.002 * z.roll(1, dims=1) / z.roll(1, dims=1).std(dim=0) * z.std(dim=0)
        found = value_and_gradient(regularizer, z)
        if calls[-1].reached.reuses == compiled.MAX_REUSES:
            assert_accurate(found, z, 0.1)
    assert [call.reached.reuses for call in calls] == [*range(compiled.MAX_REUSES + 1), 0]
    assert calls[1].sweeps < calls[0].sweeps


def test_the_start_of_an_unlike_batch_is_not_used():
    regularizer = ConcordRegularizer(0.1)
    regularizer(Z.flip(1))
    assert regularizer(Z) == ConcordRegularizer(0.1)(Z)


@pytest.mark.parametrize(("limit", "value"), [("MAX_WORK", 10**6), ("PAIRS_PER_NODE", 2)])
def test_the_general_path_finishes_what_exceeds_a_limit(limit, value, monkeypatch, calls):
    monkeypatch.setattr(compiled, limit, value)
    assert_accurate(value_and_gradient(ConcordRegularizer(0.1), Z), Z, 0.1)
    assert not calls[0].is_solved


@pytest.mark.parametrize("name", SLOW_FEATURES)
def test_slow_features_cost_about_the_sweeps_of_the_general_path(name, calls, monkeypatch):
    def general_sweeps():
        regularizer, total = ConcordRegularizer(0.15), 0
        for step in range(3):
            regularizer(z.roll(step, dims=1))
            assert regularizer.graph.converged
            total += regularizer.graph.n_iter
        return total

    z = SLOW_FEATURES[name]()
    after_handover = general_sweeps()
    monkeypatch.setattr(compiled, "covers", lambda rows: False)
    assert after_handover < 1.5 * general_sweeps()
    (call,) = calls  # the later batches go straight to the general path
    assert not call.is_solved and call.sweeps <= 60


def test_the_compiled_call_returns_once_the_features_are_easy(calls):
    z, regularizer = SLOW_FEATURES["rank 2"](), ConcordRegularizer(0.15)
    for batch in z, noise(*z.shape), layer(*z.shape):
        regularizer(batch)
    assert [call.is_solved for call in calls] == [False, True]


def test_a_repeated_slow_batch_needs_next_to_no_sweeps(calls):
    z, regularizer = SLOW_FEATURES["sparse ReLU"](), ConcordRegularizer(0.15)
    for _ in range(4):
        regularizer(z)
    assert calls[-1].is_solved and sum(call.sweeps for call in calls[1:]) <= 4


def test_a_saved_module_remembers_that_the_features_are_slow(calls):
    z, saved = SLOW_FEATURES["rank 2"](), ConcordRegularizer(0.1)
    saved(z)
    assert through_a_file(saved)(z.flip(1)) == saved(z.flip(1))
    assert len(calls) == 1


def test_many_rows_of_many_features_take_the_general_path():
    shapes = (399, 1024), (1024, 512), (400, 1024), (300, 600)
    assert [compiled.covers(torch.empty(shape)) for shape in shapes] == [True, True, False, False]


@pytest.mark.parametrize("shape", [(300, 400), (100, 500)])
def test_the_thread_count_does_not_matter(shape, threads):
    results = []
    for count in 1, 3:
        threads(count)
        results.append(value_and_gradient(ConcordRegularizer(0.1), layer(*shape)))
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_the_graph_is_that_of_fit():
    regularizer, z = ConcordRegularizer(0.1), Z.clone()
    regularizer(z)
    z.zero_()
    regularizer.lam = 0.5
    graph, expected = regularizer.graph, ct.fit(Z, 0.1)
    assert graph.converged and graph.kkt <= 1e-4 and graph is regularizer.graph
    assert (graph.lam, graph.n_samples) == (0.1, len(Z))
    np.testing.assert_allclose(dense(graph.omega), dense(expected.omega), atol=5e-3)
    np.testing.assert_allclose(dense(graph.precision), dense(expected.precision), atol=0.05)


def through_a_file(regularizer):
    stream, fresh = io.BytesIO(), ConcordRegularizer(0.1)
    torch.save(regularizer.state_dict(), stream)
    fresh.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    return fresh


@pytest.mark.parametrize(
    "clone", [through_a_file, copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module))]
)
def test_saving_and_looking_do_not_change_the_next_step(clone, calls):
    saved, untouched = ConcordRegularizer(0.1), ConcordRegularizer(0.1)
    saved(Z), untouched(Z)
    other, z = clone(saved), Z + 0.003 * Z.roll(1, dims=1)
    assert repr(other.graph) == repr(saved.graph)
    assert other(z) == saved(z) == untouched(z)
    assert calls[-1].reached.reuses == 1


@pytest.mark.parametrize("use_reentrant", [False, True])
@pytest.mark.parametrize("features", [Z, FEATURES["faint collinear block"]()], ids=["easy", "slow"])
def test_checkpointing_gives_the_same_gradient(features, use_reentrant):
    z = features.clone().requires_grad_()
    checkpoint(ConcordRegularizer(0.1), z, use_reentrant=use_reentrant).backward()
    expected = value_and_gradient(ConcordRegularizer(0.1), features)[1]
    if features is Z or not use_reentrant:
        assert torch.equal(z.grad, expected)
    else:  # the second pass starts at the first one's graph
        assert (z.grad - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("row", [0, 77])
def test_a_non_finite_batch_gives_nan_and_is_forgotten(bad, row):
    regularizer, z = ConcordRegularizer(0.1), Z.clone()
    z[row, 100] = bad
    expected = regularizer(Z)
    value, gradient = value_and_gradient(regularizer, z)
    assert value.isnan() and gradient.isnan().all()
    assert regularizer.graph.n_edges > 0
    assert float(regularizer(Z)) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.parametrize("z", [torch.ones(9, 5), noise(9, 1), noise(500, 4)])
def test_no_edges_give_exact_zeros(z):
    value, gradient = value_and_gradient(ConcordRegularizer(0.3), z)
    assert value == 0 and not gradient.any()


def test_a_second_derivative_is_refused():
    z = Z.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(ConcordRegularizer(0.1)(z), z, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        gradient.square().sum().backward()
