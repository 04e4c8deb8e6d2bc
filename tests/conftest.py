import functools
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from concord_torch._engine.fitting import dataset
from concord_torch._engine.problem import forms
from concord_torch._kernels.native import NativeBackend
from concord_torch._kernels.plain import PlainBackend

# The problems in these test files are large enough for the kernels to use threads.
THREADED = ("kernels", "correlated", "properties", "right_answers", "scale", "joint")


def pytest_addoption(parser):
    parser.addoption("--wheel", help="test this wheel, instead of building one")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Run the whole suite in several processes, unless -n is given."""
    is_unset = getattr(config.option, "numprocesses", 0) is None and not config.option.usepdb
    if is_unset and not config.option.file_or_dir and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.dist = min(os.cpu_count(), 4), "worksteal"
        os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # idle threads must not spin
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def seeded():
    """So that no test depends on which others ran before it."""
    torch.default_generator.manual_seed(0)


@pytest.fixture(autouse=True)
def worker_threads(request):
    if hasattr(request.config, "workerinput"):
        torch.set_num_threads(2 if request.path.stem.removeprefix("test_") in THREADED else 1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


def find_data():
    """Return CONCORD_TORCH_DATA, or else a `data` folder in the clone or in one beside it."""
    if "CONCORD_TORCH_DATA" in os.environ:
        return Path(os.environ["CONCORD_TORCH_DATA"])
    files = sorted(Path(__file__).parents[2].glob("*/data/stocks.csv.gz"))
    return files[0].parent if files else None


@pytest.fixture(scope="session")
def real_data():
    folder = find_data()
    if folder is None or not folder.is_dir():
        pytest.skip("the reference data sets are absent; set CONCORD_TORCH_DATA to their folder")

    @functools.cache
    def read(name):
        if (folder / f"{name}.npy").exists():
            return np.load(folder / f"{name}.npy").astype(np.float64)
        if name == "leukemia-4433":
            return read("leukemia").iloc[:, :4433]
        return pd.read_csv(next(folder.glob(f"{name}.csv*")))

    return read


@pytest.fixture(params=["covariance", "data"])
def form(request, monkeypatch):
    """Runs a test in each form of the problem, whatever the shape of its data."""
    monkeypatch.setattr(dataset, "prefers_covariance", lambda *_: request.param == "covariance")
    return request.param


@pytest.fixture
def use_backend(monkeypatch):
    return lambda backend: monkeypatch.setattr(forms, "backend_for", lambda device: backend)


@pytest.fixture(params=["blocks", "rows", "plain"])
def backend(request, use_backend):
    """The compiled kernels with and without their blocks of S, and plain torch."""
    chosen = {
        "blocks": NativeBackend(),
        "rows": NativeBackend(block_bytes=0),
        "plain": PlainBackend(),
    }[request.param]
    use_backend(chosen)
    return chosen


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def offline_wandb(tmp_path, monkeypatch):
    """W&B, writing to tmp_path alone."""
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for name in "WANDB_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR":
        monkeypatch.setenv(name, str(tmp_path))
    wandb = pytest.importorskip("wandb")
    # W&B reads the environment once in a process, until it is torn down.
    wandb.teardown()
    yield wandb
    wandb.teardown()


@pytest.fixture
def local_mlflow(tmp_path, monkeypatch):
    """MLflow, writing to tmp_path / "runs" alone."""
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    mlflow = pytest.importorskip("mlflow")
    # MLflow keeps this address for the whole process, and prefers it to the environment's.
    mlflow.set_tracking_uri((tmp_path / "runs").as_uri())
    yield mlflow
    mlflow.end_run()
    mlflow.set_tracking_uri(None)
