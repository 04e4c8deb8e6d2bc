"""The Python side of the CUDA path, on the CPU, for counting its operations."""

from unittest import mock

from torch._C import DisableTorchFunction
from torch.utils._python_dispatch import _disable_current_modes

from concord_torch._kernels.cuda import CudaBackend
from concord_torch._kernels.operands import DiagonalKind
from concord_torch._kernels.plain import PlainBackend


class CountedCudaBackend(CudaBackend):
    """Each kernel counts as one operation of ``counter``. Plain torch does its work, uncounted."""

    def __init__(self, counter):
        super().__init__(mock.Mock())
        self.counter = counter

    def _launch(self, name, *arguments):
        self.counter.total += 1
        with _disable_current_modes(), DisableTorchFunction():
            return getattr(PlainBackend(), name)(*arguments)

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

    def collect(self, *arguments):
        super().collect(*arguments)
        self._launch("collect", *arguments)
