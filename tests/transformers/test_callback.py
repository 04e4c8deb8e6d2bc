import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import concord_torch as ct

pytestmark = pytest.mark.slow
TESTS = Path(__file__).parents[1]


@pytest.fixture
def watch(tiny):
    from concord_torch.transformers import GraphCallback

    return lambda layer=tiny.LAYER, lam=0.2, **options: GraphCallback(layer, lam, **options)


def logged(trainer):
    return [row for row in trainer.state.log_history if any("graph/" in key for key in row)]


def has_hooks(model):
    hooks = [hook for module in model.modules() for hook in module._forward_hooks.values()]
    return any("concord" in type(hook).__module__ for hook in hooks)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gradient_accumulation_steps": 2, "eval_strategy": "steps", "eval_steps": 2},
        {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": {"use_reentrant": True}},
        {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": {"use_reentrant": False}},
        {"torch_compile": True, "torch_compile_backend": "eager"},
    ],
    ids=["plain", "accumulation", "reentrant", "checkpointing", "compiled"],
)
def test_it_logs_the_graph_of_the_tokens(tiny, watch, tmp_path, options):
    callback = watch(save_dir=tmp_path / "graphs")
    trainer = tiny.trainer(tmp_path, [callback], logging_steps=1, **options)
    trainer.train()
    graph, (_, second) = callback.graphs[tiny.LAYER], logged(trainer)
    tiny.assert_graph_of(graph, slice(None))
    numbers = {**graph.summary(), "overlap": 1}
    assert second == {
        **{f"graph/{tiny.LAYER}/{name}": value for name, value in numbers.items()},
        **{"epoch": 2, "step": trainer.state.global_step},
    }
    assert sum("loss" in row for row in trainer.state.log_history) == trainer.state.global_step
    assert len(list((tmp_path / "graphs").iterdir())) == 2 and not has_hooks(trainer.model)
    assert pickle.loads(pickle.dumps(callback)).graphs[tiny.LAYER].n_edges == graph.n_edges


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"every_n_epochs": 2}, [12]),
        ({"every_n_steps": 7}, [7, 14]),
        ({}, [6, 12, 15]),
        ({"every_n_steps": 7, "on": "validation"}, [8, 14]),
    ],
)
def test_schedules(tiny, watch, tmp_path, options, steps):
    evaluation = {"eval_strategy": "steps", "eval_steps": 2} if "on" in options else {}
    trainer = tiny.trainer(tmp_path, [watch(**options)], max_steps=15, **evaluation)
    trainer.train()
    assert [row["step"] for row in logged(trainer)] == steps


def test_validation_sees_only_evaluations(tiny, watch, tmp_path):
    both = watch(on="validation"), watch()
    trainer = tiny.trainer(tmp_path, both, num_train_epochs=1)
    for prepare in lambda: trainer.predict(tiny.TEXTS), trainer.train:
        prepare()
        trainer.model(**tiny.BATCH)
        metrics = trainer.evaluate()
        tiny.assert_graph_of(graph := both[0].graphs[tiny.LAYER], slice(12))
        assert metrics[f"graph/{tiny.LAYER}/validation/edges"] == graph.n_edges


def test_features_and_mask(tiny, watch, tmp_path):
    callback = watch(
        "logits", features=lambda output: output.logits, mask=lambda batch: batch["labels"] > 9
    )
    tiny.trainer(tmp_path, [callback], num_train_epochs=1).train()
    tiny.assert_graph_of(callback.graphs["logits"], slice(None), "lm_head", tiny.IDS > 9)


def test_the_weights_are_bit_identical(tiny, watch, tmp_path):
    weights = []
    for callbacks in [], [watch(every_n_steps=2)]:
        model = tiny.gpt2(resid_pdrop=0.1)
        tiny.trainer(tmp_path, callbacks, model, learning_rate=0.01, max_steps=4).train()
        weights.append(model.state_dict())
    torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_a_wrong_name_and_a_failed_training(tiny, watch, tmp_path):
    with pytest.raises(ValueError, match="nearest names are 'transformer.h.1'"):
        tiny.trainer(tmp_path, [watch("h.1")])
    trainer = tiny.trainer(tmp_path, [watch(mask=lambda batch: batch["labels"])])
    with pytest.raises(ValueError, match="only 0 and 1"):
        trainer.train()
    assert trainer.model(**tiny.BATCH).loss > 0


@pytest.mark.parametrize("schedule", [{}, {"every_n_steps": 5}])
@pytest.mark.parametrize("step", [6, 8])
def test_a_resumed_run_logs_the_same(tiny, watch, tmp_path, schedule, step):
    def run(folder, resume=None):
        callbacks = watch(**schedule), watch(lam=0.4, **schedule)
        saving = {"save_strategy": "steps", "save_steps": step}
        trainer = tiny.trainer(folder, callbacks, learning_rate=0.01, **saving)
        trainer.train(resume)
        return logged(trainer), callbacks[0].graphs[tiny.LAYER].objective

    whole, objective = run(tmp_path / "whole")
    resumed = run(tmp_path / "resumed", str(tmp_path / "whole" / f"checkpoint-{step}"))
    assert len(whole) == 4 and resumed == (whole, pytest.approx(objective, abs=1e-6))


def test_a_checkpoint_without_the_state_and_one_of_version_1(tiny, watch, tmp_path):
    tiny.trainer(tmp_path, max_steps=8, save_strategy="steps", save_steps=8).train()
    with pytest.warns(ct.ConcordWarning, match="no state of this GraphCallback"):
        tiny.trainer(tmp_path, [watch()]).train(True)
    # The sample is of step 8 of the same run.
    stored = TESTS / "stored" / "trainer-callback-v1.pt"
    shutil.copy(stored, tmp_path / "checkpoint-8" / "graph_callback_24b2e0e9.pt")
    (trainer := tiny.trainer(tmp_path, [callback := watch()])).train(True)
    tiny.assert_graph_of(callback.graphs[tiny.LAYER], slice(None))
    assert logged(trainer)[0][f"graph/{tiny.LAYER}/overlap"] == 1


def test_tensorboard(tiny, watch, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    tiny.trainer(tmp_path, [watch()], report_to=["tensorboard"]).train()
    events = EventAccumulator(str(next(tmp_path.glob("**/events*")).parent)).Reload()
    assert [image.step for image in events.Images(f"train/graph/{tiny.LAYER}/matrix")] == [6, 12]
    assert events.Scalars(f"train/graph/{tiny.LAYER}/edges")[0].value > 0


@pytest.mark.usefixtures("local_mlflow")
def test_wandb_and_mlflow(tiny, watch, tmp_path, offline_wandb):
    tiny.trainer(tmp_path, [watch()], report_to=["wandb", "mlflow"]).train()
    offline_wandb.finish()
    assert len(list(tmp_path.glob("wandb/offline-*/**/*.png"))) == 2
    assert len(list(tmp_path.glob(f"runs/**/graph/{tiny.LAYER}/matrix/*.png"))) == 2


def test_two_ranks(tiny, tmp_path):
    script = TESTS / "support" / "trainer_ranks.py"
    ranks = [
        subprocess.Popen([sys.executable, script, rank, tmp_path], stderr=subprocess.PIPE)
        for rank in "01"
    ]
    try:
        for rank in ranks:
            errors = rank.communicate(timeout=280)[1]
            assert rank.returncode == 0, errors.decode()[-3000:]
    finally:
        for rank in ranks:
            rank.kill()


@pytest.mark.parametrize("schedule", [{}, {"every_n_steps": 6}])
def test_each_evaluation_set_has_its_own_graphs(tiny, watch, tmp_path, schedule):
    callback = watch(on="validation", save_dir=tmp_path / "graphs", **schedule)
    trainer = tiny.trainer(tmp_path, [callback], eval_strategy="epoch")
    trainer.eval_dataset = {"a": tiny.TEXTS[:12], "b": tiny.TEXTS[12:]}
    trainer.train()
    for name, texts in ("a", slice(12)), ("b", slice(12, None)):
        tiny.assert_graph_of(callback.graphs[f"{tiny.LAYER}/{name}"], texts)
        key = f"graph/{tiny.LAYER}/{name}/overlap"
        assert [(row["step"], row[key]) for row in logged(trainer) if key in row] == [(12, 1)]
    assert len(list((tmp_path / "graphs").iterdir())) == 4


def test_skip_first(tiny, watch, tmp_path):
    tiny.trainer(tmp_path, [callback := watch(skip_first=2)], num_train_epochs=1).train()
    mask = tiny.MASK * (torch.arange(10) >= 2)
    tiny.assert_graph_of(callback.graphs[tiny.LAYER], slice(None), mask=mask)


def test_a_training_without_a_graph_says_why(tiny, watch, tmp_path):
    with pytest.warns(ct.ConcordWarning, match="needs an evaluation"):
        tiny.trainer(tmp_path, [watch(on="validation")], max_steps=1).train()
