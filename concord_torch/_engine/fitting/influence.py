"""Warns when strong edges are mostly due to one row, or to a few outlying rows.

Sparse and skewed features also owe their correlations to few rows, and that is no fault. So rows
are outlying only if a wide gap parts them from the rest, or if they are far out in most columns.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.runtime.diagnostics import Name, warn
from ..._base.runtime.medians import medians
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


class _Suspects(NamedTuple):
    """Edges that are judged together, so that the cost on a GPU does not grow with their number."""

    columns: Tensor  # (2, edges, n): the two ends, less their medians
    products: Tensor  # (edges, n): of their z-scores, signed to have a positive mean
    correlation: Tensor


def warn_of_outlying_rows(
    rows: Tensor, graph: Network, annotations: Mapping[Name, Any] | None = None
) -> None:
    """Check the strongest edges. The annotations of a recorded table explain what is found."""
    recorded = annotations if annotations and {"sequence", "position"} <= set(annotations) else {}
    if (rows.numel() > MOST_CELLS and not recorded) or not graph.n_edges:
        return
    rows = rows.detach()
    far_rows = cache(partial(_far_in_most_columns, rows))
    single: list[int] = []
    groups, is_in_group = 0, np.zeros(len(rows), dtype=bool)
    for suspects in _suspect_edges(rows, graph):
        verdicts = _single_rows(suspects.products), *_groups(suspects, far_rows())
        found = torch.cat(verdicts).cpu().numpy()  # the only read for all these edges
        single_rows, has_group, is_member = np.split(found, np.cumsum([len(verdicts[0])] * 2))
        single += single_rows[single_rows >= 0].tolist()
        groups, is_in_group = groups + int(has_group.sum()), is_in_group | (is_member > 0)
    count = max(groups, len(single))
    owe = "owes over half its" if count == 1 else "owe over half their"
    finding = f"{count} of the {min(EDGES, graph.n_edges)} strongest edges {owe} correlation"
    if groups > len(single):
        outlying = np.flatnonzero(is_in_group).tolist()
        warn(
            f"{finding} to {len(outlying):,} outlying rows, "
            f"{100 * len(outlying) / len(rows):.2g}% of all. {_advice(outlying, recorded)}"
        )
    elif single:
        worst = [row for row, _ in Counter(sorted(single)).most_common()]
        warn(f"{finding} to a single row: {_listed(worst)}")


def _suspect_edges(rows: Tensor, graph: Network) -> Iterator[_Suspects]:
    """The strong edges whose correlation is mostly due to large products of z-scores."""
    pattern, omega = estimate_of(graph).pattern, estimate_of(graph).correlations()
    strongest = omega.off_diagonal.abs().topk(min(EDGES, len(pattern))).indices
    for edges in strongest.split(max(1, PIECE_CELLS // (2 * len(rows)))):
        raw = rows.index_select(1, torch.cat([pattern.first[edges], pattern.second[edges]]))
        products = torch.mul(*unit_columns(raw, working_dtype(rows)).unit.chunk(2, dim=1))
        correlation = products.sum(dim=0)
        products *= len(rows) * correlation.sign()
        of_large = torch.threshold(products, LEAST_GROUP_PRODUCT, 0).mean(dim=0)
        (which,) = (2 * of_large > correlation.abs()).nonzero(as_tuple=True)
        if len(which):
            columns = raw.T.unflatten(0, (2, -1)).index_select(1, which).to(products.dtype)
            columns -= medians(columns)
            yield _Suspects(columns, products.T.index_select(0, which), correlation[which])


def _single_rows(products: Tensor) -> Tensor:
    """For each edge, the row that gives it over half its correlation, or else -1."""
    largest, row = products.max(dim=1)
    is_single = largest > (products.sum(dim=1) / 2).clamp_(min=LEAST_PRODUCT)
    return row.masked_fill_(~is_single, -1)


def _groups(suspects: _Suspects, is_far: Tensor) -> tuple[Tensor, Tensor]:
    """Masks of the edges that rest on a group of outlying rows, and of the rows in those groups."""
    is_outlying = _beyond_gap(suspects.columns.abs()).any(dim=0) | is_far
    size, most = is_outlying.sum(dim=1, keepdim=True), int(MOST_SHARE * len(is_far))
    others = _correlation_without(suspects.columns, is_outlying, len(is_far) - size)
    has_group = (others / suspects.correlation < 0.5) & ((size > 1) & (size <= most)).squeeze(1)
    return has_group, (is_outlying & has_group[:, None]).any(dim=0)


def _beyond_gap(distance: Tensor) -> Tensor:
    """A mask of the distances that a wide gap parts from the rest of their last dimension."""
    n = distance.shape[-1]
    top = distance.topk(int(MOST_SHARE * n) + 2).values
    above, below = top[..., :-1], top[..., 1:]
    rank, ratio = torch.arange(1, top.shape[-1], device=top.device), above / below
    is_gap = (ratio > LEAST_GAP) & ((distance > 0).sum(-1, keepdim=True) >= rank + LEAST_BELOW)
    spacing, last = ratio.log().mul_(rank).masked_fill_(~is_gap, 0).max(dim=-1, keepdim=True)
    relative, others = distance / below.gather(-1, last), n - 1 - last
    is_beyond = relative > 1
    mean_square = relative.square_().masked_fill(is_beyond, 0).sum(-1, keepdim=True) / others
    # The median of the others is below a level if half of them are. A count needs no selection.
    has_short_tail = 2 * (relative < mean_square / LONG_TAIL**2).sum(-1, keepdim=True) < others
    is_wide = has_short_tail | (ratio.gather(-1, last) > LEAST_GAP_IN_TAIL)
    return is_beyond & (is_wide & (spacing > LEAST_SPACING))


def _far_in_most_columns(rows: Tensor) -> Tensor:
    """A mask of the rows that are far from the median in most of a sample of the columns."""
    sample = rows[:, :: math.ceil(rows.shape[1] / SAMPLED_COLUMNS)].to(working_dtype(rows))
    distance = (sample - medians(sample.T).T).abs_()
    typical = medians(distance.T).T
    is_far = (distance > FAR * typical) & (typical > 0)
    return 2 * is_far.sum(dim=1) > max(4, sample.shape[1])


def _correlation_without(columns: Tensor, is_outlying: Tensor, others: Tensor) -> Tensor:
    """Each edge's correlation in its ``others`` other rows, or 0 if a column is constant there."""
    rest = columns.masked_fill(is_outlying, 0)  # such a column equals its median, and so is 0
    rest /= torch.linalg.vector_norm(rest, torch.inf, dim=2, keepdim=True)  # so squares are safe
    rest.sub_(rest.sum(dim=2, keepdim=True) / others).masked_fill_(is_outlying, 0)
    rest /= torch.linalg.vector_norm(rest, dim=2, keepdim=True)
    return rest.prod(dim=0).sum(dim=1).nan_to_num_(0)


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
