"""Looks over the shoulder of every torch operation."""

import torch
from torch.overrides import TorchFunctionMode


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
