"""The cross-validated predictive risk of Khare, Oh and Rajaratnam (2015, supplement M.4)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Protocol, cast

import numpy as np
import torch
from torch import Tensor

from .._base.runtime.precision import solving
from .._data.transforms.learned import applied, learn
from .._data.validation import scalars
from .._engine.fitting.fitter import Fitter
from .._kernels.operands import Rows
from .grid import solutions
from .resampling import fitter_of, rows_of, shuffled

Splits = Iterable[tuple[Any, Any]]  # (train, test), each anything that indexes a tensor


class Splitter(Protocol):
    def split(self, X: np.ndarray, /) -> Splits: ...


Folds = int | Splitter | Splits


def predictive_risk(
    fitter: Fitter,
    lams: Sequence[float],
    folds: Folds = 5,
    time_ordered: bool = False,
    seed: int = 0,
    roughly: bool = False,
) -> list[float]:
    """The mean squared error of predicting a held-out value from the rest of its row."""
    data = rows_of(fitter, "cross-validation")
    splits = _splits(data, folds, scalars.flag("time_ordered", time_ordered), seed)
    risk = np.zeros(len(lams))
    with fitter.progress_bar("cross-validation") as bar:
        for done, (train, test) in enumerate(splits, start=1):
            risk += _fold_risk(
                fitter_of(fitter, data[train]), data[train], data[test], lams, roughly
            )
            bar.show(done / len(splits), f"fold {done} of {len(splits)}")
    return (risk / len(splits)).tolist()


def _fold_risk(
    fitter: Fitter, train: Tensor, test: Tensor, lams: Sequence[float], roughly: bool
) -> list[float]:
    form, scale, names = fitter.form, fitter.dataset.scale[0], fitter.dataset.names
    if fitter.options.transform is not None:
        with solving(form.device):
            learned = learn(fitter.options.transform, train.to(form.dtype), names)
            train, test = learned.rows, applied(learned.scores, test.to(form.dtype), names)
    held_out = ((test - train.to(scale.dtype).nanmean(dim=0)) / scale).T.to(form.dtype)
    is_scored = ~held_out.isnan() & (form.variance > 0)[:, None]
    rows = Rows(held_out.masked_fill(~is_scored, 0).contiguous(), form.p, False)
    risks = []
    for omega, *_ in solutions(fitter, lams, roughly):
        with solving(form.device):
            errors = form.backend.multiply(rows, omega) / omega.diagonal[:, None]
        risks.append(float(errors[is_scored].square().sum()) / max(int(is_scored.sum()), 1))
    return risks


def _splits(
    data: Tensor, folds: Folds, time_ordered: bool, seed: int
) -> list[tuple[Tensor, Tensor]]:
    n, every = len(data), torch.arange(len(data), device=data.device)
    if isinstance(folds, str | float) or not (hasattr(folds, "split") or np.iterable(folds)):
        count = scalars.integer("folds", folds, 2)
        if time_ordered:
            parts = every.tensor_split(count + 1)
            splits = [(torch.cat(parts[:k]), parts[k]) for k in range(1, count + 1)]
        else:
            generator = torch.Generator().manual_seed(scalars.integer("seed", seed, 0))
            parts = shuffled(n, generator, data.device).tensor_split(count)
            splits = [(torch.cat(parts[:k] + parts[k + 1 :]), parts[k]) for k in range(count)]
    elif time_ordered:
        raise ValueError(
            "time_ordered goes with a number of folds; your own splits are used as given"
        )
    else:
        given = folds.split(np.empty((n, 1))) if hasattr(folds, "split") else cast(Splits, folds)
        splits = [(every[train], every[test]) for train, test in given]
    if not splits or any(len(train) < 2 or len(test) < 1 for train, test in splits):
        raise ValueError(
            f"each fold needs 2 rows to fit and 1 to test, and X has {n} in all; use fewer folds"
        )
    return splits
