"""Estimates whether dense steps or the CUDA sweeps finish a fit sooner.

The model has not been measured on a GPU. Its counts come from running the host's code on a CPU,
and its times are assumptions. benchmarks/gpu.py sets its choices beside real timings.
"""

from __future__ import annotations

import math

import torch

from ..problem.forms import Form
from ..problem.problem import Problem

OPERATION_SECONDS, HOST_READ_SECONDS = 7e-6, 20e-6
COLOUR_CLASS_SECONDS = 3.5e-6  # a sweep has about as many classes as the largest degree
FLOPS = {torch.float32: 1e13, torch.float64: 1e12}
BYTES_PER_SECOND = 5e11

FUSED_ROUND, GENERAL_ROUND = (30, 1), (170, 16)  # operations and host reads
SWEEPS_PER_ROUND = 5
LOW_DEGREE = 16  # up to this, one scan finds a node's neighbours
DENSE_STEPS, OPERATIONS_PER_STEP, MATRIX_PASSES_PER_STEP = 50, 30, 20


def prefers_dense(problem: Problem, is_fused: bool) -> bool:
    dense = dense_seconds(problem.form, is_fused)
    if dense >= sweep_seconds(_degree_from(problem.form.p - 1), is_fused):
        return False  # no count of violators could change the answer
    return dense < sweep_seconds(estimated_degree(problem), is_fused)


def round_seconds(is_fused: bool) -> float:
    """The host's time for a launch of the descent, a scan and a new working set."""
    operations, reads = FUSED_ROUND if is_fused else GENERAL_ROUND
    return operations * OPERATION_SECONDS + reads * HOST_READ_SECONDS


def dense_seconds(form: Form, is_fused: bool) -> float:
    """A step takes as long as the slower of the host and the GPU. One round certifies the end."""
    entries = form.nodes * form.p
    product = 2 * entries * form.p / FLOPS[form.dtype]
    elementwise = MATRIX_PASSES_PER_STEP * entries * form.dtype.itemsize / BYTES_PER_SECOND
    step = max(OPERATIONS_PER_STEP * OPERATION_SECONDS, product + elementwise)
    return DENSE_STEPS * step + round_seconds(is_fused)


def sweep_seconds(degree: float, is_fused: bool) -> float:
    """Beyond a low degree, each doubling takes one more round."""
    rounds = 3 + math.log2(max(degree / LOW_DEGREE, 1))
    return rounds * (round_seconds(is_fused) + SWEEPS_PER_ROUND * degree * COLOUR_CLASS_SECONDS)


def estimated_degree(problem: Problem) -> float:
    """The solution's largest degree, judged from the violators at the empty graph.

    Where a node has many, the first few edges explain most of the others.
    """
    form = problem.form
    every = torch.arange(form.nodes, device=form.device).view(-1, form.p)
    covariance = form.stacked if form.rows.is_covariance else form.blocks(every)
    diagonal = problem.nodes.curvature.rsqrt().view(-1, form.p, 1)
    is_violator = covariance.abs() * (diagonal + diagonal.mT) > 2 * problem.penalty.lam
    is_violator.diagonal(dim1=1, dim2=2).fill_(False)
    return _degree_from(int(is_violator.sum(dim=2).max()))


def _degree_from(violators: int) -> float:
    return min(violators, math.sqrt(LOW_DEGREE * violators))
