"""The check of the CUDA operators on first use, with the host standing in for a GPU."""

import warnings

import pytest
import reference
import torch
from host_operators import NEEDS_COMPILER, shared_operators

import concord_torch as ct
from concord_torch._command import info
from concord_torch._kernels import dispatch, self_check
from concord_torch._kernels.cuda import CudaBackend

pytestmark = NEEDS_COMPILER
CPU = torch.device("cpu")
# The position of an argument that each operator writes.
OUTPUTS = {
    "multiply": 1,
    "sample": 4,
    "update_diagonal": 2,
    "sweep": 1,
    "circle_sweep": 2,
    "evaluate": -2,
    "collect": 2,
    "descend": 2,
    "survey": 13,
    "regrow": 7,
}


@pytest.fixture
def operators(tmp_path_factory):
    return shared_operators(tmp_path_factory.getbasetemp())


class Faulty:
    """The operators, with ``damage`` done to the output of one of them."""

    def __init__(self, operators, name, damage):
        self.operators, self.name, self.damage = operators, name, damage

    def __getattr__(self, name):
        def run(*arguments):
            getattr(self.operators, name)(*arguments)
            if name == self.name:
                # A summary ends with counts, which are too large to show a small shift.
                self.damage(arguments[OUTPUTS[name]].view(-1)[: 3 if name == "survey" else None])

        return run


def shift_one_entry(output):
    output[-1] += 0.001 if output.is_floating_point() else 1


def fail_to_launch(output):
    raise RuntimeError("no kernel image is available\nand more lines")


@pytest.mark.slow
def test_the_real_operators_pass_in_both_kinds_of_launch(operators, monkeypatch):
    backend, random_state = CudaBackend(operators), torch.get_rng_state()
    monkeypatch.setattr(dispatch, "_backend_for_type", lambda kind: backend)
    operators.launches.clear()
    with torch.device("meta"), torch.autocast("cpu"), torch.inference_mode():
        assert dispatch.backend_for(CPU) is backend
    kinds = [launch[0] for launch in operators.launches]
    assert kinds.count("cooperative") == 6 and "plain" in kinds
    assert dispatch.backend_for(CPU) is backend and len(operators.launches) == len(kinds)
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTPUTS)
def test_each_wrong_operator_is_named(operators, name):
    fault = self_check.find_fault(CudaBackend(Faulty(operators, name, shift_one_entry)), CPU)
    assert fault == f"{name} in torch.float32 differs from plain torch"


@pytest.mark.parametrize(
    ("damage", "finding"),
    [
        (shift_one_entry, "differs from plain torch"),
        (lambda output: output.fill_(torch.nan), "differs from plain torch"),
        (fail_to_launch, "raised RuntimeError: no kernel image is available)"),
    ],
)
def test_after_a_fault_it_warns_once_and_uses_plain_torch(operators, monkeypatch, damage, finding):
    backend, X = CudaBackend(Faulty(operators, "multiply", damage)), reference.correlated(35, 7)
    monkeypatch.setattr(dispatch, "_backend_for_type", lambda kind: backend)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert reference.kkt(ct.fit(X, 0.2), X, 0.2) <= 1e-5
    (message,) = (str(one.message) for one in caught if one.category is ct.ConcordWarning)
    assert f"self-check on cpu (multiply in torch.float32 {finding}" in message
    assert dispatch.backend_for(CPU).name == "plain torch"


def test_info_shows_the_result_for_each_gpu(operators, monkeypatch, capsys):
    find_fault, wrong = self_check.find_fault, Faulty(operators, "multiply", shift_one_entry)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: "stand-in")
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(info, "_cuda_toolkit", lambda: "none")
    monkeypatch.setattr(info.cuda_build, "cached_library", lambda: None)
    info.show()
    assert "cuda:1 not run, as the CUDA kernels are not built" in capsys.readouterr().out
    monkeypatch.setattr(info.cuda_build, "cached_library", lambda: "kernels.so")
    monkeypatch.setattr(info.cuda_build, "load", iter([operators, wrong]).__next__)
    monkeypatch.setattr(self_check, "find_fault", lambda backend, _: find_fault(backend, CPU))
    monkeypatch.setattr(self_check, "CASES", self_check.CASES[:1])
    info.show()
    output = capsys.readouterr().out
    assert "cuda:0 passed" in output and "cuda:1 failed (multiply in torch.float32" in output
