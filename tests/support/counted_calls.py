"""Calls whose operations are counted on plain torch, for a test and a benchmark."""

from unittest import mock

import torch
from watchers import Operations

import concord_torch as ct
from concord_torch._engine.problem import forms
from concord_torch._engine.solvers import regression
from concord_torch._kernels.plain import PlainBackend

X = ct.datasets.ar2(256, 128, dtype=torch.float32).X
CHAIN = (torch.arange(128)[:, None] - torch.arange(128)).abs() == 1


def step(**options):
    regularizer = ct.nn.ConcordRegularizer(0.15, **options)
    return lambda: regularizer(X.clone().requires_grad_()).backward()


CALLS = {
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


def count(name):
    plain = {"attribute": "backend_for", "new": lambda device: PlainBackend()}
    with (
        mock.patch.object(forms, **plain),
        mock.patch.object(regression, **plain),
        Operations() as seen,
    ):
        CALLS[name]()
    return seen.total, seen.host_reads
