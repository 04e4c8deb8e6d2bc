"""Set-ups in which the modules would otherwise be wrong in silence."""

import copy

import numpy as np
import pytest
import torch
from reference import correlated
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.utils.checkpoint import checkpoint
from watchers import Operations

import concord_torch as ct
from concord_torch.nn import ConcordLoss, ConcordRegularizer, RunningCovariance
from concord_torch.nn._checks import independent_rows

pytestmark = pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")
Z = correlated(120, 6).float()
IS_TOKEN = torch.arange(120) % 5 > 0
EXACT_AND_STEPS = pytest.mark.parametrize("steps", [None, 4])


@pytest.mark.parametrize(
    "mask",
    [~IS_TOKEN * -1e9, torch.where(IS_TOKEN, 7, -100), IS_TOKEN * 0.5, IS_TOKEN / IS_TOKEN],
    ids=["additive", "labels", "weights", "nan"],
)
@pytest.mark.parametrize(
    "module",
    [ConcordRegularizer(), ConcordRegularizer(steps=4), ConcordLoss(6), RunningCovariance()],
)
def test_only_a_mask_of_0_and_1_is_taken(module, mask):
    with pytest.raises(ValueError, match="only 0 and 1"):
        module(Z, mask)


def test_with_steps_the_mask_is_checked_without_a_read():
    regularizer = ConcordRegularizer(0.3, steps=2)
    expected = regularizer(Z, IS_TOKEN)
    with Operations() as counted:
        value = regularizer(Z, IS_TOKEN.long())
    assert value == expected and counted.host_reads == 0
    compiled = torch.compile(regularizer, fullgraph=True, backend="eager")
    assert compiled(Z, IS_TOKEN.long()) == expected
    with pytest.raises((ValueError, RuntimeError), match="only 0 and 1"):
        compiled(Z, IS_TOKEN * 2)


@EXACT_AND_STEPS
def test_too_few_rows_for_lam(steps):
    regularizer = ConcordRegularizer(0.1, steps=steps)
    regularizer.eval()(Z)
    with pytest.warns(ct.ConcordWarning, match="about 96 independent rows.* needs 400.* 0.21,"):
        regularizer.train()(Z, IS_TOKEN)
    regularizer(Z)
    ConcordRegularizer(0.1, steps=steps, decay=0.6)(Z)


@pytest.mark.parametrize("shared", [0, 0.3, 0.6])
def test_the_independent_rows_match_the_spread_of_correlations(shared):
    generator = torch.Generator().manual_seed(0)
    texts, tokens = (torch.randn(30, length, 200, generator=generator) for length in (1, 20))
    z = shared**0.5 * texts + (1 - shared) ** 0.5 * tokens
    mask = torch.arange(20) < torch.arange(30)[:, None] % 10 + 11
    correlations = np.corrcoef(z[mask].T)[np.triu_indices(200, 1)]
    count = independent_rows(z.masked_fill(~mask[..., None], torch.nan), mask, -1)
    assert count == pytest.approx(1 / np.mean(correlations**2), rel=0.2)


@EXACT_AND_STEPS
@pytest.mark.parametrize("where", ["after the pass", "in the hook"])
def test_features_from_inside_a_checkpoint(where, steps):
    def train(reentrant):
        block, kept = nn.Sequential(nn.Linear(6, 6), nn.Tanh()), []
        regularizer = ConcordRegularizer(0.2, steps=steps)
        inside, after = regularizer, nn.Identity()
        inside, after = (inside, after) if where == "in the hook" else (after, inside)
        block[0].register_forward_hook(lambda _, __, z: kept.append(inside(z)))
        output = checkpoint(block, Z.clone().requires_grad_(), use_reentrant=reentrant)
        (0 * output.sum() + after(kept[0])).backward()
        return block[0].weight.grad

    assert train(reentrant=False).any()
    with pytest.warns(ct.ConcordWarning, match="no gradient.*use_reentrant=False"):
        assert not train(reentrant=True).any()


def test_a_penalty_that_a_reentrant_checkpoint_returns_is_fine():
    z = Z.clone().requires_grad_()
    checkpoint(ConcordRegularizer(0.2), z, use_reentrant=True).backward()
    assert z.grad.any()


def owner(**options):
    return nn.Sequential(nn.Sequential(ConcordRegularizer(0.2, decay=0.9, **options)))


@pytest.mark.parametrize(
    "save",
    [
        lambda model: {name: value.clone() for name, value in model.state_dict().items()},
        lambda model: nn.Sequential(checkpoint_wrapper(model[0])).state_dict(),
    ],
    ids=["a dict comprehension", "checkpoint_wrapper"],
)
def test_the_running_state_survives_or_warns(save):
    for options in {"n_features": 6}, {}:
        model, fresh = owner(**options), owner(**options)
        model(Z)
        if options:
            fresh.load_state_dict(save(model))
            assert torch.equal(fresh[0][0].running.covariance, model[0][0].running.covariance)
        else:
            with pytest.warns(ct.ConcordWarning, match="not restored.*n_features"):
                fresh.load_state_dict(save(model))
            fresh.load_state_dict(model.state_dict())
        assert fresh[0][0].running.n_samples == 120


def test_the_state_is_no_buffer_and_cannot_be_assigned():
    running = RunningCovariance(n_features=6)
    running.update(Z)
    assert not list(running.buffers()) and copy.deepcopy(running).half().mean.dtype == torch.float64
    with pytest.raises(AttributeError, match="read-only"):
        running.mean = torch.zeros(6)


def test_modules_built_on_the_meta_device():
    chain = np.eye(6, k=1) + np.eye(6, k=-1)
    masks = [chain, chain.tolist(), torch.from_numpy(chain).bool()]
    with torch.device("meta"):
        built = [ConcordRegularizer(0.2, mask, decay=0.9) for mask in masks]
        without_values = ConcordRegularizer(0.2, torch.eye(6).bool())
        with pytest.warns(ct.ConcordWarning, match="meta device.*n_features"):
            ConcordRegularizer(0.2, decay=0.9)
    for regularizer in built:
        assert regularizer.to_empty(device="cpu")(Z) == ConcordRegularizer(0.2, chain, decay=0.9)(Z)
    with pytest.raises(ValueError, match='device="cpu"'):
        without_values(Z)


@pytest.mark.parametrize("rows", [30, 100, 380, 399])
def test_the_advised_lam_is_enough(rows):
    z = torch.randn(rows, 4, requires_grad=True)
    with pytest.warns(ct.ConcordWarning, match="Raise lam") as caught:
        ct.nn.ConcordRegularizer(lam=0.1)(z)
    advised = float(str(caught[0].message).split("Raise lam to ")[1].split(",")[0])
    assert 2 / rows**0.5 <= advised <= 2.2 / rows**0.5


@EXACT_AND_STEPS
def test_a_feature_map_without_feature_dim(steps):
    maps = Z.view(5, 4, 6, 6)
    with pytest.warns(ct.ConcordWarning, match="feature_dim=1"):
        (regularizer := ConcordRegularizer(0.9, steps=steps))(maps)
    regularizer(maps)  # it warns only once
    with pytest.warns(ct.ConcordWarning, match="feature_dim=1"):
        RunningCovariance().update(maps)
    ConcordRegularizer(0.9, steps=steps, feature_dim=1)(maps)
