"""The numbers behind a result's edges."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.runtime.precision import moved
from .._base.sparse import Pattern, Symmetric


class Estimate(NamedTuple):
    omega: Symmetric  # scaled to a unit diagonal, it holds the negated partial correlations
    precision_diagonal: Tensor  # on the standardised scale
    scale: Tensor  # what each column was divided by
    variance: Tensor | None = None  # of each column, only if it was not standardised

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Estimate:
        """Validate what a file stores. That includes its ``names`` and ``settings``, if any."""
        omega, names = Symmetric.from_arrays(arrays), arrays.get("names")
        nodes, by_node = omega.pattern.nodes, [arrays["precision_diagonal"], arrays["scale"]]
        if "variance" in arrays:
            by_node.append(arrays["variance"])
        if any(array.shape != (nodes,) for array in by_node) or not nodes:
            raise ValueError("its arrays disagree in length")
        if names is not None and (not isinstance(names, list) or len(names) != nodes):
            raise ValueError("its names and its arrays disagree in length")
        if not all(isinstance(name, str | int) for name in names or ()):
            raise ValueError("its names are neither text nor integers")
        if not all(array.is_floating_point() for array in (omega.values, *by_node)):
            raise ValueError("its arrays do not hold real numbers")
        if not (omega.values.isfinite().all() and (omega.diagonal > 0).all()):
            raise ValueError("its matrix is not finite with a positive diagonal")
        settings = arrays.get("settings", {})
        if not isinstance(settings, dict) or not isinstance(settings.get("transform"), str | None):
            raise ValueError("its settings are malformed")
        return cls(omega, *by_node)

    def arrays(self) -> dict[str, Tensor]:
        own = {"precision_diagonal": self.precision_diagonal, "scale": self.scale}
        if self.variance is not None:
            own["variance"] = self.variance
        return {**self.omega.arrays(), **own}

    @property
    def pattern(self) -> Pattern:
        return self.omega.pattern

    def to(self, device: torch.device | str) -> Estimate:
        diagonal, scale = moved(self.precision_diagonal, device), moved(self.scale, device)
        variance = None if self.variance is None else moved(self.variance, device)
        return Estimate(self.omega.to(device), diagonal, scale, variance)

    def correlations(self) -> Symmetric:
        pattern, root = self.pattern, self.omega.diagonal.sqrt()
        edges = -self.omega.off_diagonal / (root[pattern.first] * root[pattern.second])
        return Symmetric(pattern, torch.cat([torch.ones_like(root), edges]))

    def precision(self) -> Symmetric:
        pattern, correlations = self.correlations()
        root = self.precision_diagonal.to(self.scale.dtype).sqrt() / self.scale
        edges = -correlations[pattern.nodes :].detach() * root[pattern.first] * root[pattern.second]
        values = torch.cat([root.square(), edges])
        narrow = values.to(correlations.dtype)
        in_range = narrow.isfinite().all() and (narrow[: pattern.nodes] > 0).all()
        return Symmetric(pattern, narrow if in_range else values)
