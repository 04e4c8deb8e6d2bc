"""The recipes of docs/training.md, run from the page itself."""

import pytest
import torch
from recipes import accumulation, block_with
from reference import correlated
from torch import nn

import concord_torch as ct


@pytest.mark.parametrize("count", [1, 3, 8])
@pytest.mark.parametrize("steps", [None, 8])
def test_accumulation_gives_the_gradient_of_one_large_batch(count, steps):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 8), nn.Dropout(0.1), nn.Tanh()).double()
    batches = correlated(200, 6).chunk(count)
    regularizer = ct.nn.ConcordRegularizer(0.15, steps=steps, tol=1e-10)
    with torch.random.fork_rng():
        penalty = regularizer(torch.cat([model(batch) for batch in batches]))
    (expected,) = torch.autograd.grad(penalty, model[0].weight)
    gradients = accumulation()["penalty_gradients"](regularizer, model, batches)
    for batch, gradient in zip(batches, gradients):
        (model(batch) * gradient).sum().backward()
    assert expected.abs().max() > 0.01
    torch.testing.assert_close(model[0].weight.grad, expected)


@pytest.mark.slow
def test_graph_convolutions_in_pyg():
    pyg = pytest.importorskip("torch_geometric")
    X = ct.datasets.ar2(500, 12).X
    X[:, 5] = X[:, 5].flip(0)  # an isolated node
    graph, x = ct.fit(X, 0.15), torch.randn(12, 8)
    assert graph.degree[5] == 0
    layers, outputs = [], []

    def watched(kind):
        def make(*args, **kwargs):
            layers.append(kind(*args, **kwargs))
            layers[-1].register_forward_hook(lambda _, __, output: outputs.append(output))
            return layers[-1]

        return make

    scope = {name: watched(getattr(pyg.nn, name)) for name in ("GCNConv", "ChebConv")}
    scope |= {**vars(pyg.utils), "graph": graph, "x": x}
    exec(block_with("ChebConv(") + block_with("normalize=False"), scope)

    def normalised(matrix):
        scale = matrix.abs().sum(dim=1).rsqrt().nan_to_num(posinf=0)
        return scale[:, None] * matrix * scale

    signed = graph.partial_correlation.to_dense().float()
    gcn, cheb, signed_gcn = layers
    shift = -normalised(signed.abs().fill_diagonal_(0))
    powers = x, shift @ x, 2 * shift @ shift @ x - x
    expected = [
        normalised(signed.abs()) @ gcn.lin(x),
        sum(linear(power) for linear, power in zip(cheb.lins, powers)),
        normalised(signed) @ signed_gcn.lin(x),
    ]
    torch.testing.assert_close(outputs, expected)
    assert cheb(x, graph.edge_index, graph.edge_weight.float()).isnan().any()
