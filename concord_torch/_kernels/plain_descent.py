"""The CUDA operator ``descend`` in plain torch, with the same arguments, as its reference."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base.sparse import Pattern
from .operands import DiagonalKind, Nodes, PenaltyKind, Rows, Rules, Schedule, Task
from .plain import PlainBackend


def descend(*arguments: Any) -> None:
    basis, state, values, lam, table = arguments[:5]
    p, is_covariance, penalty, diagonal, gamma, first, second = arguments[8:15]
    *outputs, order, starts, _, _, progress, tol, max_sweeps = arguments[15:]
    rules = Rules(PenaltyKind(penalty), DiagonalKind(diagonal), gamma)
    rows, pattern = Rows(basis, p, is_covariance), Pattern(len(basis), first, second)
    task = Task(rows, pattern, lam, Nodes(*table.T), rules)
    schedule = Schedule(order, starts, (len(starts) - 1) // rows.problems)
    for problem, report in enumerate(progress.view(-1, 2)):
        own_task, own_schedule, variables = _one_problem(task, schedule, problem)
        values[variables], report[0], report[1] = PlainBackend().descend(
            own_task, values[variables], own_schedule, tol, max_sweeps
        )
    for output, result in zip([state, *outputs], PlainBackend().evaluate(task, values)):
        output.copy_(result)


def _one_problem(task: Task, schedule: Schedule, problem: int) -> tuple[Task, Schedule, Tensor]:
    """A problem of the batch on its own, and the indices of its variables."""
    pattern, p, classes = task.pattern, task.rows.p, schedule.classes
    starts = schedule.starts[problem * classes : (problem + 1) * classes + 1]
    nodes = torch.arange(problem * p, (problem + 1) * p, device=pattern.device)
    edges = torch.arange(int(starts[0]), int(starts[-1]), device=pattern.device)
    own = Task(
        task.rows._replace(basis=task.rows.basis[nodes]),
        Pattern(p, pattern.first[edges] % p, pattern.second[edges] % p),
        task.lam[edges],
        task.nodes.at(nodes),
        task.rules,
    )
    own_schedule = Schedule(schedule.order[edges] - starts[0], starts - starts[0], classes)
    return own, own_schedule, torch.cat([nodes, pattern.nodes + edges])
