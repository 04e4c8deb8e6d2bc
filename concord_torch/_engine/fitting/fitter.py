"""Fits one data set, at any number of values of lam."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ... import ConvergenceWarning
from ..._base.runtime.diagnostics import warn
from ..._base.runtime.precision import solving
from ..._base.sparse import Pattern, Symmetric, count_allowed_pairs
from ..._data.validation import scalars
from ..._data.validation.matrices import read_pairs
from ..._results.estimate import Estimate
from ..._results.graph import Graph
from ..optimization.rounds import SHORTLIST
from ..optimization.solution import Round, Settings, Solution
from ..options import Options
from ..parts import Job
from ..problem.edge_cost import EdgeCost
from ..problem.problem import Problem
from ..problem.scan import Scanner, ScanRequest
from .checkpoint import Checkpoint
from .dataset import Dataset
from .distributed import SharedScanner, is_leader
from .progress import ProgressBar

ROUGH_TOL = 0.005  # the tolerance of a rough fit, as a share of lam
ROUGH_VIOLATOR_SHARE = 0.03


class Fitter:
    def __init__(self, dataset: Dataset, options: Options) -> None:
        self.dataset, self.options, self.form = dataset, options, dataset.form
        self.method = options.method
        self.scanner = Scanner() if options.group is None else SharedScanner(options.group)
        self._free = read_pairs("free", options.free, self.form, dataset.names)
        self._forbidden = read_pairs("forbid", options.forbid, self.form, dataset.names)
        if self._free and self._forbidden and self._free.contains(self._forbidden).any():
            raise ValueError("a pair is in both free and forbid; list it in one of them")
        self.tol = scalars.tolerance(options.tol, self.form.dtype)
        if not options.standardize and (largest := float(self.form.variance.max())) > 0:
            # G shrinks with the data, and tiny data must not count as converged at the start.
            self.tol *= min(1, largest**self.method.loss.gradient_power)
        self.max_iter = int(options.max_iter or self.method.max_iter)

    def penalty(self, lam: float | Tensor) -> EdgeCost:
        kind = self.method.penalty.kind
        return EdgeCost(lam, kind, self.options.concavity, self._free, self._forbidden)

    def problem(self, lam: float | Tensor) -> Problem:
        ridge = float(self.options.ridge)
        return Problem(self.form, self.penalty(lam), ridge, self.method.loss.diagonal)

    @cached_property
    def n_varying(self) -> int:
        return int((self.form.variance > 0).sum())

    @cached_property
    def n_possible_edges(self) -> int:
        return count_allowed_pairs(self.form.variance > 0, self._forbidden)

    @cached_property
    def lam_max(self) -> float:
        """The smallest lam at which no penalised pair is an edge."""
        form = self.form
        with solving(form.device):
            problem = self.problem(0.0)
            omega = problem.empty_graph()
            if self.method.loss.screens_by_covariance:
                omega = Symmetric(omega.pattern, torch.ones_like(omega.values))
            elif self._free is not None:
                omega = self.solve(torch.inf).omega.without_zeros()
            omega = omega if self._free is None else omega.widened(self._free)
            scan = self.scanner.scan(problem, omega, None, ScanRequest(SHORTLIST, 1.0))
            return float(scan.excess.max())

    def solve(
        self,
        lam: float | Tensor,
        start: Symmetric | None = None,
        next_lam: float | None = None,
    ) -> Solution:
        return self._solve(lam, start, self._solver_settings(next_lam=next_lam))

    def solve_roughly(
        self, lam: float, start: Symmetric | None, next_lam: float | None = None
    ) -> Solution:
        """Finds nearly the solution's edges at a fraction of its cost, without reaching ``tol``."""
        return self._solve_roughly(lam, start, next_lam=next_lam)

    def solve_roughly_between(self, lam: float, above: Symmetric, below: Symmetric) -> Solution:
        """A rough fit on only the edges of the solutions at a larger and a smaller lam."""
        above, both = above.without_zeros(), below.without_zeros()
        both = both.widened(above.pattern)
        start = Symmetric(both.pattern, (both.values + above.at(both.pattern)) / 2)
        return self._solve_roughly(lam, start, skips_scans=len(both.pattern) > 0)

    def _solve_roughly(self, lam: float, start: Symmetric | None, **extra: Any) -> Solution:
        if not self.method.allows_rough_fits:
            return self.solve(lam, start, extra.get("next_lam"))
        settings = self._solver_settings(violator_share=ROUGH_VIOLATOR_SHARE, **extra)
        return self._solve(lam, start, replace(settings, tol=max(self.tol, ROUGH_TOL * lam)))

    def fit(self, lam: float | Tensor, start: Symmetric | None) -> Solution:
        """Like ``solve``, with a progress bar and checkpoints."""
        checkpoint = None
        earlier: tuple[Round, ...] = ()
        if self.options.checkpoint is not None:
            checkpoint = Checkpoint(self.options.checkpoint, self.problem(lam), self.options.group)
            start, earlier = checkpoint.resume() or (start, earlier)

        def observe(omega: Symmetric, rounds: list[Round]) -> None:
            bar.show_rounds(rounds, self.tol)
            if checkpoint is not None:
                checkpoint.write(omega, rounds)

        with self.progress_bar("fit") as bar:
            settings = self._solver_settings(observe=observe, earlier_rounds=earlier)
            return self._solve(lam, start, settings)

    def progress_bar(self, label: str) -> ProgressBar:
        return ProgressBar(is_leader(self.options.group) and self.options.progress, label)

    def _solver_settings(self, **extra: Any) -> Settings:
        scope = self.method.scope_for(self.form, self.options.working_set)
        is_automatic = self.method.solver.is_automatic and self.options.working_set
        return Settings(
            self.tol, self.max_iter, scope, self.scanner, may_be_dense=is_automatic, **extra
        )

    def _solve(self, lam: float | Tensor, start: Symmetric | None, settings: Settings) -> Solution:
        inner = self.method.solver.inner(self.options.step)
        with solving(self.form.device):
            job = Job(self.problem(lam), start, inner, settings, self.dataset.n_samples)
            return self.method.loss.minimise(job, self.method.penalty)

    def graphs(self, solution: Solution, lam: float | Tensor) -> list[Graph]:
        """A graph for each problem of the batch. It warns if any has not converged."""
        last, p = solution.rounds[-1], self.form.p
        if max(last.kkt) > self.tol:
            warn(self._convergence_message(last), ConvergenceWarning)
        return [
            Graph(
                Estimate(
                    omega,
                    solution.precision_diagonal[b * p : (b + 1) * p],
                    self.dataset.scale[b],
                    None
                    if self.options.standardize
                    else self.form.variance[b * p : (b + 1) * p].clone(),
                ),
                names=self.dataset.names,
                lam=lam,
                objective=last.objective[b],
                kkt=last.kkt[b],
                duality_gap=solution.duality_gap[b] if solution.duality_gap else None,
                converged=last.kkt[b] <= self.tol,
                n_iter=last.n_iter,
                history=[one.of_problem(b) for one in solution.rounds],
                n_samples=self.dataset.n_samples,
                settings={**self.options.record(), "tol": self.tol},
            )
            for b, omega in enumerate(_split(solution.omega.without_zeros(), p))
        ]

    def _convergence_message(self, last: Round) -> str:
        residual = f"with a KKT residual of {max(last.kkt):.2g}, above tol={self.tol:.2g}"
        if self.method.loss.can_cycle:
            name = self.options.loss.upper()
            advice = 'It can cycle for ever; loss="concord" cannot.'
            return f"{name} did not converge, {residual}. {advice}"
        if last.n_iter >= self.max_iter:
            return f"the fit reached max_iter={self.max_iter} {residual}. Raise max_iter or lam."
        advice = "Raise tol" + ("." if self.form.dtype == torch.float64 else ", or pass float64.")
        return f"rounding in {self.form.dtype} stopped the fit {residual}. {advice}"


def _split(omega: Symmetric, p: int) -> list[Symmetric]:
    pattern, problems = omega.pattern, omega.pattern.nodes // p
    if problems == 1:
        return [omega]
    sizes = (pattern.first // p).bincount(minlength=problems).tolist()
    parts = (
        part.split(sizes) for part in (pattern.first % p, pattern.second % p, omega.off_diagonal)
    )
    return [
        Symmetric(Pattern(p, first, second), torch.cat([diagonal, edges]))
        for diagonal, first, second, edges in zip(omega.diagonal.split(p), *parts)
    ]
