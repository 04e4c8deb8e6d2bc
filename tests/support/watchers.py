"""Modes that record every torch operation."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

IS_CPU = torch.Tensor.is_cpu.__get__


class LargestTensor(TorchFunctionMode):
    size = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.size = max(self.size, result.numel())
        return result


class HostCopies(TorchFunctionMode):
    """Records the sizes of the floating-point tensors that would be copied from a GPU."""

    def __init__(self):
        super().__init__()
        self.sizes = [0]

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name = getattr(function, "__name__", "")
        if name in ("cpu", "numpy", "tolist", "__array__") and arguments[0].is_floating_point():
            self.sizes.append(arguments[0].numel())
        return function(*arguments, **(keywords or {}))


class Operations(TorchDispatchMode):
    """Counts every operation, views too, and those for which the host would wait for a GPU."""

    READING = ("local_scalar_dense", "nonzero", "equal", "masked_select", "bincount", "unique")

    def __init__(self):
        super().__init__()
        self.total = self.host_reads = 0
        self.hides_cpu = False  # if set, code that asks is_cpu takes its branch for a GPU
        self.dtypes = set()
        self._lists = _Lists(self)

    def __enter__(self):
        self._lists.__enter__()
        return super().__enter__()

    def __exit__(self, *exception):
        super().__exit__(*exception)
        self._lists.__exit__(*exception)

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        name, result = function.__name__, function(*arguments, **(keywords or {}))
        is_masking = name.startswith("index.") and any(
            index is not None and index.dtype == torch.bool for index in arguments[1]
        )
        self.total += 1
        self.host_reads += is_masking or name.split(".")[0].strip("_2") in self.READING
        if isinstance(result, torch.Tensor):
            self.dtypes.add((name.split(".")[0], result.dtype))
        return result


class _Lists(TorchFunctionMode):
    def __init__(self, counter):
        super().__init__()
        self.counter = counter

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if self.counter.hides_cpu and function == IS_CPU and arguments[0].is_floating_point():
            return False  # indices are left alone, since the host colours its copy of them
        self.counter.host_reads += getattr(function, "__name__", "") in ("tolist", "cpu")
        return function(*arguments, **(keywords or {}))
