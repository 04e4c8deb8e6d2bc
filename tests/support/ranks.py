"""What each process of the distributed tests runs: python ranks.py SCENARIO RANK SIZE FOLDER."""

import datetime
import os
import signal
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from reference import correlated
from torch import nn

import concord_torch as ct
from concord_torch._engine.fitting.distributed import SharedScanner
from concord_torch._kernels.native import NativeBackend

X = correlated(50, 9)


def own_rows(data):
    """Uneven shares. With three ranks, the last has none."""
    return data.split([13, len(data) - 13, 0])[dist.get_rank()]


def assert_same(graph, expected, tolerance=0.0):
    torch.testing.assert_close(graph.omega, expected.omega, rtol=0, atol=tolerance)
    assert graph.n_samples == expected.n_samples


def shared_scans(group, folder):
    wide, tiles, collect = correlated(30, 1601), [], NativeBackend.collect
    NativeBackend.collect = lambda *arguments: tiles.append(collect(*arguments))
    graph, shared_tiles = ct.fit(wide, 0.55, group=group), len(tiles)
    assert_same(graph, ct.fit(wide, 0.55))
    assert 0 < shared_tiles < 0.7 * (len(tiles) - shared_tiles)
    assert_same(ct.fit(wide, group=group), ct.fit(wide))
    options = {"lam": 0.2, "forbid": [(0, 1)], "penalty": "mcp"}
    assert_same(ct.fit(X, group=group, **options), ct.fit(X, **options))
    rounded = X * (1 + 1e-16 * 3 * dist.get_rank())
    for _ in ("write", "resume"):
        assert_same(
            ct.fit(rounded, 0.2, group=group, checkpoint=folder / "checkpoint"),
            ct.fit(X, 0.2),
            1e-4,
        )


def sharded_rows(group, folder):
    data = (X + 1e6).index_fill(1, torch.tensor([2]), 0.1)
    for rows in (own_rows(data), iter(own_rows(data).split(5))):
        with pytest.warns(ct.ConcordWarning, match="constant column 2"):
            graph, expected = (
                ct.fit(rows, 0.1, group=group, rows="sharded", tol=1e-10),
                ct.fit(data, 0.1, tol=1e-10),
            )
        assert_same(graph, expected, 1e-7)
        torch.testing.assert_close(graph.precision, expected.precision)


def bad_input_on_one_rank(group, folder):
    is_odd = dist.get_rank() == 1
    for arguments, message in [
        ({"X": X * torch.nan}, "NaN"),
        ({"solver": "best"}, "unknown solver"),
        ({"lam": -1}, "negative"),
        ({"lam": 0.3}, "differ in lam"),
        ({"lam": None}, "differ in lam"),
        ({"X": X[:, :5]}, "differ in shape"),
        ({"X": X.square()}, "data differs"),
        ({"rows": "sharded"}, "differ in rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            ct.fit(**{"X": X, "lam": 0.1, **(arguments if is_odd else {})}, group=group)
    assert ct.fit(X, 0.1, group=group).converged


def regularizer_under_ddp(group, folder):
    for options in (
        {},
        {"mode": "l1"},
        {"steps": 4, "decay": 0.9},
        {"decay": 0.9, "allowed": torch.eye(9).bool().flip(0)},
    ):
        models = []
        for sync in (True, False):
            torch.manual_seed(0)
            regularizer = ct.nn.ConcordRegularizer(0.1, sync=sync, tol=1e-11, **options)
            models.append(nn.Sequential(nn.Linear(9, 9), nn.Tanh(), regularizer).double())
        shared, alone = nn.parallel.DistributedDataParallel(models[0]), models[1]
        for batch in (X, X[:14], X[20:]):
            losses = shared(own_rows(batch)), alone(batch)
            sum(losses).backward()
            torch.testing.assert_close(*losses)
            torch.testing.assert_close(models[0][0].weight.grad, alone[0].weight.grad)
        assert alone[0].weight.grad.abs().max() > 0.01
        assert models[0](X * (torch.nan if dist.get_rank() else 1)).isnan()
        if dist.get_rank() == 0:
            assert models[0].eval()(X).isfinite()


def running_covariance(group, folder):
    running = ct.nn.RunningCovariance()
    assert running.across_ranks().n_samples == 0
    running.update(own_rows(X))
    torch.testing.assert_close(running.across_ranks().covariance, torch.cov(X.T, correction=0))


def library(group, folder):
    for scenario in (
        shared_scans,
        sharded_rows,
        bad_input_on_one_rank,
        regularizer_under_ddp,
        running_covariance,
    ):
        scenario(group, folder)


def killed_rank(group, folder):
    if dist.get_rank() == 1:
        SharedScanner.merged = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    with pytest.raises(RuntimeError):
        ct.fit(correlated(30, 600), 0.5, group=group)


def callback(group, folder):
    import lightning_model  # the other scenarios need not wait for Lightning

    rank, model = dist.get_rank(), lightning_model.Model(0)
    train, validation = lightning_model.TRAIN[:62], lightning_model.VALIDATION
    watchers = [
        ct.lightning.GraphLogger("encoder", 0.2, on=on, save_dir=folder)
        for on in ("train", "validation")
    ]
    trainer = lightning_model.run(
        watchers,
        model,
        train.split([32, 30])[rank],
        validation.split([3, 27])[rank],
        **{"strategy": "ddp", "devices": 2, "use_distributed_sampler": False},
    )
    for watcher, data in zip(watchers, (train, validation)):
        assert_same(
            watcher.graphs["encoder"], ct.fit(model.encoder(data).detach().double(), 0.2), 2e-3
        )
    assert len(trainer.logger.rows) == (4 if rank == 0 else 0)


if __name__ == "__main__":
    scenario, rank, size, folder = sys.argv[1], *map(int, sys.argv[2:4]), Path(sys.argv[4])
    # Lightning then sees processes that are already launched, as under torchrun.
    os.environ.update(LOCAL_RANK=str(rank), WORLD_SIZE=str(size), MASTER_ADDR="127.0.0.1")
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, datetime.timedelta(seconds=60), size, rank)
    globals()[scenario](dist.group.WORLD, folder)
    print("passed", flush=True)
    os._exit(0)  # an orderly exit would wait for the killed rank
