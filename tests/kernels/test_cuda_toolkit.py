"""Finding the toolkit, among stand-ins that answer as nvcc does."""

import sys

import pytest

from concord_torch._command.main import main
from concord_torch._kernels.compiled import cuda_build, toolkit

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins are shell scripts")


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def fake_toolkit(root, version="13.0"):
    answer = f"echo 'tools, release {version}, V1'; echo '#$ _HERE_={root}/bin' >&2"
    return script(root / "bin" / "nvcc", answer)


@pytest.fixture(autouse=True)
def bare_machine(tmp_path, monkeypatch):
    for name in ("CUDA_HOME", "CUDA_PATH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PATH", str(tmp_path / "path"))
    monkeypatch.setattr(toolkit, "USUAL_ROOT", tmp_path / "usual")
    monkeypatch.setattr(toolkit, "_pips_nvcc", lambda: None)


def test_the_order_of_the_search(tmp_path, monkeypatch, capsys):
    fake_toolkit(tmp_path / "usual")
    assert toolkit.find("13.0").root == tmp_path / "usual"
    script(tmp_path / "path" / "nvcc", f'exec "{fake_toolkit(tmp_path / "with space")}" "$@"')
    assert toolkit.find("13.0").root == tmp_path / "with space"
    monkeypatch.setattr(toolkit, "_pips_nvcc", lambda: str(fake_toolkit(tmp_path / "pip")))
    assert toolkit.find("13.0")[:3] == (tmp_path / "pip", "13.0", "pip")
    monkeypatch.setenv("CUDA_HOME", str(fake_toolkit(tmp_path / "home").parents[1]))
    assert main(["info"]) == 0
    assert f"{tmp_path / 'home'} (CUDA 13.0, from CUDA_HOME)" in capsys.readouterr().out


def test_a_toolkit_of_another_major_version_is_skipped(tmp_path, monkeypatch):
    monkeypatch.setattr(toolkit, "_pips_nvcc", lambda: str(fake_toolkit(tmp_path / "pip")))
    with pytest.raises(toolkit.BuildError, match="does not match.*Install the CUDA 12.4 toolkit"):
        toolkit.find("12.4")
    fake_toolkit(tmp_path / "usual", "12.6")
    assert toolkit.find("12.4").root == tmp_path / "usual"


def test_no_toolkit(tmp_path, monkeypatch):
    script(tmp_path / "path" / "nvcc", "exit 1")
    with pytest.raises(toolkit.BuildError, match=r'No nvcc was found.*install "\.\[cuda\]"'):
        toolkit.find("13.0")
    monkeypatch.setenv("CUDA_HOME", "/nowhere")
    with pytest.raises(toolkit.BuildError, match="CUDA_HOME is /nowhere"):
        toolkit.find("13.0")


@pytest.mark.parametrize(
    "line",
    [
        "/usr/bin/ld: cannot find -lcudart: No such file or directory",
        "nvcc fatal   : Unsupported gpu architecture 'compute_70'",
        "host_config.h:143:2: error: #error -- unsupported GNU version!",
        'sweep.cuh(7): error: identifier "x" is undefined',
    ],
)
def test_the_first_error_is_quoted(line):
    log = (
        "Error building extension 'x': [1/2] nvcc -Werror -c library.cu\nFAILED: x.so\n"
        f"c++ library.cuda.o -lcudart\n{line}\ncollect2: error: ld returned 1 exit status\n"
        "ninja: build stopped: subcommand failed."
    )
    assert cuda_build.first_error(log) == line
