"""What the caller of ``infer`` or ``compare`` asked for."""

from __future__ import annotations

from dataclasses import dataclass

from .._base.runtime.spelling import option
from .._data.validation import scalars
from .._engine.registry import TRANSFORMS


@dataclass(frozen=True)
class InferenceOptions:
    fdr: float
    transform: str | None
    missing: str
    series: bool
    min_size: float
    factors: int | str | None
    progress: bool | None
    near_constraints: bool

    def __post_init__(self) -> None:
        scalars.between("fdr", self.fdr, 0, 1)
        if self.transform is not None:
            scalars.choice("transform", self.transform, TRANSFORMS)
        scalars.choice("missing", self.missing, ("error", "impute"))
        scalars.flag("series", self.series)
        scalars.flag("near_constraints", self.near_constraints)
        if scalars.non_negative("min_size", self.min_size) >= 1:
            raise ValueError(
                f"{option('min_size', self.min_size)} is a partial correlation, so it must be "
                "below 1; try 0.05"
            )
        if isinstance(self.factors, str):
            if self.factors != "auto":
                raise ValueError(f"unknown factors={self.factors!r}; pass an integer, or 'auto'")
        elif self.factors is not None:
            scalars.integer("factors", self.factors, 0)
        if self.progress is not None:
            scalars.flag("progress", self.progress)
