"""Time a fit on two ranks of one thread each, against one rank.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 benchmarks/ranks.py --threads 1
"""

import torch
import torch.distributed as dist
from harness import arguments, table, timed, verdict

import concord_torch as ct

p = arguments(__doc__, data=False, p=30_000).p
dist.init_process_group("gloo")
X = ct.datasets.ar2(200, p, dtype=torch.float32).X


def alone():
    graph = ct.fit(X, 0.35) if dist.get_rank() == 0 else None
    dist.barrier()
    return graph


(one, expected), (shared, graph) = timed(
    alone, lambda: ct.fit(X, 0.35, group=dist.group.WORLD), repeats=3
)
if dist.get_rank() == 0:
    assert torch.equal(graph.omega.values(), expected.omega.values())
    cells = (
        f"{one:.1f}",
        f"{shared:.1f}",
        f"{one / shared:.2f}×",
        f"1.6×, {verdict(one >= 1.6 * shared)}",
    )
    header = ["case", "one rank, s", f"{dist.get_world_size()} ranks, s", "faster by", "target"]
    table(header, [[f"AR(2) 200 × {p:,}", *cells]])
dist.destroy_process_group()
