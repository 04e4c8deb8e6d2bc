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

DATA = Path(os.environ.get("CONCORD_TORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))


# Their problems are large enough for the kernels to use threads.
THREADED = ("kernels", "correlated", "properties", "right_answers", "scale", "joint")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """A run of the whole suite shares it between processes, unless -n says otherwise."""
    is_open = getattr(config.option, "numprocesses", 0) is None and not config.option.usepdb
    if is_open and not config.option.file_or_dir and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.dist = min(os.cpu_count(), 4), "worksteal"
        os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # idle threads must not spin
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def threads_of_a_worker(request):
    if hasattr(request.config, "workerinput"):
        torch.set_num_threads(2 if request.path.stem.removeprefix("test_") in THREADED else 1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def real_data():
    if not DATA.is_dir():
        pytest.skip("the reference data sets are absent; set CONCORD_TORCH_DATA to their folder")

    @functools.cache
    def read(name):
        if (DATA / f"{name}.npy").exists():
            return np.load(DATA / f"{name}.npy").astype(np.float64)
        if name == "leukemia-4433":
            return read("leukemia").iloc[:, :4433]
        return pd.read_csv(next(DATA.glob(f"{name}.csv*")))

    return read


@pytest.fixture(params=["covariance", "data"])
def form(request, monkeypatch):
    """Runs a test in each form of the problem, whatever the shape of its data."""
    monkeypatch.setattr(dataset, "_prefers_covariance", lambda *_: request.param == "covariance")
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
