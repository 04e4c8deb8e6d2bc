"""The regulariser with steps=, against the exact one."""

import pytest
import torch
from reference import correlated
from watchers import Operations

import concord_torch as ct
from concord_torch.nn import ConcordRegularizer

pytestmark = pytest.mark.filterwarnings("ignore:the regulariser sees about")
Z = correlated(40, 6)
CHAIN = (torch.arange(6)[:, None] - torch.arange(6)).abs() == 1
MASK = torch.arange(10) < torch.tensor([[0], [10], [3], [7]])
OPTIONS = [{}, {"allowed": CHAIN}, {"decay": 0.8}, {"decay": 0.8, "allowed": CHAIN}]
EVERY_WAY = pytest.mark.parametrize("options", OPTIONS, ids=lambda own: "+".join(own))


def value_and_gradient(regularizer, z, *mask):
    z = z.clone().requires_grad_()
    value = regularizer(z, *mask)
    return value.detach(), torch.autograd.grad(value, z)[0]


@EVERY_WAY
@pytest.mark.parametrize("masked", [False, True])
def test_many_steps_give_the_exact_gain(options, masked):
    ours, exact = (ConcordRegularizer(0.1, **options, **o) for o in ({"steps": 300}, {"tol": 1e-9}))
    for z in Z, Z.flip(0).square() + 5:
        padded = z.view(4, 10, 6).masked_fill(~MASK[..., None], torch.nan)
        given = (padded, MASK) if masked else (z,)
        torch.testing.assert_close(
            value_and_gradient(ours, *given), value_and_gradient(exact, *given), atol=1e-5, rtol=0
        )
        assert ours.graph.n_samples == exact.graph.n_samples
        torch.testing.assert_close(
            ours.graph.precision, exact.graph.precision, atol=1e-3, rtol=1e-3
        )


def test_many_features_with_constant_units():
    z = correlated(12, 60).relu()
    z[:, :3] = torch.tensor([0.0, 0.1, 7.0])
    ours, exact = ConcordRegularizer(0.4, steps=400), ConcordRegularizer(0.4, tol=1e-9)
    torch.testing.assert_close(
        value_and_gradient(ours, z), value_and_gradient(exact, z), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("rank", [1, 3, 30])
@pytest.mark.parametrize("steps", [1, 3, 8, 12, 20])
def test_it_is_a_useful_lower_bound_even_on_collapsed_features(rank, steps):
    torch.manual_seed(rank)
    z = torch.randn(200, rank) @ torch.randn(rank, 64) + 0.1 * torch.randn(200, 64)
    exact = ConcordRegularizer(0.15, tol=1e-3)(z)
    assert 0.1 * exact < ConcordRegularizer(0.15, steps=steps)(z) <= exact


@pytest.mark.parametrize(("rows", "lam"), [(256, 0.15), (2000, 0.1)])
def test_its_gradient_on_real_activations(real_data, rows, lam):
    z = torch.from_numpy(real_data("activations")[:rows]).float()
    ours, exact = (value_and_gradient(ConcordRegularizer(lam, steps=k), z)[1] for k in (8, None))
    assert torch.cosine_similarity(ours.flatten(), exact.flatten(), dim=0) > 0.95


def test_it_is_zero_without_unwanted_edges():
    z = ct.datasets.ar2(3000, 6).X
    band = (torch.arange(6)[:, None] - torch.arange(6)).abs() < 4
    for regularizer in ConcordRegularizer(0.9, steps=8), ConcordRegularizer(0.3, band, steps=8):
        value, gradient = value_and_gradient(regularizer, z)
        assert value == 0 and not gradient.any()


@EVERY_WAY
@pytest.mark.parametrize("mask", [None, MASK])
def test_it_runs_on_meta_tensors_in_few_operations(options, mask):
    regularizer = ConcordRegularizer(0.1, steps=8, **options)
    regularizer(Z)
    z = torch.empty(4, 10, 6, device="meta", requires_grad=True)
    regularizer(z, mask if mask is None else mask.to("meta")).backward()
    assert z.grad.shape == z.shape
    with Operations() as counted:
        regularizer(Z.view(4, 10, 6).requires_grad_(), mask).backward()
    assert counted.host_reads == 0
    assert counted.total <= (1000 if "allowed" in options else 300)


@pytest.mark.parametrize(
    ("options", "backend"),
    [
        ({}, "eager"),
        (OPTIONS[2], "eager"),
        (OPTIONS[3], "aot_eager"),
        pytest.param(OPTIONS[3], "inductor", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_it_compiles_whole(options, backend):
    torch.compiler.reset()
    plain, inner = (ConcordRegularizer(0.1, steps=2, **options) for _ in "12")
    compiled = torch.compile(inner, fullgraph=True, backend=backend)
    for z in Z, Z.square(), Z + 1:
        given = z.view(4, 10, 6), MASK
        torch.testing.assert_close(
            value_and_gradient(compiled, *given), value_and_gradient(plain, *given)
        )
    assert inner.graph.n_edges == plain.graph.n_edges > 0


@EVERY_WAY
def test_batches_that_are_empty_or_not_finite(options):
    regularizer, twin = (ConcordRegularizer(0.1, steps=4, **options) for _ in "12")
    for rows in Z[:0], Z[:1]:
        value, gradient = value_and_gradient(regularizer.eval(), rows)
        assert value == 0 and not gradient.any() and regularizer.graph is None
    regularizer.train()(Z), twin(Z)
    for bad in torch.nan, torch.inf:
        value, gradient = value_and_gradient(regularizer, Z.masked_fill(Z[3, 2] == Z, bad))
        assert value.isnan() and gradient.isnan().any()
    assert regularizer(Z[:20]) == twin(Z[:20])


def test_autocast_and_scale_do_not_reach_it():
    z, regularizer = Z.bfloat16(), ConcordRegularizer(0.1, steps=8)
    with torch.autocast("cpu"):
        value = regularizer(z)
    assert value == regularizer(z.float()) == regularizer(z.float() * 2.0**-80)


def test_a_second_derivative_is_refused():
    z = Z.clone().requires_grad_()
    (first_gradient,) = torch.autograd.grad(
        ConcordRegularizer(0.1, steps=3)(z), z, create_graph=True
    )
    with pytest.raises(RuntimeError, match="no second derivative"):
        first_gradient.square().sum().backward()


@pytest.mark.parametrize("rows", [200, 15])
def test_with_allowed_edges_it_follows_the_exact_gradient_on_strongly_correlated_features(rows):
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(rows, 48, generator=generator).cumsum(dim=1)
    z = z + 6 * torch.randn(rows, 1, generator=generator)
    z[:, 5] = 1
    chain = (torch.arange(48)[:, None] - torch.arange(48)).abs() == 1
    gradients = [
        torch.autograd.grad(ConcordRegularizer(0.15, chain, steps=k)(z.requires_grad_()), z)[0]
        for k in (None, 8)
    ]
    assert (
        torch.cosine_similarity(*(first_gradient.flatten() for first_gradient in gradients), dim=0)
        > 0.9
    )
