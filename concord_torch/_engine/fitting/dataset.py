"""Turns checked input into the form of the problem that is fastest for it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._base.runtime import buffers, memory
from ..._base.runtime.diagnostics import Name, name_columns, warn
from ..._base.runtime.precision import full_precision, solving, widest_dtype
from ..._base.storage.pickling import State
from ..._data.validation.arrays import Table, piece_height, reject_non_finite, working_dtype
from ..._kernels.gram import gram
from ..options import Options
from ..problem.forms import CovarianceForm, DataForm, Form, correlation_of
from ..problem.moments import Moments
from ..problem.standardize import Columns, unit_columns

LESS_DATA = "Use float32, or fewer variables."


@dataclass(frozen=True, eq=False)
class Dataset:
    form: Form
    scale: Tensor  # (problems, p): what each column was divided by
    n_samples: int | None
    names: list[Name] | None
    is_batch: bool = False
    source: Tensor | None = None  # the caller's tensor, for gradients
    source_is_covariance: bool = False
    raw: Tensor | None = None  # the source before it was filled or transformed

    @classmethod
    def from_plain(cls, state: State) -> Dataset:
        is_covariance, *tensors = state["form"]
        return cls(**{**state, "form": (CovarianceForm if is_covariance else DataForm)(*tensors)})

    def plain(self) -> State:
        form = self.form
        return {**vars(self), "form": (form.rows.is_covariance, form.stacked, form.variance)}

    def unbatched(self) -> list[Dataset]:
        if not self.is_batch:
            return [self]
        form = self.form
        return [
            replace(
                self,
                form=type(form)(form.stacked[b : b + 1], variance),
                scale=self.scale[b : b + 1],
                is_batch=False,
                source=None if self.source is None else self.source[b],
                raw=None if self.raw is None else self.raw[b],
            )
            for b, variance in enumerate(form.variance.split(form.p))
        ]

    def warn_of_constants(self) -> None:
        is_constant = (self.form.variance == 0).view(-1, self.form.p).any(dim=0)
        if columns := is_constant.nonzero()[:, 0].tolist():
            warn(f"constant {name_columns(columns, self.names)}: left in the graph with no edges")


def from_table(table: Table, options: Options) -> Dataset:
    values, dtype = table.values.detach(), table.dtype
    (n, p), problems = values.shape[-2:], len(values) if values.ndim == 3 else 1
    as_covariance = prefers_covariance(n, p, options)
    if as_covariance and values.ndim == 2 and n > 2 * piece_height(p):
        moments = moments_of(table.pieces(piece_height(p)), table.names)
        form, scale = _covariance_form(moments.covariance[None], dtype, options, table.names)
        return Dataset(form, scale, n, table.names, source=table.values, raw=table.raw)
    # The data form holds the data, the residuals and the operands of the scan's product.
    entries = problems * (n * p + 2 * p * p if as_covariance else 6 * n * p)
    _check_room(entries, table)
    columns = checked_columns(values.reshape(problems, n, p), dtype, table.names)
    form, scale = form_of(columns, options)
    return Dataset(form, scale, n, table.names, values.ndim == 3, table.values, raw=table.raw)


def in_data_form(table: Table) -> Dataset:
    """For one standardised table, with room left for S."""
    values, (n, p) = table.values.detach(), table.values.shape
    _check_room(3 * n * p + 2 * p * p, table)
    unit, _, deviation = checked_columns(values, table.dtype, table.names)
    form = DataForm(buffers.empty_like(unit.T).copy_(unit.T)[None], (deviation > 0).to(unit.dtype))
    scale = deviation.masked_fill(deviation == 0, 1)[None]
    return Dataset(form, scale, n, table.names, source=table.values, raw=table.raw)


def form_of(columns: Columns, options: Options) -> tuple[Form, Tensor]:
    """The form of a batch of standardised tables, and what each column was divided by."""
    unit, _, deviation = columns
    is_varying = (deviation > 0).to(unit.dtype)
    if prefers_covariance(unit.shape[1], unit.shape[2], options):
        with full_precision(unit.device):
            correlation = gram(unit)
        correlation.diagonal(dim1=1, dim2=2).copy_(is_varying)
        standardised: Form = CovarianceForm(correlation, is_varying.flatten())
    else:
        standardised = DataForm(unit.mT.contiguous(), is_varying.flatten())
    return _in_requested_units(standardised, deviation, options)


def from_covariance(table: Table, n_samples: int | None, options: Options) -> Dataset:
    values = table.values.detach().to(table.dtype)
    stacked = values.reshape(-1, *values.shape[-2:])
    form, scale = _covariance_form(stacked / 2 + stacked.mT / 2, table.dtype, options, table.names)
    return Dataset(form, scale, n_samples, table.names, values.ndim == 3, table.values, True)


def from_moments(
    moments: Moments, dtype: torch.dtype, names: list[Name] | None, options: Options
) -> Dataset:
    if moments.weight < 2:
        raise ValueError(f"X needs at least 2 samples (rows), and has {int(moments.weight)}")
    form, scale = _covariance_form(moments.covariance[None], dtype, options, names)
    return Dataset(form, scale, int(moments.weight), names)


def moments_of(pieces: Iterable[Tensor], names: list[Name] | None) -> Moments:
    """The merged moments of one or more pieces of rows. A piece may be empty."""
    total = None
    for piece in pieces:
        if total is None:
            p = piece.shape[1]
            what = f"the covariance of {p:,} variables"
            memory.check_available(6 * 8 * p * p, piece.device, what, "Pass the rows as one table.")
            total = Moments.empty(p, piece.device)
        if len(piece):
            with solving(piece.device):  # not around the loop: the pieces may come from a model
                columns = checked_columns(piece, working_dtype(piece), names, int(total.weight))
                total = total.merged(Moments.of(columns))
    assert total is not None
    return total


def prefers_covariance(n: int, p: int, options: Options) -> bool:
    """S costs one product and makes every scan cheap, but takes p * p memory."""
    if options.group is not None:
        return p <= n  # the ranks share the data form's scans, and would each form all of S
    return not options.working_set or p <= 2 * n or (n >= 400 and p <= 6000)


def checked_columns(
    values: Tensor, dtype: torch.dtype, names: list[Name] | None, first_row: int = 0
) -> Columns:
    columns = unit_columns(values, dtype)
    if not columns.deviation.isfinite().all():
        reject_non_finite(values, names, first_row)
    return columns


def _check_room(entries: int, table: Table) -> None:
    what = "a fit of {:,} samples by {:,} variables".format(*table.values.shape[-2:])
    memory.check_available(entries * table.dtype.itemsize, table.values.device, what, LESS_DATA)


def _covariance_form(
    covariance: Tensor, dtype: torch.dtype, options: Options, names: list[Name] | None
) -> tuple[Form, Tensor]:
    correlation, deviation = correlation_of(covariance)
    if not deviation.isfinite().all():
        columns = (~deviation.isfinite()).any(dim=0).nonzero()[:, 0].tolist()
        raise ValueError(f"the variance of {name_columns(columns, names)} overflows; rescale it")
    correlation, is_varying = correlation.to(dtype).contiguous(), (deviation > 0).to(dtype)
    correlation.diagonal(dim1=1, dim2=2).copy_(is_varying)
    form = CovarianceForm(correlation, is_varying.flatten())
    return _in_requested_units(form, deviation.to(widest_dtype(form.device)), options)


def _in_requested_units(form: Form, deviation: Tensor, options: Options) -> tuple[Form, Tensor]:
    if options.standardize:
        return form, deviation.masked_fill(deviation == 0, 1)
    limits, positive = torch.finfo(form.dtype), deviation[deviation > 0]
    if ((positive < limits.tiny**0.4) | (positive > limits.max**0.4)).any():
        raise ValueError(f"a variance is outside the range of {form.dtype}; use standardize=True")
    return form.rescaled(deviation.flatten().to(form.dtype)), torch.ones_like(deviation)
