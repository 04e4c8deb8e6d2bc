"""The regulariser under from_pretrained, the Trainer and Accelerate."""

import pytest
import torch
from recipes import accumulation

import concord_torch as ct

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the regulariser sees about")]


@pytest.fixture
def owner(tiny):
    def make(is_regularizer_sized=True, is_running_sized=True):
        class Owner(tiny.transformers.GPT2LMHeadModel):
            def __init__(self, config):
                super().__init__(config)
                allowed = torch.eye(8, device="cpu").flip(0) if is_regularizer_sized else None
                self.regularizer = ct.nn.ConcordRegularizer(0.2, allowed, decay=0.9)
                self.running = ct.nn.RunningCovariance(n_features=8 if is_running_sized else None)

            def forward(self, input_ids, attention_mask, labels):
                output = super().forward(
                    input_ids,
                    attention_mask=attention_mask,
                    labels=labels,
                    output_hidden_states=True,
                )
                hidden = self.running(output.hidden_states[-1], attention_mask)
                return {"loss": output.loss + self.regularizer(hidden, attention_mask)}

        return Owner

    return make


def assert_same_state(one, other):
    for name in "regularizer.running", "running":
        saved, loaded = (model.get_submodule(name) for model in (one, other))
        assert saved.n_samples > 30 and not list(loaded.parameters())
        torch.testing.assert_close(loaded.state_dict(), saved.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("options", [{}, {"dtype": torch.bfloat16}, {"device_map": "cpu"}])
def test_from_pretrained(tiny, owner, tmp_path, options):
    tiny.gpt2().save_pretrained(tmp_path / "base")
    model = owner().from_pretrained(tmp_path / "base", **options).train()
    assert model.running.n_samples == 0 and not model.regularizer.running.covariance.any()
    model(**tiny.BATCH)["loss"].backward()
    model.save_pretrained(tmp_path / "own")
    loaded = owner().from_pretrained(tmp_path / "own", **options).train()
    assert_same_state(model, loaded)
    assert loaded(**tiny.BATCH)["loss"].item() == pytest.approx(model(**tiny.BATCH)["loss"].item())


def test_from_pretrained_without_n_features(tiny, owner, tmp_path):
    tiny.gpt2().save_pretrained(tmp_path)
    with pytest.warns(ct.ConcordWarning, match="cannot restore it. Pass n_features"):
        model = owner(False, False).from_pretrained(tmp_path)
    assert model.train()(**tiny.BATCH)["loss"] > 0


def test_the_trainer_resumes_the_state_or_warns(tiny, owner, tmp_path):
    def run(kind, resume=None):
        saving = {"save_strategy": "no" if resume else "steps", "save_steps": 2}
        trainer = tiny.trainer(tmp_path, model=tiny.gpt2(kind), max_steps=3, **saving)
        trainer.train(resume and str(tmp_path / "checkpoint-2"))
        return trainer.model

    assert_same_state(run(owner()), run(owner(), resume=True))
    run(owner(False))
    with pytest.warns(ct.ConcordWarning, match="'regularizer.running' was not restored"):
        run(owner(False), resume=True)


def test_accelerate(tiny, owner, tmp_path):
    import accelerate

    def accelerator_of(model):
        (accelerator := accelerate.Accelerator(cpu=True)).prepare(model)
        return accelerator

    model, resumed, dispatched = (tiny.gpt2(owner()) for _ in range(3))
    model(**tiny.BATCH)
    accelerator_of(model).save_state(tmp_path)
    accelerator_of(resumed).load_state(tmp_path, strict=False)  # the tied head is saved once
    assert_same_state(model, resumed)
    accelerate.load_checkpoint_in_model(dispatched, str(tmp_path), device_map={"": "cpu"})
    assert_same_state(model, dispatched.half())


@pytest.mark.parametrize("counts_items", [False, True])
@pytest.mark.parametrize("steps", [1, 8])
def test_the_recipe_for_accumulation(tiny, tmp_path, steps, counts_items):
    kind = accumulation(transformers=tiny.transformers)["RegularizedTrainer"]
    options = {"per_device_train_batch_size": 24 // steps, "gradient_accumulation_steps": steps}
    tiny.assert_penalty_gradient(kind, tmp_path, counts_items, **options)
