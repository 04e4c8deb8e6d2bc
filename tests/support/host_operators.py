"""Stands in for torch.ops.concord_torch, by running the CUDA source through cuda_on_host/."""

import functools
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

NEEDS_COMPILER = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++"), reason="the stand-in needs Linux and g++"
)


class KernelFault(Exception):
    pass


class HostOperators:
    def __init__(self, folder, sanitizer=None):
        program = folder / "kernels"
        flags = [f"-fsanitize={sanitizer}", "-g", "-fno-sanitize-recover=all"] if sanitizer else []
        source = Path(__file__).parent / "cuda_on_host" / "main.cpp"
        subprocess.run(
            ["g++", "-std=c++17", "-O1", "-pthread", *flags, source, "-o", program], check=True
        )
        self.command, self.launches = [program], []
        # Older sanitizers crash at start-up under the address randomisation of newer kernels.
        fixed_layout = ["setarch", platform.machine(), "-R"]
        if sanitizer and shutil.which("setarch") and not subprocess.call([*fixed_layout, "true"]):
            self.command = [*fixed_layout, program]

    def __getattr__(self, name):
        return lambda *arguments: self._run(name, arguments)

    def _run(self, name, arguments):
        tensors = [a for a in arguments if isinstance(a, torch.Tensor)]
        assert all(tensor.is_contiguous() for tensor in tensors)
        numbers = [repr(float(a)) for a in arguments if not isinstance(a, torch.Tensor)]
        message = b"".join(
            np.array([t.element_size(), t.numel(), *t.shape, 0, 0][:5], dtype=np.int64).tobytes()
            + t.numpy().tobytes()
            for t in tensors
        )
        options = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
        done = subprocess.run(
            [*self.command, name, *numbers],
            input=message,
            capture_output=True,
            timeout=120,  # a barrier that some threads miss would wait for ever
            env={**os.environ, **options},
        )
        if done.returncode:
            raise KernelFault(done.stderr.decode())
        self.launches += [line.split()[1:] for line in done.stderr.decode().splitlines()]
        offset = 0
        for array in (tensor.numpy() for tensor in tensors):
            array.flat = np.frombuffer(done.stdout, array.dtype, array.size, offset)
            offset += array.nbytes


@functools.cache
def shared_operators(base_folder):
    """The build without sanitizers, made once for all test files."""
    (base_folder / "plain").mkdir()
    return HostOperators(base_folder / "plain")
