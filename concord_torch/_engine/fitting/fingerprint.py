"""Tells whether two problems are the same, up to rounding."""

from __future__ import annotations

import hashlib

import torch
from torch import Tensor

from ..._base.runtime.precision import solving
from ..problem.forms import Form
from ..problem.problem import Problem


def fingerprint(form: Form) -> Tensor:
    """S times a fixed vector. A hash would not do: threads and processors round differently."""
    probe = torch.arange(1, form.p + 1, device=form.device).to(form.dtype).square().sin()
    with solving(form.device):
        product = probe @ form.stacked
        if not form.rows.is_covariance:
            product = (form.stacked @ product[..., None])[..., 0]
    return product.flatten().cpu()


def same_fingerprint(one: Tensor, other: Tensor) -> bool:
    if one.shape != other.shape or one.dtype != other.dtype:
        return False
    return bool((one - other).abs().max() <= 200 * torch.finfo(one.dtype).eps * one.abs().max())


def digest(*tensors: Tensor) -> str:
    hasher = hashlib.sha256()
    for tensor in tensors:
        hasher.update(tensor.detach().cpu().contiguous().numpy().data)
    return hasher.hexdigest()


def describe_objective(problem: Problem) -> dict[str, object]:
    """Everything that defines the objective, apart from the data."""
    penalty = problem.penalty
    listed = {"free": penalty.free, "forbid": penalty.forbidden}
    return {
        "lam": digest(penalty.lam) if isinstance(penalty.lam, Tensor) else penalty.lam,
        "ridge": problem.ridge,
        "loss": problem.diagonal.name.lower(),
        **{name: None if pairs is None else digest(pairs.keys) for name, pairs in listed.items()},
    }
