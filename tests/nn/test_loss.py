import numpy as np
import pytest
import reference
import torch
from reference import correlated, dense

import concord_torch as ct
from concord_torch.nn import ConcordLoss

X = correlated(400, 8)


def train(make_optimizer, batches):
    criterion = ConcordLoss(8, lam=0.15).double()
    optimizer = make_optimizer(criterion.parameters())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        criterion(batch).backward()
        optimizer.step()
        criterion.proximal_step()
        schedule.step()
    return criterion


@pytest.mark.parametrize(
    "make_optimizer",
    [
        lambda p: torch.optim.SGD(p, lr=0.1),
        lambda p: torch.optim.SGD(p, lr=0.03, momentum=0.9),
        lambda p: torch.optim.Adam(p, lr=0.03),
        lambda p: torch.optim.RMSprop(p, lr=0.01),
    ],
    ids=["sgd", "momentum", "adam", "rmsprop"],
)
def test_any_optimiser_reaches_the_optimum_of_fit(make_optimizer):
    criterion, graph = train(make_optimizer, [X] * 600), ct.fit(X, 0.15, tol=1e-9)
    np.testing.assert_array_equal(dense(criterion.omega) != 0, dense(graph.omega) != 0)
    np.testing.assert_allclose(
        dense(criterion.partial_correlation), dense(graph.partial_correlation), atol=1e-3
    )
    assert criterion(X).item() == pytest.approx(graph.objective, abs=1e-6)


def test_minibatches_come_close():
    generator = torch.Generator().manual_seed(0)
    batches = [X[torch.randperm(400, generator=generator)[:128]] for _ in range(600)]
    criterion = train(lambda p: torch.optim.Adam(p, lr=0.02), batches)
    assert criterion(X).item() == pytest.approx(ct.fit(X, 0.15).objective, abs=0.01)
    assert (criterion.off_diagonal == 0).any()


def test_value_and_gradients():
    criterion, z = ConcordLoss(8, lam=0.15).double(), X[:12].clone().requires_grad_()
    for parameter in criterion.parameters():
        parameter.data = torch.linspace(-0.3, 0.4, len(parameter), dtype=torch.float64) + 0.01
    expected = reference.objective(dense(criterion.omega), reference.covariance(X[:12]), 0.15)
    assert criterion(z).item() == pytest.approx(expected)
    assert torch.autograd.gradcheck(lambda z, *_: criterion(z), (z, *criterion.parameters()))


def test_constant_units_one_row_and_autocast():
    criterion, z = ConcordLoss(8), X.float().index_fill(1, torch.tensor([2]), 0)
    with torch.autocast("cpu", torch.bfloat16):
        loss = criterion(z) + criterion(z[:1])
    loss.backward()
    assert loss.item() == pytest.approx(4)
    assert criterion.log_diagonal.grad.abs().max() < 1e-6


def test_a_non_finite_batch_reaches_the_gradients():
    criterion = ConcordLoss(8)
    criterion(X.float().log()).backward()
    assert criterion.off_diagonal.grad.isnan().all()


def test_the_proximal_step_needs_the_gradients():
    criterion = ConcordLoss(8)
    criterion(X.float())
    with pytest.raises(RuntimeError, match="before zero_grad"):
        criterion.proximal_step()
