"""One float64 fit of a large table, with S formed only in float32, which takes half the time.

The rounded problem gives the start. The data form then finishes on the working set's blocks in
float64, and its scans read the rounded S within a bound on the error. A dense graph has
blocks that cost more than S, so it gets S in float64 after all.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._base.runtime import buffers
from ..._base.runtime.precision import solving
from ..._base.sparse import Symmetric
from ..._data.validation import scalars
from ..._data.validation.arrays import Table, piece_height
from ..._kernels.dispatch import backend_for
from ..._kernels.gram import gram
from ..._kernels.native import NativeBackend
from ..optimization.solution import Settings, Solution
from ..options import OPTIONS, Options
from ..problem.forms import CovarianceForm, Form
from ..problem.rounded_scan import RoundedScanner
from .dataset import prefers_covariance
from .fitter import Fitter

FEWEST_VARIABLES, FEWEST_SAMPLES = 2500, 1000  # below these, forming S is not most of a fit
MOST_SAMPLES = 100_000  # the bound on the rounding grows with them
PROBES = 16  # variables whose correlations show how dense the graph will be
BLOCK_COST = 12  # of an entry of a node's block, relative to one of S
DEFAULTS = ("loss", "penalty", "solver", "standardize", "working_set", "ridge")
UNSET = ("free", "forbid", "group", "checkpoint")


def suits(table: Table, options: Options, lam: object) -> bool:
    values, (n, p) = table.values, table.values.shape[-2:]
    return (
        isinstance(lam, float)
        and 0 < lam < 1
        and p >= FEWEST_VARIABLES
        and FEWEST_SAMPLES <= n <= min(MOST_SAMPLES, 2 * piece_height(p))
        and values.ndim == 2
        and table.dtype == torch.float64
        and not values.requires_grad
        and isinstance(backend_for(values.device), NativeBackend)
        and all(getattr(options, name) == OPTIONS[name].default for name in DEFAULTS)
        and all(getattr(options, name) is None for name in UNSET)
        and prefers_covariance(n, p, options)
    )


class MixedPrecisionFitter(Fitter):
    """Its data set has the data form."""

    def _solve(self, lam: float | Tensor, start: Symmetric | None, settings: Settings) -> Solution:
        if self._is_likely_sparse(float(lam)):
            rounded = self._covariance_form(torch.float32)
            tol = max(settings.tol, scalars.tolerance(None, torch.float32))
            rough = self._in_form(rounded, lam, start, replace(settings, tol=tol))
            start, settings = rough.omega, replace(settings, earlier_rounds=tuple(rough.rounds))
            if BLOCK_COST * (start.pattern.degrees() + 1).square().sum() < self.form.p**2:
                settings = replace(settings, scanner=RoundedScanner(rounded))
                return self._in_form(self.form, lam, start, settings)
            del rounded
        return self._in_form(self._covariance_form(torch.float64), lam, start, settings)

    def _is_likely_sparse(self, lam: float) -> bool:
        """A node seldom has more edges than correlations above lam. Its block is their square."""
        basis = self.form.rows.basis
        probes = basis[torch.linspace(0, len(basis) - 1, PROBES, device=basis.device).long()]
        return int(((basis @ probes.T).abs_() > lam).sum()) <= PROBES * math.sqrt(len(basis))

    def _in_form(
        self, form: Form, lam: float | Tensor, start: Symmetric | None, settings: Settings
    ) -> Solution:
        if start is not None:
            start = Symmetric(start.pattern, start.values.to(form.dtype))
        fitter = Fitter(replace(self.dataset, form=form), self.options)
        return fitter._solve(lam, start, settings)  # noqa: SLF001

    def _covariance_form(self, dtype: torch.dtype) -> CovarianceForm:
        variance = self.form.variance.to(dtype)
        with solving(self.form.device):
            correlation = gram(buffers.converted(self.form.rows.basis, dtype).T)
        correlation.diagonal().copy_(variance)
        return CovarianceForm(correlation[None], variance)
