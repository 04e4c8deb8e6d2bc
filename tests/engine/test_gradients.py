"""The differentiable fit, against finite differences."""

import pytest
import reference
import torch
from reference import correlated
from torch.autograd import gradcheck

import concord_torch as ct

TOLERANCES = {"eps": 1e-6, "atol": 1e-5, "rtol": 1e-4}


def outputs(graph):
    assert 0 < graph.n_edges < graph.n_nodes * (graph.n_nodes - 1) / 2
    return graph.omega.to_dense(), graph.partial_correlation.values(), graph.edge_weight


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"standardize": False},
        pytest.param({"ridge": 0.2}, marks=pytest.mark.slow),
        pytest.param({"free": [(0, 4)]}, marks=pytest.mark.slow),
    ],
)
def test_data_and_scalar_lam(options, form):
    X, lam = (
        correlated(9, 5).requires_grad_(),
        torch.tensor(0.3, dtype=torch.float64).requires_grad_(),
    )
    assert gradcheck(lambda *a: outputs(ct.fit(*a, tol=1e-13, **options)), (X, lam), **TOLERANCES)


@pytest.mark.parametrize("standardize", [True, False])
def test_covariance_and_matrix_lam(standardize):
    S = torch.cov(correlated(30, 4).T).requires_grad_()
    lam = torch.tensor(reference.mixed_lam(4, seed=1) + 0.05, requires_grad=True)

    def fitted(S, lam):
        return outputs(ct.fit(covariance=S, lam=lam, standardize=standardize, tol=1e-13))

    assert gradcheck(fitted, (S, lam), **TOLERANCES)


def test_a_batch(form):
    batch = torch.stack([correlated(6, 4, seed) for seed in (0, 2)]).requires_grad_()

    def fitted(batch):
        return torch.cat([graph.edge_weight for graph in ct.fit(batch, 0.3, tol=1e-13)])

    assert gradcheck(fitted, batch, **TOLERANCES)


def test_backends_and_precisions_agree(backend):
    gradients = []
    for dtype in (torch.float64, torch.float32):
        X = correlated(40, 8).to(dtype).requires_grad_()
        ct.fit(X, 0.2, tol=1e-5).edge_weight.square().sum().backward()
        gradients.append(X.grad.double())
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)


def test_a_chosen_lam_is_held_fixed():
    X = correlated(200, 12).requires_grad_()
    chosen = ct.fit(X)
    pair = (torch.autograd.grad(g.edge_weight.sum(), X)[0] for g in (chosen, ct.fit(X, chosen.lam)))
    torch.testing.assert_close(*pair, atol=1e-4, rtol=0)


def test_what_is_kept_for_backward_does_not_grow_with_the_iterations():
    def saved(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), print):
            graph = ct.fit(correlated(40, 8).requires_grad_(), 0.1, tol=tol)
        return graph.n_iter, sum(sizes)

    (few, small), (many, large) = saved(1e-3), saved(1e-13)
    assert many > 2 * few
    assert small == large > 0


def test_a_constant_column_gets_zero():
    X = torch.cat([correlated(30, 4), torch.ones(30, 1)], dim=1).requires_grad_()
    with pytest.warns(ct.ConcordWarning, match="constant"):
        ct.fit(X, 0.1).omega.to_dense().square().sum().backward()
    assert X.grad[:, :4].abs().sum() > 0 == X.grad[:, 4].abs().sum()


def test_no_grad_records_nothing():
    with torch.no_grad():
        graph = ct.fit(correlated(30, 4).requires_grad_(), 0.1)
    assert not graph.omega.requires_grad


@pytest.mark.slow
def test_fit_inside_a_compiled_function():
    def loss(X):
        return ct.fit(X * 2, 0.1).edge_weight.square().sum()

    X = correlated(30, 5).requires_grad_()
    pair = (
        torch.autograd.grad(f(X), X)[0] for f in (loss, torch.compile(loss, backend="aot_eager"))
    )
    torch.testing.assert_close(*pair)


@pytest.mark.parametrize("option", [{"loss": "gaussian"}, {"penalty": "mcp"}])
def test_other_methods_refuse(option):
    with pytest.raises(ValueError, match=f"gradients are not supported with {next(iter(option))}"):
        ct.fit(correlated(30, 4).requires_grad_(), 0.1, **option)
