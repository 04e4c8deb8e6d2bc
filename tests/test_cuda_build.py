"""The real extension, built with nvcc against a CUDA build of torch. It needs no GPU."""

import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
import torch

NEEDS_NVCC = pytest.mark.skipif(
    torch.version.cuda is None or not shutil.which("nvcc"),
    reason="needs nvcc and a CUDA build of torch",
)
OPERATORS = ["multiply", "sample", "sweep", "circle_sweep", "update_diagonal", "collect"]
CHECK = f"""
import torch
from concord_torch._compiled import cuda_build
cuda_build.load()
names = [n for n in torch._C._dispatch_get_all_op_names() if n.startswith("concord_torch::")]
assert sorted(n.split("::")[1] for n in names) == sorted({OPERATORS})
assert all(torch._C._dispatch_has_kernel_for_dispatch_key(n, "CUDA") for n in names)
"""
FALL_BACK = """
import torch
from concord_torch._kernels import backend_for
print([backend_for(torch.device("cuda", index)).name for index in (0, 1)])
"""


def start(folder, *arguments, **environment):
    settings = {
        "TORCH_EXTENSIONS_DIR": str(folder),
        "TORCH_CUDA_ARCH_LIST": "8.0;9.0",
        **environment,
    }
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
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


@NEEDS_NVCC
@pytest.mark.timeout(900)
def test_ranks_that_start_together_after_a_killed_build_share_one_build(tmp_path):
    with start(tmp_path, "-c", CHECK) as doomed:
        while not list(tmp_path.glob("**/build.ninja")):
            assert doomed.poll() is None, doomed.stdout.read()
            time.sleep(0.1)
        subprocess.run(["pkill", "-KILL", "-s", str(doomed.pid)], check=True)
    assert doomed.returncode == -signal.SIGKILL
    assert list(tmp_path.glob("**/lock"))  # torch's own, which would block the next build
    outputs = list(map(finish, [start(tmp_path, "-c", CHECK) for _ in range(2)]))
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


def test_without_nvcc_it_warns_once_and_uses_plain_torch(tmp_path):
    output = finish(start(tmp_path, "-c", FALL_BACK, CUDA_HOME="/nowhere"))
    assert "['plain torch', 'plain torch']" in output
    assert output.count("ConcordWarning") == 1
    assert ("set CUDA_HOME" if torch.version.cuda else "CUDA build of torch") in output
