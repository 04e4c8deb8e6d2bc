"""The modules inside the tools that real training uses."""

import copy
import io

import pytest
import torch
from reference import correlated
from torch import nn
from torch.utils.checkpoint import checkpoint

import concord_torch as ct
from concord_torch.nn import ConcordLoss, ConcordRegularizer, RunningCovariance

pytestmark = pytest.mark.filterwarnings("ignore:the regulariser sees about")
Z = correlated(40, 6).float()
KINDS = {"gain": {}, "l1": {"mode": "l1"}, "steps": {"steps": 8}}
EACH_KIND = pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)


def gradient(function, z):
    (z := z.clone().requires_grad_(), function(z).backward())
    return z.grad


def model_with(*modules):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 6), nn.Tanh(), *modules)


@pytest.mark.parametrize("small", [3e-8, 1e-5])
@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize(
    "make",
    [
        *(lambda own=own: ConcordRegularizer(0.1, **own) for own in KINDS.values()),
        lambda: ConcordRegularizer(0.1, decay=0.9),
        lambda: ConcordRegularizer(0.1, decay=0.9, steps=8),
    ],
)
def test_nearly_constant_units_leave_the_gradient_to_the_others(make, small, count):
    scale = torch.where(torch.arange(6) < count, small, 1)
    usual, ours = gradient(make(), Z), gradient(make(), Z * scale)
    torch.testing.assert_close(ours[:, count:], usual[:, count:], atol=1e-4, rtol=0)
    assert ours[:, :count].abs().max() < 0.01 * usual.max()


def test_the_loss_spares_nearly_constant_units_too():
    criterion = ConcordLoss(6)
    nn.init.constant_(criterion.off_diagonal, 0.1)
    gradients = gradient(criterion, Z * torch.tensor([3e-8, 1, 1, 1, 1, 1])).norm(dim=0)
    assert gradients[0] < 1e-6 * gradients[1]


@EACH_KIND
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_counts_a_batch_once(options, reentrant):
    results = []
    for wrap in lambda m, z: m(z), lambda m, z: checkpoint(m, z, use_reentrant=reentrant):
        model = model_with(RunningCovariance(), ConcordRegularizer(0.1, decay=0.5, **options))
        for batch in Z, Z.square():
            one, other = (half.clone().requires_grad_() for half in batch.split(20))
            (wrap(model, one) + wrap(model, other)).backward()
        results.append([model[0].weight.grad, model[2].weight, model[3].running.covariance])
    torch.testing.assert_close(*results, atol=2e-3, rtol=0)


@EACH_KIND
def test_pooled_features(options):
    def fresh():
        return ConcordRegularizer(0.1, **options)

    assert fresh()(Z[..., None, None]) == fresh()(Z) > 0
    with pytest.raises(ValueError, match="single feature.*feature_dim=1"):
        fresh()(Z[..., None])


def stateful_model(**options):
    running = RunningCovariance(n_features=6)
    return model_with(running, ConcordRegularizer(0.1, decay=0.9, **options))


@EACH_KIND
@pytest.mark.parametrize("sized", [{}, {"n_features": 6}])
def test_a_moving_average_of_the_state_dict(options, sized):
    model = stateful_model(**options, **sized)
    average = copy.deepcopy(model)
    for batch in Z.split(20):
        model(batch)
        pairs = zip(average.state_dict().values(), model.state_dict().values(), strict=True)
        for held, new in pairs:
            held.lerp_(new, 0.5)
    assert average[2].n_samples == 25 and average(Z) > 0


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@EACH_KIND
@pytest.mark.parametrize("sized", [{}, {"n_features": 6}])
def test_distributed_checkpoints(options, sized, tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

    model, fresh = (stateful_model(**options, **sized) for _ in "12")
    nn.init.eye_(model[0].weight)
    model(Z)
    dcp.save(get_model_state_dict(model), checkpoint_id=tmp_path)
    dcp.load(state := get_model_state_dict(fresh), checkpoint_id=tmp_path)
    set_model_state_dict(fresh, state)
    torch.testing.assert_close(fresh.state_dict(), model.state_dict())
    assert fresh[3].running.n_samples == (40 if sized else 0)


@EACH_KIND
def test_torch_save_keeps_what_has_no_fixed_shape(options):
    model, fresh, stream = stateful_model(**options), stateful_model(**options), io.BytesIO()
    model(Z)
    edges = model[3].graph.strongest_edges()
    torch.save({"model": model.state_dict()}, stream)
    fresh.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True)["model"])
    assert fresh[3].graph.strongest_edges() == edges != []
    assert fresh(Z[:9]) == model(Z[:9])


@pytest.mark.slow
def test_a_hugging_face_transformer():
    transformers = pytest.importorskip("transformers")
    name = "sentence-transformers/all-MiniLM-L6-v2"
    sentence = "the quick brown fox jumps over a lazy dog while rain falls on old roofs"
    words = sentence.split()
    texts = [" ".join(words[k:] + words[: k // 2]) for k in range(12)]
    tokens = transformers.AutoTokenizer.from_pretrained(name)(
        texts, padding=True, return_tensors="pt"
    )
    model = transformers.AutoModel.from_pretrained(name)
    hidden, mask = model(**tokens).last_hidden_state, tokens["attention_mask"]
    expected = ct.fit(hidden[mask == 1].detach(), 0.4)
    for regularizer in ConcordRegularizer(0.4), ConcordRegularizer(0.4, steps=8):
        (first_gradient,) = torch.autograd.grad(regularizer(hidden, mask), hidden)
        assert (
            not first_gradient[mask == 0].any()
            and (shares := first_gradient.square().sum(dim=(0, 1))).sum() > 0
        )
        assert shares.max() < 0.2 * shares.sum()
        assert regularizer.graph.objective == pytest.approx(expected.objective, rel=1e-4)
