"""The CPU kernels compile with other compilers. What these build is not run."""

import runpy
import shutil
import subprocess
from pathlib import Path
from unittest import mock

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


def build(compiler, kind, output, *extra):
    """With the flags of setup.py."""
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    with mock.patch("setuptools.setup"):
        setup = runpy.run_path(str(ROOT / "setup.py"))
    flags = setup["FLAGS"].get(kind, setup["GNU"])
    chosen = [
        flag for name in ("always", "avx2", "threads", "link") for flag in flags.get(name, [])
    ]
    command = [compiler, *chosen, *extra, "-shared", ROOT / "csrc_cpu/library.cpp", "-o", output]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_mingw_builds_a_dll_that_stands_alone(tmp_path):
    build("x86_64-w64-mingw32-g++-posix", "mingw32", tmp_path / "kernels.dll")
    dump = ["x86_64-w64-mingw32-objdump", "-p", tmp_path / "kernels.dll"]
    tables = subprocess.check_output(dump, text=True)
    assert "] concord_descend" in tables and "DLL Name: lib" not in tables


@pytest.mark.parametrize("vectors", ["-UCONCORD_STANDARD_CPP", "-DCONCORD_STANDARD_CPP"])
def test_clang(tmp_path, vectors):
    build("clang++", "unix", tmp_path / "kernels.so", "-fPIC", vectors)
    assert b"concord_descend" in (tmp_path / "kernels.so").read_bytes()
