"""Neighbours from a scaled lasso of each variable on the rest (Sun and Zhang, 2012).

With few samples CONCORD misses the edges to a hub, since the hub's own regression cannot hold them
all. A leaf's regression on its own can.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.sparse import Pattern, Symmetric
from .correlations import BLOCK_ENTRIES, Pearson, canonical_order

CANDIDATES = 32  # each variable's lasso is on its most correlated others
SWEEPS = 25
PROBES = 128  # variables that are looked at to decide whether there may be hubs
CROWDED = 16  # a hub and its leaves have more significant correlations than this


def lasso_neighbours(correlations: Pearson) -> Symmetric:
    """The size of each standardised coefficient. There are none unless hubs are possible."""
    basis, p = correlations.basis, len(correlations.basis)
    lam = math.sqrt(2 * math.log(max(p, 2)) / correlations.dof)
    in_float32 = basis.float()

    def sizes(nodes: Tensor) -> Tensor:
        """Of these nodes' correlations with all variables, and -1 with themselves."""
        found = in_float32[nodes]
        if correlations.matrix is None:
            found = found @ in_float32.T
        return found.abs_().scatter_(1, nodes[:, None], -1)

    order = canonical_order(basis)
    if not ((sizes(order[:: math.ceil(p / PROBES)]) > lam).sum(dim=1) > CROWDED).any():
        return Symmetric.zeros(p, basis)
    width = CANDIDATES * (CANDIDATES if correlations.matrix is not None else basis.shape[1])
    parts = []
    for nodes in order.split(max(1, 2 * BLOCK_ENTRIES // max(p, width))):
        others = sizes(nodes).topk(min(CANDIDATES, p - 1)).indices
        blocks = correlations.blocks(torch.cat([nodes[:, None], others], dim=1))
        parts.append((nodes[:, None].expand_as(others), others, blocks.float()))
    nodes, others, blocks = (torch.cat(part) for part in zip(*parts))
    coefficients = _scaled_lasso(blocks, lam).abs_().to(basis.dtype)
    one, other, size = (part[coefficients > 0] for part in (nodes, others, coefficients))
    pattern = Pattern.from_pairs(p, one, other)
    index = pattern.locate(Pattern(p, torch.minimum(one, other), torch.maximum(one, other)))
    largest = basis.new_zeros(len(pattern)).scatter_reduce_(0, index, size, "amax")
    return Symmetric(pattern, torch.cat([basis.new_ones(p), largest]))


def _scaled_lasso(blocks: Tensor, lam: float) -> Tensor:
    """Coordinate descent for the first variable of each block on the others."""
    target, gram = blocks[:, 0, 1:].T.contiguous(), blocks[:, 1:, 1:].permute(1, 2, 0).contiguous()
    coefficients, gradient = torch.zeros_like(target), -target
    for _ in range(SWEEPS):
        variance = 1 + (coefficients * (gradient - target)).sum(dim=0)
        threshold = lam * variance.clamp(min=1e-3).sqrt()
        for k, column in enumerate(gram):
            unpenalised = coefficients[k] - gradient[k]
            step = unpenalised - unpenalised.clamp(-threshold, threshold) - coefficients[k]
            coefficients[k] += step
            gradient.addcmul_(column, step)
    return coefficients.T
