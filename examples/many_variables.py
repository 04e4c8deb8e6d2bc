"""Fit a graph of many variables, in one process or distributed over several.

python examples/many_variables.py 100000
torchrun --standalone --nproc-per-node 2 examples/many_variables.py 100000
"""

import os
import sys

import torch
import torch.distributed as dist

import concord_torch as ct

group = None
if "RANK" in os.environ:
    dist.init_process_group("gloo")
    group = dist.group.WORLD

p = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
sample = ct.datasets.ar2(200, p, dtype=torch.float32)  # seeded, so the same on every rank
graph = ct.fit(sample.X, lam=0.35, group=group)

if group is None or dist.get_rank() == 0:
    print(graph, f"F1 {sample.f1(graph):.2f}")
if group is not None:
    dist.destroy_process_group()
