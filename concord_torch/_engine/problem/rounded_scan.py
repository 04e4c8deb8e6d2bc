"""Scans a float64 problem with its S rounded to float32. The excess that it reports is exact."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.sparse import Symmetric
from ..._kernels import streamed
from ..._kernels.operands import Shortlists
from .forms import CovarianceForm
from .problem import Problem
from .scan import Scanner, ScanRequest, ScanResult, excess_at, listed_pairs


class RoundedScanner(Scanner):
    """For one problem in the data form, with standardised columns and one lam for all pairs."""

    def __init__(self, rounded: CovarianceForm) -> None:
        super().__init__()
        self._rounded = rounded

    def scan(
        self, problem: Problem, omega: Symmetric, state: Tensor | None, request: ScanRequest
    ) -> ScanResult:
        form, lam = problem.form, float(problem.penalty.lam)
        error = rounding_bound(omega, form.stacked.shape[2])
        floor = request.screening_ratio * lam - error
        if state is None or floor < lam / 2:
            return super().scan(problem, omega, state, request)
        scores = torch.full((form.p, request.length), 2 * floor, dtype=torch.float32, device="cpu")
        partners = torch.full_like(scores, -1, dtype=torch.int64)
        narrow = Symmetric(omega.pattern, omega.values.float())
        streamed.collect(self._rounded.rows, narrow, Shortlists(scores, partners))
        sizes, is_listed = scores.to(form.dtype) / 2, partners >= 0
        # Any pair that rounding may have kept from being the worst violator is computed again.
        is_uncertain = is_listed & (sizes >= max(float(sizes.max()) - 2 * error, lam - error))
        if is_uncertain[:, -1].any():  # so many tie that a shortlist has overflowed
            return super().scan(problem, omega, state, request)
        exact = excess_at(problem, state, listed_pairs(partners, is_uncertain))
        excess = torch.cat([exact.new_zeros(1), exact]).amax(0, keepdim=True)
        violators = int((sizes > lam + error).sum())
        return ScanResult(listed_pairs(partners, is_listed), excess, violators)


def rounding_bound(omega: Symmetric, n: int) -> float:
    """On an entry of Ω S in float32, if S has sums of n products of columns of length 1."""
    row = omega.pattern.entries[0]
    row_sums = torch.zeros_like(omega.diagonal).index_add_(0, row, omega.mirrored().abs())
    # The textbook bound for the two dot products, with room for rounding their inputs.
    roundings = n + int(omega.pattern.degrees().max()) + 8
    return 1.01 * roundings * torch.finfo(torch.float32).eps / 2 * float(row_sums.max())
