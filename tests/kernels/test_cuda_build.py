"""The real extension, built with nvcc against a CUDA build of torch. It needs no GPU."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from concord_torch._kernels.compiled import toolkit

OPERATORS = [
    "multiply",
    "sample",
    "sweep",
    "circle_sweep",
    "update_diagonal",
    "evaluate",
    "collect",
    "descend",
    "survey",
    "regrow",
]
CHECK = f"""
import torch
from concord_torch._kernels.compiled import cuda_build
cuda_build.load()
names = [n for n in torch._C._dispatch_get_all_op_names() if n.startswith("concord_torch::")]
assert sorted(n.split("::")[1] for n in names) == sorted({OPERATORS})
assert all(torch._C._dispatch_has_kernel_for_dispatch_key(n, "CUDA") for n in names)
"""
WITHOUT_PIP = (
    "from concord_torch._kernels.compiled import toolkit; toolkit._pips_nvcc = lambda: None"
)
FALL_BACK = """
import torch
from concord_torch._kernels.dispatch import backend_for
print([backend_for(torch.device("cuda", index)).name for index in (0, 1)])
"""


@pytest.fixture
def found():
    if torch.version.cuda is None:
        pytest.skip("this torch has no CUDA")
    try:
        return toolkit.find(torch.version.cuda)
    except toolkit.BuildError as error:
        pytest.skip(str(error))


def start(folder, *arguments, **environment):
    settings = {
        "TORCH_EXTENSIONS_DIR": str(folder),
        "TORCH_CUDA_ARCH_LIST": "8.0;9.0",
        **environment,
    }
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=Path(__file__).parent,  # the cache has a folder that would shadow the package
        env={**os.environ, **settings},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(child):
    output = child.communicate()[0]
    assert child.returncode == 0, output
    return output


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_ranks_that_start_together_after_a_killed_build_share_one_build(tmp_path, found):
    if found.source == "pip" and not shutil.which("nvcc"):
        pytest.skip("pip's toolkit is the only one here, and it has a test of its own")
    with start(tmp_path, "-c", WITHOUT_PIP + CHECK) as killed:
        while not list(tmp_path.glob("**/build.ninja")):
            assert killed.poll() is None, killed.stdout.read()
            time.sleep(0.1)
        subprocess.run(["pkill", "-KILL", "-s", str(killed.pid)], check=True)
    assert killed.returncode == -signal.SIGKILL
    assert list(tmp_path.glob("**/lock"))  # torch's own, which would block the next build
    outputs = list(map(finish, [start(tmp_path, "-c", WITHOUT_PIP + CHECK) for _ in range(2)]))
    assert sorted(output.count("building the CUDA kernels") for output in outputs) == [0, 1]
    (library,) = tmp_path.glob("concord_torch/*/*.so")
    assert all(f"-arch sm_{number}".encode() in library.read_bytes() for number in (80, 90))
    # A build for more architectures serves, even where there is no compiler.
    ahead = start(
        tmp_path,
        "-m",
        "concord_torch",
        "build-cuda",
        TORCH_CUDA_ARCH_LIST="9.0",
        CUDA_HOME="/nowhere",
    )
    assert finish(ahead).strip().endswith(str(library))


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_pips_toolkit_is_all_that_it_needs(tmp_path, found):
    if found.source != "pip":
        pytest.skip('needs pip install ".[cuda]", and CUDA_HOME unset')
    folders = [path for path in os.get_exec_path() if not shutil.which("nvcc", path=path)]
    if not shutil.which("c++", path=os.pathsep.join(folders)):
        pytest.skip("the system's nvcc cannot be hidden, as it is beside the C++ compiler")
    finish(start(tmp_path, "-c", CHECK, PATH=os.pathsep.join(folders), TORCH_CUDA_ARCH_LIST="8.0"))


@pytest.mark.slow
def test_a_failure_shows_the_compilers_error(tmp_path, found):
    output = finish(start(tmp_path, "-c", FALL_BACK, NVCC_APPEND_FLAGS="--no-such-flag"))
    assert "Unknown option '--no-such-flag'" in output and str(found.root) in output


@pytest.mark.slow
def test_without_nvcc_it_warns_once_and_uses_plain_torch(tmp_path):
    output = finish(start(tmp_path, "-c", FALL_BACK, CUDA_HOME="/nowhere"))
    assert "['plain torch', 'plain torch']" in output
    assert output.count("ConcordWarning") == 1
    assert ("set CUDA_HOME" if torch.version.cuda else "CUDA build of torch") in output
