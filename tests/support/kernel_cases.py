"""Small tasks for comparing backends, on any device."""

import itertools

import pytest
import torch

from concord_torch._base.sparse import Pattern, Symmetric
from concord_torch._engine.problem.edge_cost import EdgeCost
from concord_torch._engine.problem.forms import CovarianceForm, DataForm
from concord_torch._engine.problem.problem import Problem
from concord_torch._kernels import plain_operators
from concord_torch._kernels.backend import Evaluation
from concord_torch._kernels.cuda import CudaBackend
from concord_torch._kernels.operands import DiagonalKind, PenaltyKind, Shortlists, Tile
from concord_torch._kernels.plain import PlainBackend
from concord_torch._kernels.schedules import colour_schedule
from concord_torch._kernels.survey import SurveyRequest
from concord_torch._kernels.sweeping import SweepingBackend

# name: (problems, p, n, pairs). No n is a multiple of the warp size.
SHAPES = {
    "odd p": (1, 11, 37, "random"),
    "even p": (1, 12, 5, "random"),
    "hub": (1, 40, 33, "star"),
    "wide classes": (1, 71, 7, "chain"),
    "no edges": (1, 30, 9, "none"),
    "circle, odd": (1, 19, 6, "all"),
    "circle, even": (1, 20, 6, "all"),
    "circle, batch": (2, 6, 6, "all"),
    "batch with empty classes": (4, 7, 35, "uneven"),
    "batch of wide classes": (2, 70, 5, "chain"),
    # A row of S or of the data needs 97 entries to enter the unrolled loop of warp_axpy.
    "long rows": (1, 5, 261, "random"),
    "shortest unrolled rows": (1, 97, 97, "chain"),
}
RULES = {
    "mcp": (PenaltyKind.MCP, 1.2, DiagonalKind.CONCORD),
    "scad": (PenaltyKind.SCAD, 2.2, DiagonalKind.CONCORD),
    "symlasso": (PenaltyKind.L1, 0.0, DiagonalKind.SYMLASSO),
    "newton": (PenaltyKind.L1, 0.0, DiagonalKind.NEWTON),
    "frozen": (PenaltyKind.L1, 0.0, DiagonalKind.FROZEN),
}


def one_quick(quick, *choices):
    """Every combination of the choices. All but one are marked as slow."""
    return [
        pytest.param(*case, marks=() if case == quick else pytest.mark.slow)
        for case in itertools.product(*choices)
    ]


def make_pattern(problems, p, pairs, generator):
    complete = Pattern.complete(p, problems, torch.device("cpu"))
    i, j, chance = complete.first, complete.second, torch.rand(len(complete), generator=generator)
    return complete.select(
        {
            "random": chance < 0.4,
            "star": (i == 3) | (j == 3),
            "chain": j == i + 1,
            "none": chance < 0,
            "all": chance >= 0,
            "uneven": chance < i // p / problems,
        }[pairs]
    )


def make_task(shape, is_covariance, dtype=torch.float64, rule=None, device="cpu"):
    """A task, and values that are far from its optimum."""
    problems, p, n, pairs = SHAPES[shape]
    generator = torch.Generator().manual_seed(p)
    data = torch.randn(problems, p, n, generator=generator, dtype=torch.float64) / n**0.5
    data *= 0.5 + torch.rand(problems, p, 1, generator=generator)
    pattern = make_pattern(problems, p, pairs, generator)
    noise = torch.rand(pattern.nodes + len(pattern), generator=generator, dtype=torch.float64)
    edges = (noise[pattern.nodes :] - 0.5) * (noise[pattern.nodes :] > 0.3) / 3
    omega = Symmetric(pattern, torch.cat([1 + noise[: pattern.nodes], edges]).to(dtype)).to(device)
    stacked = (data @ data.mT if is_covariance else data).to(device, dtype)
    variance = data.square().sum(2).flatten().to(device, dtype)
    form = (CovarianceForm if is_covariance else DataForm)(stacked, variance)
    kind, gamma, diagonal = RULES.get(rule, (PenaltyKind.L1, 0.0, DiagonalKind.CONCORD))
    weight = 1 / omega.diagonal if rule == "frozen" else None
    ridge = 0.0 if rule == "symlasso" else 0.05
    problem = Problem(form, EdgeCost(0.1, kind, gamma), ridge, diagonal, weight)
    return problem.restricted_to(omega.pattern), omega.values


def assert_same_sweep(backend, reference, *case, device="cpu", **keywords):
    results = []
    for which, where in ((backend, device), (reference, "cpu")):
        task, values = make_task(*case, device=where, **keywords)
        schedule = colour_schedule(task.pattern, task.rows.p)
        # A CUDA backend's own descend would not launch the sweep kernel.
        descend = SweepingBackend.descend if isinstance(which, CudaBackend) else type(which).descend
        swept = descend(which, task, values, schedule, 0.0, 1).values
        assert not torch.equal(swept, values)
        results.append([part.cpu() for part in (swept, *which.evaluate(task, swept)[1:])])
    tolerance = 1e-12 if values.dtype == torch.float64 else 2e-5
    torch.testing.assert_close(*results, atol=tolerance, rtol=tolerance)


def assert_same_descent(backend, *case, device="cpu", tol=-1.0, sweeps=7, **keywords):
    """Seven sweeps have an extrapolation between them. Returns each problem's count of sweeps."""
    results = []
    for which, where in ((backend, device), (CudaBackend(plain_operators), "cpu")):
        task, start = make_task(*case, device=where, **keywords)
        schedule = colour_schedule(task.pattern, task.rows.p)
        values, point, progress = which.launch_descent(task, start, schedule, tol, sweeps)
        results.append([part.cpu() for part in (values, *point, progress)])
    tolerance = 1e-10 if values.dtype == torch.float64 else 1e-4
    torch.testing.assert_close(*results, atol=tolerance, rtol=tolerance)
    return progress[::2].tolist()


def assert_same_survey(backend, *case, device="cpu", length=2, lam=0.1, **keywords):
    """Also compares the move to the next working set."""
    task, values = make_task(*case, **keywords)
    point, results = PlainBackend().evaluate(task, values), []
    for which, where in ((backend, device), (CudaBackend(plain_operators), "cpu")):
        task, values = make_task(*case, device=where, **keywords)
        progress = torch.arange(2.0 * task.rows.problems, dtype=torch.float64, device=where) + 1
        surveyor, moved = which.surveyor(task.rows), Evaluation._make(x.to(where) for x in point)
        summary = surveyor.survey(task, values, moved, SurveyRequest(lam, length, 0.9), progress)
        pattern, values = surveyor.regrown()
        parts = (
            values,
            surveyor.listed().pairs(),
            pattern.pairs(),
            pattern.row_starts,
            *pattern.slots,
        )
        results.append([torch.tensor(summary, dtype=torch.float64), *(x.cpu() for x in parts)])
    tolerance = 1e-12 if values.dtype == torch.float64 else 2e-5
    torch.testing.assert_close(*results, atol=tolerance, rtol=tolerance, equal_nan=lam == torch.inf)


def assert_collects_the_worst(backend, dtype, device="cpu"):
    problems, p, length, floor = 2, 45, 3, 1.5
    generator = torch.Generator().manual_seed(0)
    matrix = torch.randn(problems, p, p, generator=generator, dtype=dtype)
    matrix = matrix + matrix.mT
    excluded = make_pattern(problems, p, "random", generator)
    omega = Symmetric(excluded, torch.ones(excluded.nodes + len(excluded))).to(device)
    scores = torch.full((problems * p, length), floor, dtype=dtype, device=device)
    shortlists = Shortlists(scores, torch.full_like(scores, -1, dtype=torch.int64))
    for top, bottom, left, right in ((0, 8, 8, p), (8, p, 8, p), (0, 8, 0, 8)):
        piece = matrix[:, top:bottom, left:right].clone().to(device)
        backend.collect(Tile(piece, top, left, p), omega.pattern, shortlists)
    sizes = torch.block_diag(*matrix).abs() * (excluded.coo(omega.values.cpu()).to_dense() == 0)
    best, partners = sizes.topk(length, dim=1)
    assert torch.equal(shortlists.scores.cpu(), best.clamp(min=floor))
    assert torch.equal(shortlists.partners.cpu(), partners.masked_fill(best < floor, -1))
