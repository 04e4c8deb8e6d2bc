"""Executes the CUDA source on the host, at the launch shapes of the real launcher."""

import pytest
import reference
import torch
from host_operators import NEEDS_COMPILER, HostOperators, KernelFault, shared_operators
from kernel_cases import (
    RULES,
    SHAPES,
    assert_collects_the_worst,
    assert_same_descent,
    assert_same_survey,
    assert_same_sweep,
    make_task,
    one_quick,
)

import concord_torch as ct
from concord_torch._base.sparse import Pattern, Symmetric
from concord_torch._kernels.cuda import CudaBackend
from concord_torch._kernels.native import NativeBackend
from concord_torch._kernels.operands import LONGEST_SHORTLIST, Schedule, Shortlists, Tile
from concord_torch._kernels.schedules import circle_colours, colour_schedule

pytestmark = NEEDS_COMPILER
FORMS = pytest.mark.parametrize("is_covariance", [True, False])


@pytest.fixture(scope="module")
def operators(tmp_path_factory):
    return shared_operators(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module")
def race_detector(tmp_path_factory):
    return HostOperators(tmp_path_factory.mktemp("thread"), "thread")


@pytest.fixture(scope="module")
def overrun_detector(tmp_path_factory):
    return HostOperators(tmp_path_factory.mktemp("address"), "address,undefined")


@pytest.fixture(params=["race_detector", "overrun_detector"])
def sanitized(request):
    return CudaBackend(request.getfixturevalue(request.param))


def sweep_once(backend, task, values, schedule=None):
    """Returns the values and the state that the kernel kept up to date."""
    values, state = (
        values.clone(),
        NativeBackend().multiply(task.rows, Symmetric(task.pattern, values)),
    )
    backend.sweep(task, values, state, schedule or colour_schedule(task.pattern, task.rows.p))
    return values, state


@pytest.mark.parametrize(
    ("shape", "is_covariance"), one_quick(("long rows", False), SHAPES, [True, False])
)
def test_sweeps_match_the_cpu_kernels(operators, shape, is_covariance):
    assert_same_sweep(CudaBackend(operators), NativeBackend(), shape, is_covariance)


@FORMS
@pytest.mark.parametrize("rule", RULES)
def test_rules_match_in_float32(operators, rule, is_covariance):
    case = "odd p", is_covariance, torch.float32, rule
    assert_same_sweep(CudaBackend(operators), NativeBackend(), *case)


@pytest.mark.parametrize(
    ("shape", "launch"),
    [
        ("hub", ["plain", "1", "256"]),
        ("wide classes", ["cooperative", "3", "256"]),
        ("circle, even", ["cooperative", "2", "256"]),
        ("batch with empty classes", ["plain", "3", "256"]),
        ("batch of wide classes", ["cooperative", "3", "256"]),
    ],
)
def test_a_sweep_is_one_launch_and_repeatable(operators, shape, launch):
    operators.launches.clear()
    first, second = (sweep_once(CudaBackend(operators), *make_task(shape, False)) for _ in "12")
    assert operators.launches == [launch, launch]
    assert all(map(torch.equal, first, second))


@pytest.mark.slow
@FORMS
@pytest.mark.parametrize("shape", SHAPES)
def test_sweeps_under_the_sanitizers(sanitized, shape, is_covariance):
    task, values = make_task(shape, is_covariance, rule="symlasso" if shape == "hub" else None)
    values, state = sweep_once(sanitized, task, values)
    torch.testing.assert_close(state, task.pattern.coo(values).to_dense() @ task.rows.basis)


@pytest.mark.slow
def test_products_and_the_scan_under_the_sanitizers(sanitized):
    task, values = make_task("odd p", False)
    expected = NativeBackend().evaluate(task, values)
    torch.testing.assert_close(sanitized.evaluate(task, values), expected)
    assert_collects_the_worst(sanitized, torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "is_covariance"),
    [
        ("long rows", False),
        ("no edges", True),
        ("circle, even", False),
        ("batch with empty classes", True),
        ("batch of wide classes", True),
        ("shortest unrolled rows", True),
    ],
)
def test_a_round_under_the_sanitizers(sanitized, shape, is_covariance):
    assert_same_descent(sanitized, shape, is_covariance)
    assert_same_survey(sanitized, shape, is_covariance)


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 32, 33, LONGEST_SHORTLIST])
def test_shortlists_of_any_length_break_ties_by_partner(operators, length):
    p, generator = length + 20, torch.Generator().manual_seed(length)
    sizes = torch.randint(1, 40, (1, 2, p - 2), generator=generator).double()
    scores = torch.full((p, length), 2.0, dtype=torch.float64)
    shortlists = Shortlists(scores, torch.full_like(scores, -1, dtype=torch.int64))
    for left, right in (p // 2, p), (2, p // 2):
        tile = Tile(-sizes[:, :, left - 2 : right - 2], 0, left, p)
        CudaBackend(operators).collect(tile, Pattern.empty(p, scores.device), shortlists)
    best, column = (part[:, :length] for part in sizes[0].sort(descending=True, stable=True))
    assert torch.equal(scores[:2], best.clamp(min=2))
    assert torch.equal(shortlists.partners[:2], (column + 2).masked_fill(best <= 2, -1))


@pytest.mark.slow
def test_a_wrong_colouring_is_caught(race_detector):
    task, values = make_task("hub", False)
    edges = len(task.pattern)
    all_at_once = Schedule(torch.arange(edges), torch.tensor([0, edges]), 1)
    with pytest.raises(KernelFault, match="data race"):
        sweep_once(CudaBackend(race_detector), task, values, all_at_once)


@pytest.mark.slow
def test_an_overrun_is_caught(overrun_detector):
    task, values = make_task("hub", False)
    with pytest.raises(KernelFault, match="heap-buffer-overflow"):
        CudaBackend(overrun_detector).multiply(task.rows, Symmetric(task.pattern, values[:-1]))


@pytest.mark.parametrize("p", [100_000, 100_001])
def test_circle_indices_beyond_32_bits(operators, p):
    rounds, pair = p if p % 2 else p - 1, torch.zeros(3, dtype=torch.int64)
    operators.circle_pair(pair, p, rounds, 50_001, 7)
    i, j, edge = pair.tolist()
    assert circle_colours(pair[0], pair[1], p) == 50_001
    assert edge == sum(range(p - i, p)) + j - i - 1 > 2**32


@pytest.mark.parametrize(
    ("form", "working_set"),
    one_quick(("covariance", True), ["covariance", "data"], [True, False]),
    indirect=["form"],
)
def test_a_whole_fit(operators, use_backend, form, working_set):
    use_backend(CudaBackend(operators))
    X = reference.correlated(35, 7)
    graph = ct.fit(X, 0.2, working_set=working_set)
    _, minimum = reference.minimise(reference.concord_loss, reference.covariance(X), 0.2)
    assert graph.objective == pytest.approx(minimum, abs=1e-6)
    assert reference.kkt(graph, X, 0.2) <= 1e-5
