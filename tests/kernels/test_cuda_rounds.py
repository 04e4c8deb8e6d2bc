"""The kernels of a round, run on the host beside their plain twins."""

import pytest
import torch
from counted_cuda import LAUNCHES
from host_operators import NEEDS_COMPILER, shared_operators
from kernel_cases import SHAPES, assert_same_descent, assert_same_survey, make_task, one_quick

from concord_torch._kernels import cuda, sweeping
from concord_torch._kernels.cuda import CudaBackend
from concord_torch._kernels.plain import PlainBackend
from concord_torch._kernels.schedules import colour_schedule

pytestmark = NEEDS_COMPILER
FORMS = [True, False]


@pytest.fixture
def operators(tmp_path_factory):
    operators = shared_operators(tmp_path_factory.getbasetemp())
    operators.launches.clear()
    return operators


@pytest.fixture
def kernels(operators):
    return CudaBackend(operators)


@pytest.mark.parametrize(("shape", "is_covariance"), one_quick(("long rows", False), SHAPES, FORMS))
def test_the_descent_matches_plain_torch(kernels, shape, is_covariance):
    assert_same_descent(kernels, shape, is_covariance)


@pytest.mark.parametrize(
    ("rule", "dtype"),
    one_quick(("mcp", torch.float32), [None, "mcp", "scad"], [torch.float32, torch.float64]),
)
def test_the_descent_follows_the_penalty(kernels, rule, dtype):
    assert_same_descent(kernels, "odd p", True, dtype, rule)


@pytest.mark.parametrize(("shape", "is_kept"), [("even p", True), ("no edges", False)])
def test_the_cases_both_keep_and_reject_an_extrapolation(monkeypatch, shape, is_kept):
    """With no edges the steps are zero, and the extrapolation is NaN."""
    task, values = make_task(shape, True)
    found = PlainBackend().descend(task, values, None, -1, 7).values
    monkeypatch.setattr(sweeping, "extrapolate", lambda iterates, _: iterates[-1])
    unaided = PlainBackend().descend(task, values, None, -1, 7).values
    assert torch.allclose(found, unaided, rtol=0, atol=1e-6) != is_kept


def test_each_problem_of_a_batch_stops_on_its_own(kernels):
    sweeps = assert_same_descent(kernels, "batch with empty classes", True, tol=1e-7, sweeps=50)
    assert min(sweeps) == 5 < max(sweeps) < 50


@pytest.mark.parametrize(("shape", "kind"), [("hub", "plain"), ("circle, even", "cooperative")])
def test_a_descent_is_one_launch_and_repeatable(kernels, operators, shape, kind):
    task, values = make_task(shape, True)
    schedule = colour_schedule(task.pattern, task.rows.p)
    first, second = (kernels.descend(task, values, schedule, 0.0, 6) for _ in "12")
    assert [launch[0] for launch in operators.launches] == [kind] * 2 * LAUNCHES["descend"]
    assert torch.equal(first.values, second.values) and first[1:] == second[1:]
    assert first.residual == kernels.evaluate(task, first.values).residual.max()


def test_a_nan_in_one_problem_ends_the_descent_and_is_reported(kernels):
    task, values = make_task("circle, batch", True)
    task.rows.basis[-1, -1] = torch.nan
    progress = kernels.descend(task, values, None, 1.0, 100)
    assert progress.steps == 5 and progress.residual != progress.residual


def test_long_sweeps_are_launched_one_by_one(kernels, operators, monkeypatch):
    monkeypatch.setattr(cuda, "CELLS_PER_LAUNCH", 1000)
    task, values = make_task("odd p", True)
    assert kernels.descend(task, values, None, 0.0, 2).steps == 2
    assert len(operators.launches) == 2 + 2 * 2  # and two evaluations, each after a product


@pytest.mark.parametrize(
    ("shape", "is_covariance"), one_quick(("batch with empty classes", True), SHAPES, FORMS)
)
def test_the_survey_matches_plain_torch(kernels, operators, shape, is_covariance):
    assert_same_survey(kernels, shape, is_covariance)
    assert len(operators.launches) == LAUNCHES["survey"] + LAUNCHES["regrow"]


@pytest.mark.parametrize(
    ("lam", "length"),
    [(torch.inf, 2), (0.3, 1), *(pytest.param(0.0, n, marks=pytest.mark.slow) for n in (33, 256))],
)
def test_the_survey_at_any_lam_and_length(kernels, lam, length):
    assert_same_survey(kernels, "hub", True, torch.float32, lam=lam, length=length)
