import copy
import io
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from reference import correlated, dense
from torch import nn

import concord_torch as ct
from concord_torch.nn import ConcordRegularizer

pytestmark = pytest.mark.filterwarnings("ignore:the regulariser sees about")
Z = correlated(40, 6)
BLOCKS = torch.block_diag(torch.ones(3, 3), torch.ones(3, 3)).bool()
MODES = pytest.mark.parametrize("mode", ["gain", "l1"])


def value_and_gradient(regularizer, z, *mask):
    z = z.clone().requires_grad_()
    value = regularizer(z, *mask)
    return value.detach(), torch.autograd.grad(value, z)[0]


@pytest.mark.parametrize("allowed", [None, BLOCKS])
def test_the_gain_is_the_difference_of_two_convex_minima(allowed):
    S = reference.covariance(Z)
    restricted = np.where(False if allowed is None else allowed, 0.1, np.inf)
    low, high = (reference.minimise(reference.concord_loss, S, lam)[1] for lam in (0.1, restricted))
    assert float(ConcordRegularizer(0.1, allowed)(Z)) == pytest.approx((high - low) / 6, abs=1e-6)


def test_l1_is_the_penalty_of_the_fit():
    omega = dense(ct.fit(Z, 0.1, tol=1e-9).omega)
    value = ConcordRegularizer(0.1, BLOCKS, mode="l1", tol=1e-9)(Z)
    assert float(value) == pytest.approx(0.1 * np.abs(omega[~BLOCKS.numpy()]).sum())


@MODES
@pytest.mark.parametrize("options", [{}, {"allowed": BLOCKS}, {"decay": 0.8}])
def test_gradcheck(mode, options):
    regularizer = ConcordRegularizer(0.15, mode=mode, tol=1e-14, **options)
    regularizer(Z[20:] + 1)
    z = Z[:10].clone().requires_grad_()
    assert torch.autograd.gradcheck(regularizer.eval(), z, atol=1e-6)


@MODES
def test_zero_when_every_edge_is_allowed(mode):
    allowed = ct.fit(Z, 0.3).omega.to_dense() != 0
    regularizer = ConcordRegularizer(0.3, allowed, mode=mode)
    value, gradient = value_and_gradient(regularizer, Z)
    assert regularizer.graph.n_edges > 0 == value == gradient.abs().sum()


def test_scale_does_not_matter():
    plain, expected_gradient = value_and_gradient(ConcordRegularizer(0.1), Z.float())
    extremes = 10.0 ** torch.tensor([-20, -5, 0, 0, 5, 20])
    torch.testing.assert_close(ConcordRegularizer(0.1)(Z.float() * extremes), plain)
    for size in 1e-20, 1e20:
        scale = size * torch.tensor([0.3, 0.5, 1, 1, 9, 90])
        _, scaled_gradient = value_and_gradient(ConcordRegularizer(0.1), Z.float() * scale)
        torch.testing.assert_close(scaled_gradient * scale, expected_gradient, atol=1e-4, rtol=0)


def test_it_starts_from_the_last_step():
    regularizer = ConcordRegularizer(0.1)
    counts = [(regularizer(Z), regularizer.graph.n_iter)[1] for _ in range(2)]
    assert counts[0] > 5 and counts[1] == 1


@MODES
def test_descent_removes_the_unwanted_edges_without_collapse(mode):
    mixing, regularizer = (
        torch.eye(6, dtype=Z.dtype).requires_grad_(),
        ConcordRegularizer(0.1, mode=mode),
    )
    optimizer = torch.optim.Adam([mixing], lr=0.02)
    for _ in range(200):
        optimizer.zero_grad()
        regularizer(Z @ mixing).backward()
        optimizer.step()
    assert regularizer.graph.n_edges == 0
    assert np.linalg.eigvalsh(reference.covariance((Z @ mixing).detach()))[0] > 0.6


def test_padding_is_ignored_even_if_it_is_nan():
    mask = torch.arange(10) < torch.tensor([[10], [3], [7], [0]])
    tokens = Z.view(4, 10, 6).masked_fill(~mask[..., None], torch.nan)
    value, gradient = value_and_gradient(ConcordRegularizer(0.1), tokens, mask.long())
    expected = value_and_gradient(ConcordRegularizer(0.1), tokens[mask])
    torch.testing.assert_close((value, gradient[mask]), expected)
    assert not gradient[~mask].any()


def test_channels_first():
    images = Z.view(2, 4, 5, 6).permute(0, 3, 1, 2)
    assert ConcordRegularizer(0.1, feature_dim=1)(images) == ConcordRegularizer(0.1)(Z)


@MODES
@pytest.mark.parametrize("rows", [2, 3, 16])
def test_batches_smaller_than_p_with_constant_units(mode, rows):
    z = correlated(rows, 32).float().relu()
    z[:, :3] = torch.tensor([0.0, 0.1, 7.0])
    value, gradient = value_and_gradient(ConcordRegularizer(0.2, mode=mode), z)
    assert value > 0 and gradient.isfinite().all()
    assert not gradient[:, :3].any()


@pytest.mark.parametrize("rows", [0, 1])
def test_a_last_batch_too_small_for_a_graph(rows):
    regularizer = ConcordRegularizer(0.1)
    regularizer(Z)
    graph = regularizer.graph
    value, gradient = value_and_gradient(regularizer, Z[:rows])
    assert value == 0 and not gradient.any()
    assert regularizer.graph is graph


def test_decay_blends_in_earlier_batches():
    regularizer = ConcordRegularizer(0.1, decay=0.5, tol=1e-10)
    regularizer(Z[:39])
    regularizer.eval()(Z[:5] * 9)
    _, gradient = value_and_gradient(regularizer.train(), Z[39:])
    S = np.cov(Z.numpy().T, aweights=[0.5] * 39 + [1])
    np.testing.assert_allclose(
        dense(regularizer.graph.omega),
        dense(ct.fit(covariance=S, lam=0.1, tol=1e-10).omega),
        atol=1e-7,
    )
    assert gradient.any()


@MODES
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast(mode, dtype):
    z = Z.to(dtype)
    with torch.autocast("cpu", dtype):
        value, gradient = value_and_gradient(ConcordRegularizer(0.1, mode=mode), z)
    expected, expected_gradient = value_and_gradient(ConcordRegularizer(0.1, mode=mode), z.float())
    assert value == expected and torch.equal(gradient, expected_gradient.to(dtype))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_non_finite_batch_is_skipped_by_grad_scaler_and_forgotten(bad):
    layer, regularizer = nn.Linear(6, 6), ConcordRegularizer(0.1, decay=0.9)
    optimizer, scaler = torch.optim.SGD(layer.parameters(), lr=0.1), torch.amp.GradScaler("cpu")
    regularizer(layer(Z.float()))
    before = copy.deepcopy((layer.state_dict(), regularizer.state_dict()))
    loss = regularizer(layer(Z.float()) + torch.where(Z[3, 2] == Z, bad, 0))
    scaler.scale(loss).backward()
    scaler.step(optimizer)
    assert not loss.isfinite()
    torch.testing.assert_close(
        (layer.state_dict(), regularizer.state_dict()), before, rtol=0, atol=0
    )


def test_compile():
    def gradient(wrap):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(6, 6), nn.Tanh(), ConcordRegularizer(0.1))
        run = wrap(model)
        (run(Z.float()) + run(Z[:20].float())).backward()
        return model[0].weight.grad

    torch.testing.assert_close(gradient(torch.compile), gradient(lambda m: m), atol=1e-4, rtol=0)


@MODES
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_training_goes_on_after(context, mode):
    regularizer, twin = (ConcordRegularizer(0.1, BLOCKS, mode=mode, decay=0.9) for _ in "12")
    with context():
        assert regularizer(Z * 1) == twin(Z)
    twin = ConcordRegularizer(0.1, BLOCKS, mode=mode, decay=0.9)
    twin(Z)
    torch.testing.assert_close(value_and_gradient(regularizer, Z), value_and_gradient(twin, Z))


def through_a_file(regularizer):
    stream = io.BytesIO()
    torch.save(nn.Sequential(regularizer).state_dict(), stream)
    fresh = nn.Sequential(ConcordRegularizer(0.1, BLOCKS, decay=0.9))
    fresh.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    return fresh[0]


@pytest.mark.parametrize("is_used", [True, False])
@pytest.mark.parametrize(
    "clone", [through_a_file, copy.deepcopy, lambda m: copy.deepcopy(m).half()]
)
def test_copies_carry_on_identically(clone, is_used):
    regularizer = ConcordRegularizer(0.1, BLOCKS, decay=0.9)
    if is_used:
        regularizer(Z[:20].clone().requires_grad_())
    other = clone(regularizer)
    assert repr(other.graph) == repr(regularizer.graph)
    assert other(Z[20:]) == regularizer(Z[20:])


def test_a_state_dict_of_version_1_loads():
    regularizer = ConcordRegularizer(0.1, decay=0.9)
    state = torch.load(
        Path(__file__).parents[1] / "stored" / "regularizer-v1.pt", weights_only=True
    )
    regularizer.load_state_dict(state)
    assert regularizer.running.n_samples == 40
    np.testing.assert_allclose(
        dense(regularizer.graph.omega), dense(ct.fit(Z, 0.1).omega), atol=1e-4
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ConcordRegularizer(0), "lam must be above 0"),
        (lambda: ConcordRegularizer(0.1, BLOCKS.triu()), "not symmetric"),
        (lambda: ConcordRegularizer(0.1, BLOCKS * 0.5), "boolean"),
        (lambda: ConcordRegularizer(0.1, BLOCKS)(Z[:, :5]), "expected 6 features"),
        (lambda: ConcordRegularizer(0.1)(Z[0]), "dimension of samples"),
        (lambda: ConcordRegularizer(0.1)(Z, Z > 0), r"mask must have shape \(40,\)"),
        (lambda: ConcordRegularizer(0.1, decay=1), "decay must be between"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
