"""A CPU library is used only with the sources that it was built from."""

import functools
import shutil
import subprocess
import sys
import warnings

import pytest
import reference
import torch

import concord_torch as ct
from concord_torch._command import info
from concord_torch._kernels import dispatch
from concord_torch._kernels.compiled import cpu
from concord_torch._kernels.compiled.sources import abi_number, cpu_sources, source_folder

SOURCES = source_folder("csrc_cpu")
X = reference.correlated(30, 5)


@pytest.fixture
def sources(tmp_path):
    return shutil.copytree(SOURCES, tmp_path / "csrc_cpu")


@pytest.fixture
def search_again(monkeypatch):
    """Gives the test empty caches, as in a new process. Returns the library found before."""
    found = cpu.library()
    for module, name in (cpu, "_search"), (cpu, "library"), (dispatch, "_backend_for_type"):
        monkeypatch.setattr(module, name, functools.cache(getattr(module, name).__wrapped__))
    return found


def install_only(folder, monkeypatch):
    monkeypatch.setattr(cpu, "__file__", str(folder / "cpu.py"))
    monkeypatch.setattr(sys, "path", [])


def warnings_of_two_fits():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert reference.kkt(ct.fit(X, 0.2), X, 0.2) <= 1e-5
    return [str(one.message) for one in caught if one.category is ct.ConcordWarning]


def test_the_library_has_the_number_of_the_sources():
    assert cpu.library().functions.concord_abi_version() == abi_number(SOURCES)


def test_every_source_counts(sources):
    numbers = [abi_number(sources)]
    for path in cpu_sources(sources):
        path.write_bytes(path.read_bytes() + b"// edited\n")
        numbers.append(abi_number(sources))
    (sources / "base" / "rules.h").rename(sources / "base" / "rules2.h")
    numbers.append(abi_number(sources))
    assert len(set(numbers)) == len(numbers) > 20


def test_line_endings_and_stray_files_do_not_count(sources):
    for path in cpu_sources(sources):
        path.write_bytes(b"\r\n".join(path.read_bytes().splitlines()))
    for name in ("._library.cpp", "library.cpp~", "notes.txt"):
        (sources / name).write_text("stray")
    assert abi_number(sources) == abi_number(SOURCES)


def test_a_stale_library_is_refused_with_one_warning(sources, search_again, monkeypatch, capsys):
    (sources / "base" / "new_kernel.h").write_text("#pragma once")
    monkeypatch.setattr(cpu, "source_folder", lambda name: sources)
    (message,) = warnings_of_two_fits()
    assert "built from other sources" in message and "Install concord_torch again" in message
    assert dispatch.backend_for(torch.device("cpu")).name == "plain torch"
    info.show()
    assert "CPU kernels    stale" in capsys.readouterr().out


def test_a_file_that_is_no_library_counts_as_not_compiled(tmp_path, search_again, monkeypatch):
    (tmp_path / "_cpu_baseline.so").write_text("damaged")
    install_only(tmp_path, monkeypatch)
    (message,) = warnings_of_two_fits()
    assert "installed without its CPU kernels" in message


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs gcc")
@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_a_library_left_by_an_earlier_release(is_rebuilt, tmp_path, search_again, monkeypatch):
    command = ["gcc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "_cpu_baseline.abi3.so"]
    subprocess.run(command, input=b"int concord_abi_version(void) { return 2; }", check=True)
    if is_rebuilt:
        shutil.copy(search_again.path.with_stem("_cpu_baseline"), tmp_path)
    install_only(tmp_path, monkeypatch)
    messages = warnings_of_two_fits()
    assert len(messages) == (not is_rebuilt) and all(str(tmp_path) in text for text in messages)
    assert cpu.is_stale() == (cpu.library() is None) == (not is_rebuilt)
