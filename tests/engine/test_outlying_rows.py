"""The warning that strong edges rest on a few outlying rows."""

import warnings

import pytest
import torch
from torch.nn import functional

import concord_torch as ct
from concord_torch._engine.fitting import influence


def gaussian(n=2000, p=24, seed=0):
    X = ct.datasets.ar2(n, p, seed=seed).X.float()
    return X / X.std(dim=0)


def messages(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return [str(one.message) for one in caught if "strongest edges" in str(one.message)]


class Lookup(torch.nn.Module):
    """Token 0 is huge in three features."""

    def __init__(self):
        super().__init__()
        table = gaussian()
        table[0, [0, 8, 16]] = 200
        self.embedding = torch.nn.Embedding.from_pretrained(table)

    def forward(self, input_ids):
        return self.embedding(input_ids)


def recorded(positions, **options):
    ids = torch.randint(1, 2000, (60, 20), generator=torch.Generator().manual_seed(0))
    ids[torch.arange(60), positions] = 0
    model = Lookup()
    with ct.nn.Recorder(model, "embedding", **options) as recorder:
        model(input_ids=ids)
    return recorder.table()


@pytest.mark.parametrize("count", [3, 20, 200])
@pytest.mark.parametrize("shift", [30, -1e4])
def test_rows_shifted_in_two_columns_are_counted(count, shift):
    X = gaussian()
    X[7 : 7 + count, [2, 15]] += shift
    (message,) = messages(ct.fit, X, lam=0.1)
    assert f"to {count} outlying rows" in message and "rows 7, 8, 9" in message


def test_rows_on_another_scale_are_found():
    X = gaussian()
    X[:40] = 50 * torch.randn(40, 1, generator=torch.Generator().manual_seed(0)) + X[:40]
    assert "outlying rows" in messages(ct.fit, X, lam=0.1)[0]


def test_one_row_is_named():
    X = gaussian()
    X[11, [2, 15]] = 500
    assert "a single row: row 11 (counted from 0)" in messages(ct.fit, X, lam=0.1)[0]


def test_outliers_that_only_add_to_a_real_edge_are_not_reported():
    X = gaussian()
    X[:, 1] = X[:, 0] + 0.3 * X[:, 1]
    X[:20, :2] += 30
    assert not messages(ct.fit, X[:, :2], lam=0.1)


def test_first_tokens_are_recognised_and_the_advice_works(monkeypatch):
    monkeypatch.setattr(influence, "MOST_CELLS", 100)  # a recorded table is checked at any size
    table = recorded(0)
    for found in messages(ct.fit, table, lam=0.1), messages(ct.infer, table, transform=None):
        assert "60 outlying rows, 5% of all" in found[0] and "skip_first=1" in found[0]
        assert "all are at position 0 and all have the token id 0" in found[0]
    assert not messages(ct.fit, recorded(0, skip_first=1), lam=0.1)


def test_a_token_at_any_position_needs_a_mask():
    (message,) = messages(ct.fit, recorded(torch.arange(60) % 20), lam=0.1)
    assert "Of these, all have the token id 0." in message and "Recorder mask=" in message


ORDINARY = {
    "gaussian": lambda z: z,
    "relu": lambda z: (z - 1.5).relu(),
    "gelu": lambda z: functional.gelu(2 * z - 3),
    "log-normal": torch.exp,
    "binary": lambda z: (z > 1.5).float(),
}


@pytest.mark.parametrize("kind", ORDINARY)
@pytest.mark.parametrize("seed", range(3))
def test_sparse_and_skewed_features_are_not_outliers(kind, seed):
    z = gaussian(5000, seed=seed)
    found = messages(ct.fit, ORDINARY[kind]((z + z.roll(1, dims=1)) / 2**0.5), lam=0.05)
    # Two units that rarely fire can get an edge from one coincidence, which is rightly reported.
    assert all("a single row" in one and kind in ("relu", "gelu") for one in found)
