"""Lines up two inputs: their columns by name and, if they are paired, their rows."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._base.runtime.diagnostics import name_columns, warn
from ..._base.runtime.spelling import either, option
from ..._data.validation.arrays import Table, varying_columns
from ..inputs import Input


def table_names() -> tuple[str, str]:
    return either("X", "the first table"), either("Y", "the second table")


def matched(one: Input, other: Input, is_paired: bool) -> tuple[Input, Input]:
    if one.table.values.device != other.table.values.device:
        raise ValueError("X and Y are on different devices; move one to the other's")
    other = _with_columns_of(one, other)
    one = replace(one, table=Table(one.table.values, other.table.names))
    return one, _with_rows_of(one, other) if is_paired else other


def without_constants(one: Input, other: Input) -> tuple[Input, Input]:
    """A column that is constant in either table becomes so in both, with a note.

    Otherwise only one table would be conditioned on it, and its neighbours would seem to change.
    """
    (x, y), (here, there) = table_names(), (_is_constant(own) for own in (one, other))
    cases = {f"only in {x}": here & ~there, f"only in {y}": there & ~here, "in both": here & there}
    for where, is_constant in cases.items():
        if indices := is_constant.nonzero()[:, 0].tolist():
            named = name_columns(indices, one.table.names)
            warn(f"constant {where}: {named}. Such columns are left out of both tables.")
    if here.equal(there):
        return one, other
    is_out = here | there
    is_out = is_out | is_out[:, None] if one.is_covariance else is_out
    one, other = (
        replace(own, table=Table(own.table.values.masked_fill(is_out, 0), own.table.names))
        for own in (one, other)
    )
    return one, other


def _is_constant(given: Input) -> Tensor:
    values = given.table.values
    if given.is_covariance:
        return values.diagonal() == 0
    return ~varying_columns(values)


def _with_columns_of(one: Input, other: Input) -> Input:
    names, own, values = one.table.names, other.table.names, other.table.values
    (x, y), counts = table_names(), (one.table.values.shape[1], values.shape[1])
    if names is None or own is None or names == own:
        if counts[0] != counts[1]:
            raise ValueError(
                f"{x} has {counts[0]:,} columns and {y} has {counts[1]:,}; give both the same"
            )
        return replace(other, table=Table(values, names or own))
    for here, there, lacking in (names, own, y), (own, names, x):
        known = set(map(str, there))
        if absent := [name for name in here if str(name) not in known]:
            more = f" and {len(absent) - 1:,} more" * (len(absent) > 1)
            raise ValueError(
                f"the columns are matched by name, and {lacking} lacks {absent[0]!r}{more}. Keep "
                "only the columns that both have, or rename them."
            )
    indices = {str(name): index for index, name in enumerate(own)}
    if not len(indices) == len(own) == len(names):
        raise ValueError("the columns cannot be matched by name, as names repeat; rename them")
    order = [indices[str(name)] for name in names]
    values = values[order][:, order] if other.is_covariance else values[:, order]
    return replace(other, table=Table(values, names), given=one.given)


def _with_rows_of(one: Input, other: Input) -> Input:
    (x, y), paired = table_names(), option("paired", True)
    if one.is_covariance:
        raise ValueError(f"{paired} needs the rows, which a covariance lacks; pass them as X and Y")
    if one.n_samples != other.n_samples:
        raise ValueError(
            f"{paired} needs the same rows twice, and {x} has {one.n_samples:,} where {y} has "
            f"{other.n_samples:,}. Keep those that both have, or compare them unpaired."
        )
    if (order := _order_of_rows(one, other)) is not None:
        other = other.of_rows(order)
    elif (
        len({tuple(own.annotations["token"]) for own in (one, other) if "token" in own.annotations})
        > 1
    ):
        raise ValueError(
            f"{paired} needs the same inputs twice, and these tables hold different tokens. "
            "Record the same texts in the same order, or compare them unpaired."
        )
    if one.clusters is None or other.clusters is None:
        if one.clusters is not other.clusters:
            raise ValueError(f"{paired} needs the same clusters in both, and only one has any")
    elif not one.clusters.equal(other.clusters):
        raise ValueError(
            f"{paired} matches the rows in order, and the clusters of {x} and {y} are not in the "
            "same order. Sort both alike."
        )
    return other


def _order_of_rows(one: Input, other: Input) -> Tensor | None:
    """By the rows' own labels, or else by their clusters, if those name each row once in both."""
    labels = [(one.row_labels, other.row_labels)]
    if one.clusters is not None and other.clusters is not None:
        labels.append((one.clusters.tolist(), other.clusters.tolist()))
    for wanted, own in labels:
        if wanted is not None and own is not None and wanted != own:
            indices = {label: index for index, label in enumerate(own)}
            if len(indices) == len(own) and indices.keys() == set(wanted):
                order = [indices[label] for label in wanted]
                return torch.tensor(order, device=other.table.values.device)
            if len(indices) == len(own):
                _check_overlap(wanted, own)
    return None


def _check_overlap(wanted: list, own: list) -> None:
    """Labels that mostly agree mean that one table lacks some rows, unless one merely counts."""
    shared, paired = len(set(own) & set(wanted)), option("paired", True)
    if 2 * shared <= len(own):
        return
    finding = f"only {shared:,} of {len(own):,} are in both tables"
    if [str(row) for row in range(len(own))] not in (wanted, own):
        raise ValueError(
            f"{paired} matches the rows by their labels, and {finding}. Keep the rows that both "
            "have."
        )
    warn(
        f"{paired} matched the rows in order, though of their labels {finding}. If the labels name "
        "the samples, keep the rows that both have. Otherwise reset the index."
    )
