"""Calls whose operations are counted as on a GPU, for a test and a benchmark."""

from functools import partial
from unittest import mock

import torch
from counted_cuda import CountedCudaBackend
from watchers import Operations

import concord_torch as ct
from concord_torch._engine.problem import forms
from concord_torch._engine.solvers import regression
from concord_torch._kernels import gain
from concord_torch._kernels.plain import PlainBackend

X = ct.datasets.ar2(256, 128, dtype=torch.float32).X
CHAIN = (torch.arange(128)[:, None] - torch.arange(128)).abs() == 1


def like_activations():
    """Has the size of the reference activations, their constant columns and their outlying rows."""
    generator = torch.Generator().manual_seed(0)
    sizes = (8050, 60), (60, 384), (8050, 384)
    factors, loadings, noise = (torch.randn(size, generator=generator) for size in sizes)
    table = factors @ loadings / 8 + noise
    table[::30, :6] += 40
    table[:, -2:] = 0
    return table


def step(**options):
    regularizer = ct.nn.ConcordRegularizer(0.15, **options)
    return lambda: regularizer(X.clone().requires_grad_()).backward()


PLAIN_CALLS = {
    "`fit`": lambda: ct.fit(X, 0.15),
    "`fit`, a batch of 4": lambda: ct.fit(X.view(4, 64, 128), 0.3),
    "`fit_joint`": lambda: ct.fit_joint(X.split(128), 0.2, 0.02),
    "`sparsenet`, 10 × 3": lambda: ct.sparsenet(
        X[:, 1:], X[:, 0], torch.linspace(0.6, 0.1, 10), [9, 4, 3]
    ),
    "the exact gain": step(),
    "`steps=8`": step(steps=8),
    "`steps=8`, `decay`": step(steps=8, decay=0.9),
    "`steps=8`, `allowed`": step(steps=8, allowed=CHAIN),
}
CUDA_CALLS = {
    "`fit`, with the kernels": PLAIN_CALLS["`fit`"],
    "`fit`, a batch of 4, with the kernels": PLAIN_CALLS["`fit`, a batch of 4"],
    "the exact gain, with the kernels": step(),
}
CALLS = PLAIN_CALLS | CUDA_CALLS


def count(name):
    return count_call(CALLS[name], name in CUDA_CALLS)


def count_fit(table, lam=0.1):
    """With the kernels, in float32."""
    return count_call(partial(ct.fit, table.float(), lam), True)


def count_call(call, has_kernels):
    seen = Operations()
    backend = CountedCudaBackend(seen) if has_kernels else PlainBackend()
    chosen = {"attribute": "backend_for", "new": lambda device: backend}
    without_cpu_gain = mock.patch.object(gain, "covers", return_value=False)
    with (
        mock.patch.object(forms, **chosen),
        mock.patch.object(regression, **chosen),
        without_cpu_gain,
        seen,
    ):
        call()
    return seen.total, seen.host_reads
