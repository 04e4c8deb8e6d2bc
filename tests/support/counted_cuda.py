"""The Python side of the CUDA path, on the CPU, for counting its operations."""

from functools import partial
from unittest import mock

from torch._C import DisableTorchFunction
from torch.utils._python_dispatch import _disable_current_modes

from concord_torch._kernels import plain_operators
from concord_torch._kernels.cuda import CudaBackend
from concord_torch._kernels.operands import DiagonalKind
from concord_torch._kernels.plain import PlainBackend

LAUNCHES = {"descend": 1, "survey": 4, "regrow": 1}


class CountedCudaBackend(CudaBackend):
    """Each launch counts as one operation of ``counter``. Plain torch does its work, uncounted."""

    def __init__(self, counter):
        operators = {
            name: partial(self._run, launches, getattr(plain_operators, name))
            for name, launches in LAUNCHES.items()
        }
        super().__init__(mock.Mock(**operators))
        self.counter, counter.hides_cpu = counter, True

    def _run(self, launches, function, *arguments):
        self.counter.total += launches
        with _disable_current_modes(), DisableTorchFunction():
            return function(*arguments)

    def _launch(self, name, *arguments, launches=1):
        return self._run(launches, getattr(PlainBackend(), name), *arguments)

    def multiply(self, rows, omega, out=None):
        super().multiply(rows, omega, out)
        return self._launch("multiply", rows, omega)

    def sample(self, rows, *arguments):
        entries = super().sample(rows, *arguments)
        return entries if rows.is_covariance else self._launch("sample", rows, *arguments)

    def sweep(self, *arguments):
        super().sweep(*arguments)
        self._launch("sweep", *arguments)

    def evaluate(self, task, values, out=None):
        point = super().evaluate(task, values, out)
        is_fused = task.rules.diagonal == DiagonalKind.CONCORD
        return self._launch("evaluate", task, values) if is_fused else point

    def collect(self, tile, excluded, shortlists):
        super().collect(tile, excluded, shortlists)
        launches = 1 + bool(len(excluded)) + (tile.row_start != tile.column_start)
        self._launch("collect", tile, excluded, shortlists, launches=launches)
