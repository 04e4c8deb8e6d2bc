"""Reads the data arguments of ``infer`` and ``compare``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.runtime.diagnostics import Name, warn
from .._base.runtime.precision import moved
from .._base.runtime.spelling import option
from .._data.validation import covariates as annotating
from .._data.validation.arrays import Table, check_cells
from .._data.validation.matrices import read_pairs
from .._data.validation.sources import Covariance, read_source
from .._data.validation.stream import Stream
from . import prepare
from .neighbours import Candidates
from .options import InferenceOptions
from .sample import Sample

MOSTLY_COMPLETE = 0.9  # from this share of complete rows, the others are not worth a jackknife
FEW_REPEATS = 0.02


@dataclass(frozen=True, eq=False)
class Input:
    """One table of samples, or one covariance."""

    table: Table
    n_samples: int
    n_covariates: int = 0
    covariates: Tensor | None = None  # a row for each number or dummy
    clusters: Tensor | None = None
    annotations: annotating.Columns = field(default_factory=dict)
    row_labels: list[str] | None = None
    given: list[int] | None = None  # only for a covariance: the indices of its covariates

    @property
    def is_covariance(self) -> bool:
        return self.given is not None

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def sample(self, options: InferenceOptions) -> Sample:
        if self.given is not None:
            return prepare.from_covariance(self.table, self.n_samples, self.given, options)
        return prepare.from_rows(self.table, self.covariates, self.clusters, options)

    def of_rows(self, rows: Tensor) -> Input:
        """``rows`` is a mask or a permutation."""
        clusters, labels = self.clusters, self.row_labels
        indices = torch.arange(len(rows), device=rows.device)[rows].tolist() if labels else []
        return replace(
            self,
            table=Table(self.table.values[rows], self.table.names),
            covariates=None if self.covariates is None else self.covariates[:, rows],
            clusters=None if clusters is None else clusters[rows].unique(return_inverse=True)[1],
            annotations={
                name: codes[rows.cpu()]
                for name, codes in annotating.repeating_labels(self.annotations, len(rows)).items()
            },
            row_labels=labels and [labels[index] for index in indices],
        )


def read(
    X: Any,
    covariates: Any,
    clusters: Any,
    covariance: Any,
    n_samples: Any,
    options: InferenceOptions,
) -> tuple[list[Input], bool]:
    """An input for each table, and whether they came as a batch."""
    annotated = annotating.Annotated(X, {}, None, {})
    if covariance is None:
        annotated = annotating.split(X, covariates, clusters)
    source = read_source(annotated.X, covariance, n_samples)
    if isinstance(source, Covariance):
        table, given = source.table, _check_covariance(source, covariates, clusters, options)
        first = Input(table, source.n_samples or 0, len(given), given=given)
    else:
        table = source.joined() if isinstance(source, Stream) else source
        n, device, design, codes = table.values.shape[-2], table.values.device, None, None
        if annotated.covariates:
            design = annotating.design_of(annotated.covariates, n)
            design = moved(design - design[:, :1], device)
        if annotated.clusters is not None:
            codes = annotating.cluster_codes(annotated.clusters, n).to(device)
        first = Input(table, n, len(annotated.covariates), design, codes, *annotated[3:])
    tables = table.values.reshape(-1, *table.values.shape[-2:])
    inputs = [replace(first, table=Table(values, table.names)) for values in tables]
    return inputs, table.values.ndim == 3


def check_values(given: Input, options: InferenceOptions) -> None:
    if not given.is_covariance:
        check_cells(given.table, options.missing == "impute")


def usable_rows(inputs: Sequence[Input], options: InferenceOptions) -> list[Input]:
    """The inputs, which have the same rows, without a few incomplete ones or a series' repeats."""
    if options.series:
        return _without_repeats(inputs)
    if options.missing != "impute":
        return list(inputs)
    is_complete = ~torch.stack([one.table.values.isnan().any(dim=1) for one in inputs]).any(dim=0)
    if not MOSTLY_COMPLETE * len(is_complete) <= int(is_complete.sum()) < len(is_complete):
        return list(inputs)
    return [one.of_rows(is_complete) for one in inputs]


def _without_repeats(inputs: Sequence[Input]) -> list[Input]:
    """Rows that were filled forward hold nothing new, and no filter makes them independent."""
    values = torch.cat([one.table.values for one in inputs], dim=1)
    is_repeat = torch.nn.functional.pad((values[1:] == values[:-1]).all(dim=1), (1, 0))
    is_coarse = not values.is_floating_point() or values.frac().nan_to_num().eq(0).all()
    if (
        is_coarse
        or not FEW_REPEATS * len(values) < (count := int(is_repeat.sum())) < len(values) - 3
    ):
        return list(inputs)
    warn(f"{count:,} rows repeat the row before them, and were left out")
    return [one.of_rows(~is_repeat) for one in inputs]


class _Shape(NamedTuple):
    p: int
    device: torch.device
    dtype: torch.dtype
    problems: int = 1


def read_candidates(
    is_varying: Tensor, names: list[Name] | None, free: object, forbid: object
) -> Candidates:
    shape = _Shape(len(is_varying), is_varying.device, torch.float32)
    known, forbidden = (
        read_pairs(*one, shape, names) for one in (("free", free), ("forbid", forbid))
    )
    if known and forbidden and known.contains(forbidden).any():
        raise ValueError("a pair is in both free and forbid; list it in one of them")
    return Candidates.of(is_varying, known, forbidden)


def _check_covariance(
    source: Covariance, covariates: object, clusters: object, options: InferenceOptions
) -> list[int]:
    """Gives the indices of the covariates."""
    if source.n_samples is None:
        raise ValueError("testing a covariance needs n_samples=, the number of rows behind it")
    if options.missing != "error" or options.transform not in (None, "robust"):
        raise ValueError("a covariance cannot be transformed or imputed; pass the rows as X")
    if options.series or (clusters is not None and clusters is not False):
        asked = option("series", True) if options.series else option("clusters")
        raise ValueError(f"{asked} needs the rows, which a covariance lacks; pass the rows as X")
    if options.transform is not None:
        warn(
            "a covariance is tested untransformed, which assumes Gaussian rows. Pass the rows as X "
            "to guard against skew and heavy tails, or transform=None to accept this."
        )
    names = source.table.names or []
    wanted = [] if covariates is None else annotating.names_in(covariates, names)
    if wanted is None:
        raise ValueError("with covariance=, covariates must be names of its columns")
    return [names.index(name) for name in wanted]
