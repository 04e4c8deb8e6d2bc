"""The shortcuts for large tables give what the direct computations give."""

import warnings

import pytest
import torch

import concord_torch as ct
from concord_torch._base.runtime import buffers
from concord_torch._inference import constraints, estimates, low_rank

N, P = 900, 40


def table():
    return ct.datasets.ar2(N, P).X


def normalised(X):
    return torch.nn.functional.layer_norm(X, X.shape[1:]) * torch.linspace(1, 3, X.shape[1])


def statistics(X, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ct.ConcordWarning)
        found = ct.infer(X, **options)
    tests = [found.test(0, other) for other in range(1, P)]
    return found.edge_index, torch.tensor([one.interval for one in tests])


def assert_same(one, other):
    assert one[0].equal(other[0]) and one[0].numel()
    torch.testing.assert_close(one[1], other[1], rtol=0, atol=1e-5)


def varying_in_one_cluster(X):
    X[30:, 1] = 0
    return X


@pytest.mark.parametrize("change", [lambda X: X, normalised, varying_in_one_cluster])
@pytest.mark.parametrize("covariates", [None, torch.arange(N).sqrt()])
def test_an_updated_precision_gives_the_jackknife_of_the_inverses(change, covariates, monkeypatch):
    X = change(table())
    options = {"clusters": torch.arange(N) // 30, "covariates": covariates, "transform": None}
    inverted, updates = statistics(X, **options), []
    update = estimates.GivenAllOthers._updated_precision

    def recorded(*arguments):
        updates.append(update(*arguments))
        return updates[-1]

    monkeypatch.setattr(estimates, "FEWEST_FOR_UPDATE", 1)
    monkeypatch.setattr(estimates.GivenAllOthers, "_updated_precision", recorded)
    assert_same(statistics(X, **options), inverted)
    assert sum(one is not None for one in updates) == 30 - (change is varying_in_one_cluster)


@pytest.mark.parametrize("transform", ["robust", "rank", None])
def test_pieces_give_what_the_whole_gives(transform, monkeypatch):
    X = table() * torch.randn(N, 1, generator=torch.Generator().manual_seed(0)).mul(0.5).exp()
    whole = statistics(X, transform=transform)
    monkeypatch.setattr(buffers, "PIECE_ENTRIES", 7 * N)
    monkeypatch.setattr(estimates, "SAMPLES_AT_A_TIME", 128)
    assert_same(statistics(X, transform=transform), whole)


@pytest.mark.parametrize("change", [lambda X: X, normalised])
def test_float32_is_tested_as_its_float64_copy_and_left_unchanged(change):
    X = change(table()).float()
    original = X.clone()
    assert_same(statistics(X), statistics(X.double()))
    assert X.equal(original)


@pytest.mark.parametrize(
    ("change", "has_none"),
    [
        (lambda X: X, True),
        (lambda X: X.cumsum(dim=1), True),  # many small eigenvalues, with no gap
        (lambda X: X.index_fill(1, torch.tensor([3]), 5.0), True),
        (normalised, False),
        (lambda X: normalised(X).bfloat16(), False),
        (lambda X: normalised(X) + 1000, False),
        (lambda X: normalised(X) * 1e-25, False),
        (lambda X: normalised(X) * 3e37, False),
        (lambda X: torch.cat([X, X[:, :1]], dim=1), False),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_float32_rules_out_only_constraints_that_are_absent(change, has_none, dtype, monkeypatch):
    monkeypatch.setattr(constraints, "FEWEST_FOR_FLOAT32", 1)
    X = change(table()).to(dtype)
    assert constraints.are_ruled_out(X) == has_none
    assert (constraints.find(X.double().T.corrcoef().nan_to_num()).count == 0) == has_none


def test_the_low_rank_fit_in_float32_gives_the_estimates_of_float64(monkeypatch):
    X = ct.datasets.ar2(2500, 210).X
    X = normalised(X + X[:, :1].flip(0) * torch.linspace(-1, 1, 210))
    narrow = statistics(X, factors=1)
    monkeypatch.setattr(low_rank, "LEAST_ERROR_IN_FLOAT32", 1)
    wide = statistics(X, factors=1)
    assert narrow[0].equal(wide[0]) and 0 < (narrow[1] - wide[1]).abs().max() < 1e-4
