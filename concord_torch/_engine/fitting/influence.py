"""Warns when strong edges are mostly due to one row, or to a few outlying rows.

Sparse and skewed features also owe their correlations to few rows, and that is no fault. So rows
are outlying only if a wide gap parts them from the rest, or if they are far out in most columns.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..._base.runtime.diagnostics import Name, warn
from ..._base.runtime.spelling import option
from ..._data.validation.arrays import working_dtype
from ..._results.network import Network, estimate_of
from ..problem.standardize import unit_columns

EDGES = 20
LEAST_PRODUCT = 16  # of a single row's two z-scores; a smaller product is no outlier
LEAST_GROUP_PRODUCT = 4  # the same for the rows of a group, which inflate the deviations
MOST_SHARE = 0.15  # of the rows, for a group of outliers
LEAST_GAP = 1.4  # a group's least distance from the median, over the largest of the other rows
LEAST_GAP_IN_TAIL = 8  # the same, where the other rows have a long tail themselves
LONG_TAIL = 2  # the root mean square distance over the median one, which is 1.48 for a Gaussian
# In a smooth tail, k log(k-th largest / next) is about exponential, with a mean below 1.
LEAST_SPACING = 5
LEAST_BELOW = 10  # nonzero distances below a gap, so that a sparse feature's zeros make none
FAR = 6  # median absolute deviations
SAMPLED_COLUMNS = 32
LEAST_COMMON = 0.3  # the share of the outlying rows from which their position or token is named
MOST_SKIPPED = 4  # later positions are not taken for the start of a sequence
PIECE_CELLS = 1 << 20
MOST_CELLS = 1 << 26  # beyond this the rows may be on disk, and a second pass is not cheap


def warn_of_outlying_rows(
    rows: Tensor, graph: Network, annotations: Mapping[Name, Any] | None = None
) -> None:
    """Check the strongest edges. The annotations of a recorded table explain what is found."""
    recorded = annotations if annotations and {"sequence", "position"} <= set(annotations) else {}
    if (rows.numel() > MOST_CELLS and not recorded) or not graph.n_edges:
        return
    rows = rows.detach()
    far_rows = cache(partial(_far_in_most_columns, rows))
    single, groups = [], []
    for pair, products in _suspect_edges(rows, graph):
        largest, row = products.max(dim=0)
        if 2 * largest > products.sum() and largest > LEAST_PRODUCT:
            single.append(int(row))
        is_outlying = _beyond_gap(pair[:, 0]) | _beyond_gap(pair[:, 1]) | far_rows()
        if 1 < is_outlying.sum() <= MOST_SHARE * len(rows) and _rests_on(pair, is_outlying):
            groups.append(is_outlying)
    of_edges = f"of the {min(EDGES, graph.n_edges)} strongest edges owe over half their correlation"
    if len(groups) > len(single):
        outlying = torch.stack(groups).any(dim=0).nonzero()[:, 0].tolist()
        warn(
            f"{len(groups)} {of_edges} to {len(outlying):,} outlying rows, "
            f"{100 * len(outlying) / len(rows):.2g}% of all. {_advice(outlying, recorded)}"
        )
    elif single:
        worst = [row for row, _ in Counter(sorted(single)).most_common()]
        warn(f"{len(single)} {of_edges} to a single row: {_listed(worst)}")


def _suspect_edges(rows: Tensor, graph: Network) -> Iterator[tuple[Tensor, Tensor]]:
    """The strong edges whose correlation is mostly due to large products of z-scores.

    Each comes as its two columns, (n, 2), and those products, signed to have a positive mean.
    """
    pattern, omega = estimate_of(graph).pattern, estimate_of(graph).correlations()
    strongest = omega.off_diagonal.abs().topk(min(EDGES, len(pattern))).indices
    ends = torch.stack([pattern.first[strongest], pattern.second[strongest]])
    for pairs in ends.split(max(1, PIECE_CELLS // (2 * len(rows))), dim=1):
        columns = unit_columns(rows.index_select(1, pairs.flatten()), working_dtype(rows))
        products = torch.mul(*columns.unit.chunk(2, dim=1))
        correlation = products.sum(dim=0)
        products *= len(rows) * correlation.sign()
        of_large = torch.threshold(products, LEAST_GROUP_PRODUCT, 0).mean(dim=0)
        for edge in (2 * of_large > correlation.abs()).nonzero()[:, 0].tolist():
            yield rows[:, pairs[:, edge]].to(products.dtype), products[:, edge]


def _beyond_gap(column: Tensor) -> Tensor:
    """A mask of the values that a wide gap parts from the rest, if there are any."""
    distance = (column - column.median()).abs_()
    top = distance.topk(int(MOST_SHARE * len(column)) + 2).values
    rank = torch.arange(1, len(top), device=top.device)
    ratio = torch.where(distance.count_nonzero() - rank >= LEAST_BELOW, top[:-1] / top[1:], 1)
    spacing, last = torch.where(ratio > LEAST_GAP, rank * ratio.log(), 0).max(dim=0)
    is_beyond = distance >= top[last]
    if spacing <= LEAST_SPACING:
        return torch.zeros_like(is_beyond)
    rest = distance[~is_beyond] / top[last + 1]
    has_long_tail = rest.square().mean().sqrt() > LONG_TAIL * rest.median()
    return is_beyond & (ratio[last] > (LEAST_GAP_IN_TAIL if has_long_tail else LEAST_GAP))


def _far_in_most_columns(rows: Tensor) -> Tensor:
    """A mask of the rows that are far from the median in most of a sample of the columns."""
    sample = rows[:, :: math.ceil(rows.shape[1] / SAMPLED_COLUMNS)].to(working_dtype(rows))
    distance = (sample - sample.median(dim=0).values).abs_()
    typical = distance.median(dim=0).values
    is_far = (distance > FAR * typical) & (typical > 0)
    return 2 * is_far.sum(dim=1) > max(4, sample.shape[1])


def _rests_on(pair: Tensor, is_outlying: Tensor) -> bool:
    """Whether the other rows alone have under half the correlation of all rows."""
    whole, rest = (
        unit_columns(part, pair.dtype).unit.prod(dim=1).sum() for part in (pair, pair[~is_outlying])
    )
    return bool(2 * rest * whole.sign() < whole.abs())


def _listed(rows: list[int]) -> str:
    listed = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
    return (
        f"row{'s' * (len(rows) > 1)} {listed} (counted from 0). "
        f"Check the data there, or use {option('transform', 'robust')}."
    )


def _advice(outlying: list[int], recorded: Mapping[Name, Any]) -> str:
    """Say which rows these are, by what they have in common if possible, and what to do."""
    facts, advice = [], "mask="
    for name, verb in ("position", "are at position"), ("token", "have the token id"):
        if name not in recorded:
            continue
        labels = list(recorded[name])
        ((value, count),) = Counter(labels[row] for row in outlying).most_common(1)
        is_enriched = count / len(outlying) > 2 * labels.count(value) / len(labels)
        if value is not None and count >= max(2, LEAST_COMMON * len(outlying)) and is_enriched:
            facts.append(f"{'all' if count == len(outlying) else f'{count:,}'} {verb} {value}")
            if name == "position" and value in range(MOST_SKIPPED):
                advice = f"skip_first={int(value) + 1}"
    if not facts:
        return f"They are {_listed(outlying)}"
    if advice == "mask=":
        advice += ", since skip_first= only drops the start of each sequence"
    return f"Of these, {' and '.join(facts)}. To leave them out, give the Recorder {advice}."
