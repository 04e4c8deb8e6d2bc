"""Train a classifier whose features are independent, or depend on each other only within blocks."""

import torch
from digits import TRAIN, accuracy, effective_rank, train

import concord_torch as ct

LAM = 0.15
blocks = torch.block_diag(*[torch.ones(8, 8)] * 4).bool()

for name, regularizer, weight in [
    ("no regulariser", None, 0),
    ("no edge allowed", ct.nn.ConcordRegularizer(LAM), 10),
    ("four blocks allowed", ct.nn.ConcordRegularizer(LAM, allowed=blocks), 3),
]:
    model = train(regularizer, weight)
    z = model.encoder(TRAIN.images).detach()
    graph = ct.fit(z, LAM)
    inside = int(blocks[tuple(graph.edge_index)].sum()) // 2
    print(
        f"{name:20} accuracy {accuracy(model):.3f}, effective rank {effective_rank(z):4.1f}, "
        f"{graph.n_edges:3} edges, {inside} within blocks"
    )
