"""The cache follows CUDA's rules of compatibility. The GPUs and the builds here are mocked."""

import pytest
import torch

from concord_torch._kernels.compiled import cuda_build


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def configure(gpus, listed=""):
        monkeypatch.setenv("TORCH_EXTENSIONS_DIR", str(tmp_path))
        monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", listed)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(gpus))
        monkeypatch.setattr(torch.cuda, "get_device_capability", gpus.__getitem__)
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_120", "compute_120"])

    return configure


@pytest.mark.parametrize("is_listed", [False, True])
@pytest.mark.parametrize(
    ("built", "gpus", "runs"),
    [
        ("8.0", [(8, 0), (8, 6), (8, 9)], True),
        ("8.0", [(7, 5)], False),
        ("8.0", [(12, 0)], False),
        ("8.0", [(8, 7)], False),
        ("8.6", [(8, 0)], False),
        ("8.0", [(8, 6), (9, 0)], False),
        ("8.0_9.0", [(8, 6), (9, 0)], True),
        ("8.0+PTX", [(12, 0), (8, 7), (13, 0)], True),
        ("8.0+PTX", [(7, 5)], False),
        ("10.0a", [(10, 0)], True),
        ("10.0a", [(10, 3)], False),
        ("12.0", [(12, 1)], True),
        ("12.0", [(13, 0)], False),
    ],
)
def test_a_build_is_used_exactly_where_it_runs(machine, built, gpus, runs, is_listed):
    machine(gpus, built.replace("_", ";") * is_listed)
    library = cuda_build.cache_folder() / f"{built}.so"
    library.parent.mkdir(parents=True)
    library.touch()
    assert cuda_build.cached_library() == (library if runs else None)


@pytest.mark.parametrize(
    ("listed", "gpus", "expected"),
    [
        ("8.0", [(8, 6)], ["8.0"]),
        ("8.0", [(7, 5), (12, 0)], ["7.5", "8.0", "12.0"]),
        ("Ampere 9.0a", [], ["8.0", "8.6+PTX", "9.0a"]),
        ("native", [(8, 9)], ["8.9"]),
        ("", [(13, 0)], ["12.0+PTX"]),
    ],
)
def test_what_is_built(machine, listed, gpus, expected):
    machine(gpus, listed)
    assert cuda_build.architectures() == expected


def test_a_misspelt_target(machine):
    machine([], "sm_80")
    with pytest.raises(cuda_build.BuildError, match="has 'sm_80'"):
        cuda_build.cached_library()
