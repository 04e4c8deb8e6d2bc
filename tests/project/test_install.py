"""Builds the package as pip does, with build isolation, and uses what was installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
USE = """
import sys, concord_torch as ct
from concord_torch._kernels.compiled import cpu, cuda_build
X = ct.datasets.ar2(200, 20).X
assert ct.fit(X, 0.2).converged and ct.fit(X, 0.2, loss="gaussian").converged
assert ct.__file__.startswith(sys.argv[1]) and (cuda_build.sources() / "library.cu").exists()
assert str(cuda_build.sources()).startswith(sys.argv[1]) and cuda_build.cache_folder()
extras = {"pandas", "sklearn", "matplotlib", "networkx", "lightning", "pyarrow", "torch_sparse"}
assert not extras & set(sys.modules)
assert not cpu.library() or str(cpu.library().path).startswith(sys.argv[1])
print("compiled" if cpu.library() else "plain")
"""

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


def run(*command, cwd=None, **environment):
    done = subprocess.run(
        command, cwd=cwd, env={**os.environ, **environment}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture
def clone(tmp_path):
    junk = shutil.ignore_patterns(
        ".*", "*.so", "*.egg-info", "__pycache__", "build", "dist", "site", "data", "*venv*"
    )
    return shutil.copytree(ROOT, tmp_path / "clone", ignore=junk)


def install_and_use(source, target, **environment):
    pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-cache-dir"
    run(*pip, "--target", target, source, **environment)
    return run(sys.executable, "-c", USE, target, cwd=target, PYTHONPATH="")


@pytest.fixture
def wheel(request, clone):
    """The wheel given by --wheel, or a new one. `build` makes an sdist, and the wheel from that."""
    if given := request.config.getoption("--wheel"):
        return Path(given).resolve()
    run(sys.executable, "-m", "build", cwd=clone)
    (built,) = clone.glob("dist/*.whl")
    return built


def test_the_wheel_serves_every_python_on_its_platform(wheel, tmp_path):
    python, abi, platform = wheel.stem.split("-")[-3:]
    assert (python, abi) == ("py3", "none") and platform != "any"
    done = install_and_use(wheel, tmp_path / "site")
    assert (done.stdout, done.stderr) == ("compiled\n", "")


def test_from_a_git_url_with_no_compiler(clone, tmp_path):
    identity = "-c", "user.name=test", "-c", "user.email=test@example.org"
    for step in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
        run("git", *step, cwd=clone)
    done = install_and_use(
        f"git+{clone.as_uri()}", tmp_path / "site", CC="/nowhere", CXX="/nowhere"
    )
    assert done.stdout == "plain\n"
    assert done.stderr.count("installed without its CPU kernels") == 1
