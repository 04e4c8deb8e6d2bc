import copy
import pickle
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import loggers
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning_model import TRAIN, VALIDATION, Model, run
from reference import dense
from torch.utils.data import DataLoader

import concord_torch as ct
from concord_torch.lightning import GraphLogger


def assert_graph_of(graph, model, data):
    expected = ct.fit(model.encoder(data).detach().double(), 0.2)
    assert graph.n_samples == len(data)
    np.testing.assert_allclose(dense(graph.omega), dense(expected.omega), atol=2e-3)


@pytest.mark.parametrize(("on", "data"), [("train", TRAIN), ("validation", VALIDATION)])
@pytest.mark.parametrize("features", [None, lambda outputs: outputs["z"]])
def test_it_logs_the_graph_of_the_layer(on, data, features, tmp_path):
    callback, model = (
        GraphLogger("encoder", 0.2, on=on, features=features, save_dir=tmp_path),
        Model(0),
    )
    first, second = run([callback], model).logger.rows
    graph = callback.graphs["encoder"]
    assert_graph_of(graph, model, data)
    assert "graph/encoder/overlap" not in first
    assert second == {
        "step": 10,
        "graph/encoder/edges": graph.n_edges,
        "graph/encoder/density": graph.n_edges / 28,
        "graph/encoder/max_degree": max(dict(graph.to_networkx().degree).values()),
        "graph/encoder/components": len(set(graph.components.tolist())),
        "graph/encoder/lam": 0.2,
        "graph/encoder/overlap": 1,
    }
    assert ct.load(tmp_path / f"encoder-{on}-00000010.npz").objective == graph.objective
    assert not model.encoder._forward_hooks


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"every_n_epochs": 2}, [10, 20]),
        ({"every_n_steps": 7}, [7, 14]),
        ({"every_n_steps": 7, "on": "validation"}, [10, 15]),
    ],
)
def test_schedules(options, steps):
    trainer = run([GraphLogger("encoder", 0.2, **options)], max_epochs=4)
    assert [row["step"] for row in trainer.logger.rows] == steps


def test_several_layers_and_validate():
    callback = GraphLogger(["encoder", "head"], 0.2)
    watcher = GraphLogger("encoder", on="validation", n_edges=3, every_n_epochs=9)
    trainer = run([callback, watcher], max_epochs=1)
    assert trainer.callback_metrics["graph/head/edges"] == 0 < callback.graphs["encoder"].n_edges
    assert not watcher.graphs
    trainer.validate(Model(), DataLoader(VALIDATION, batch_size=7), verbose=False)
    assert watcher.graphs["encoder"].n_edges == 3


def test_tokens_with_a_mask():
    tokens = TRAIN[:64].view(16, 4, 6)
    callback, model = GraphLogger("encoder", 0.2, mask=lambda batch: batch[..., 0] > 0), Model(0)
    run([callback], model, train=tokens)
    assert_graph_of(callback.graphs["encoder"], model, tokens[tokens[..., 0] > 0])


class Masked(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(6, 8)

    def forward(self, tokens, attention_mask):
        return self.linear(tokens)


@pytest.mark.parametrize("is_additive", [False, True])
def test_the_attention_mask_of_a_submodule_is_found(is_additive):
    def with_mask(module, args):
        is_token = args[0][..., 0] > 0
        return args[0], ~is_token * -1e9 if is_additive else is_token

    tokens, model = TRAIN[:64].view(16, 4, 6), Model(0)
    model.encoder = Masked()
    model.encoder.register_forward_pre_hook(with_mask)
    callback = GraphLogger("encoder.linear", 0.2)
    with pytest.warns(ct.ConcordWarning, match="any padding") if is_additive else nullcontext():
        run([callback], model, train=tokens, validation=tokens)
    count = 64 if is_additive else (tokens[..., 0] > 0).sum()
    assert callback.graphs["encoder.linear"].n_samples == count


def test_a_mask_function_must_give_0_and_1():
    with pytest.raises(ValueError, match="only 0 and 1"):
        run([GraphLogger("encoder", 0.2, mask=lambda batch: batch[:, 0])])


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_the_weights_are_bit_identical(precision):
    plain, watched = (
        run(callbacks, precision=precision).model.state_dict()
        for callbacks in ([], [GraphLogger("encoder", 0.2, every_n_steps=2)])
    )
    torch.testing.assert_close(plain, watched, rtol=0, atol=0)


@pytest.mark.slow
def test_a_compiled_model():
    callback, model = GraphLogger("encoder", 0.2, on="validation"), Model(0)
    run([callback], torch.compile(model, backend="aot_eager"))
    assert_graph_of(callback.graphs["encoder"], model, VALIDATION)


def test_copies_of_the_model_do_not_feed_the_graph():
    def use_copies(trainer, model, *_):
        for twin in (copy.deepcopy(model.encoder), pickle.loads(pickle.dumps(model.encoder))):
            assert twin(TRAIN).shape == (65, 8)
            assert b"concord_torch" not in pickle.dumps(twin)

    callback = GraphLogger("encoder", 0.2)
    run([LambdaCallback(on_before_zero_grad=use_copies), callback])
    assert callback.graphs["encoder"].n_samples == len(TRAIN)


def test_a_wrong_name_lists_the_right_ones():
    model = Model()
    with pytest.raises(ValueError, match="no layer 'decoder'.*'encoder', 'head'"):
        run([GraphLogger(["encoder", "decoder"], 0.2)], model)
    assert not model.encoder._forward_hooks


def test_non_finite_activations_warn_and_training_goes_on():
    spoiled = VALIDATION.index_fill(0, torch.tensor([20]), torch.nan)
    callback = GraphLogger("encoder", 0.2, on="validation")
    with pytest.warns(ct.ConcordWarning, match="non-finite"):
        assert run([callback], validation=spoiled).global_step == 10
    assert callback.graphs["encoder"].n_samples == 16
    with pytest.warns(ct.ConcordWarning, match="non-finite|logs no graph"):
        assert not run([callback], validation=VALIDATION * torch.inf).logger.rows


def test_it_resumes_from_a_checkpoint(tmp_path):
    def watch():
        return GraphLogger("encoder", 0.2, every_n_steps=7)

    whole = run([watch()], Model(0), max_epochs=3).logger.rows
    saver = ModelCheckpoint(tmp_path)
    run([watch(), saver], Model(0), enable_checkpointing=True)
    resumed = run([callback := watch()], Model(0), max_epochs=3, resume=saver.best_model_path)
    assert resumed.logger.rows == whole[1:]
    assert "graph/encoder/overlap" in whole[1]
    assert callback.graphs["encoder"].n_samples == 16 * 6 + 1


def test_a_state_of_version_1_loads():
    callback = GraphLogger("encoder", 0.2)
    state = torch.load(Path(__file__).parents[1] / "stored" / "callback-v1.pt", weights_only=True)
    callback.load_state_dict(state)
    torch.testing.assert_close(callback.state_dict(), state)


def test_tensorboard(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    logger = loggers.TensorBoardLogger(tmp_path)
    run([GraphLogger("encoder", 0.2)], logger=logger)
    events = EventAccumulator(logger.log_dir).Reload()
    assert [image.step for image in events.Images("graph/encoder/matrix")] == [5, 10]
    assert events.Scalars("graph/encoder/edges")[0].value > 0


@pytest.mark.slow
def test_wandb(tmp_path, offline_wandb):
    run([GraphLogger("encoder", 0.2)], logger=loggers.WandbLogger(save_dir=tmp_path, offline=True))
    offline_wandb.finish()
    assert len(list(tmp_path.glob("wandb/offline-*/**/*.png"))) == 2


@pytest.mark.slow
def test_mlflow(tmp_path, local_mlflow):
    logger = loggers.MLFlowLogger(tracking_uri=local_mlflow.get_tracking_uri())
    run([GraphLogger("encoder", 0.2)], logger=logger)
    assert len(logger.experiment.get_metric_history(logger.run_id, "graph/encoder/edges")) == 2
    assert len(list(tmp_path.glob("**/graph/encoder/matrix/*.png"))) == 2


class Padded(Model):
    def __init__(self):
        super().__init__()
        layer = torch.nn.TransformerEncoderLayer(6, 2, 8, batch_first=True)
        self.transformer = torch.nn.TransformerEncoder(layer, 2)

    def validation_step(self, batch, index):
        return self.transformer(batch, src_key_padding_mask=~is_token(batch))


def is_token(batch):
    return torch.arange(5) <= (batch[:, :1, 0] > 0) * 2 + 1


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
@pytest.mark.parametrize("mask", [None, is_token])
def test_the_nested_tensors_of_a_padded_transformer(mask):
    tokens = TRAIN.view(13, 5, 6)
    callback = GraphLogger("transformer.layers.1", 0.2, on="validation", mask=mask)
    model = run([callback], Padded(), validation=tokens).lightning_module.eval()
    expected = ct.fit(model.validation_step(tokens, 0)[is_token(tokens)].detach(), 0.2)
    graph = callback.graphs["transformer.layers.1"]
    assert graph.n_samples == expected.n_samples
    assert graph.objective == pytest.approx(expected.objective, abs=1e-3)


@pytest.mark.slow
def test_a_model_that_was_compiled_and_run_before():
    model = Model(0)
    model.encoder = torch.compile(torch.nn.Sequential(model.encoder), backend="eager")
    run([], model)
    run([callback := GraphLogger("encoder.0", 0.2)], model)
    assert_graph_of(callback.graphs["encoder.0"], model, TRAIN)


def test_several_loggers_on_one_layer(tmp_path):
    def loggers(*settings):
        return [GraphLogger("encoder", lam, on=on, save_dir=tmp_path) for lam, on in settings]

    three = loggers((0.2, "validation"), (0.2, "train"), (0.6, "train"))
    trainer = run(three, max_epochs=1)
    for part, callback in zip(("validation/", "", "lam_0.6/"), three):
        edges = trainer.callback_metrics[f"graph/encoder/{part}edges"]
        assert edges == callback.graphs["encoder"].n_edges
    assert len({one.state_key for one in three}) == len(list(tmp_path.glob("*.npz"))) == 3
    assert three[0].state_key == "GraphLogger{'layers': ['encoder'], 'on': 'validation'}"


@pytest.mark.filterwarnings("ignore:You're resuming")
@pytest.mark.parametrize("schedule", [{}, {"every_n_steps": 5}])
def test_resuming_in_mid_epoch_counts_no_row_twice(tmp_path, schedule):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    run([GraphLogger("encoder", 0.2, **schedule), saver], Model(0), enable_checkpointing=True)
    callback, seen = GraphLogger("encoder", 0.2, **schedule), []
    watch = LambdaCallback(on_train_batch_start=lambda _, __, batch, ___: seen.append(batch))
    model = Model(0)
    run([callback, watch], model, max_epochs=1, resume=tmp_path / "step=2.ckpt")
    assert_graph_of(callback.graphs["encoder"], model, torch.cat(seen))


@pytest.mark.slow
def test_model_parallel_checkpoints(tmp_path):
    script = Path(__file__).parents[1] / "support" / "model_parallel.py"
    done = subprocess.run([sys.executable, script, tmp_path], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-3000:]


class TimeFirst(Model):
    def __init__(self):
        super().__init__(0)
        self.rnn = torch.nn.RNN(6, 8)

    def training_step(self, batch, index):
        return self.rnn(batch.transpose(0, 1))[0].sum()


@pytest.mark.parametrize(
    ("n", "is_transposed", "batch_first"),
    [(3, False, False), (3, True, None), (19, True, None), (19, False, None)],
)
def test_the_mask_of_a_time_first_layer_and_skip_first(n, is_transposed, batch_first):
    def mask(batch):
        return (batch[..., 0] > -1).T if is_transposed else batch[..., 0] > -1

    tokens, model = TRAIN[: 3 * n].view(n, 3, 6), TimeFirst()
    callback = GraphLogger("rnn", 0.2, mask=mask, batch_first=batch_first, skip_first=1)
    is_doubtful = n == 3 and batch_first is None
    with pytest.warns(ct.ConcordWarning, match="square mask") if is_doubtful else nullcontext():
        run([callback], model, train=tokens, max_epochs=1)
    keep = tokens[..., 0] > -1
    rows = model.rnn(tokens.transpose(0, 1))[0].transpose(0, 1)[keep & (keep.cumsum(1) > 1)]
    graph, expected = callback.graphs["rnn"], ct.fit(rows.detach().double(), 0.2)
    assert graph.n_samples == len(rows)
    np.testing.assert_allclose(dense(graph.omega), dense(expected.omega), atol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "rank"}, "running covariance"),
        ({"missing": "impute"}, "running covariance"),
        ({"lam": 0.2, "n_edges": 3}, "either lam or n_edges"),
        ({"n_edges": -1}, "n_edges"),
        ({"checkpoint": "fit.pt"}, "given lam"),
        ({"skip_first": -1}, "skip_first"),
    ],
)
def test_an_option_that_cannot_work_is_refused_at_once(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GraphLogger("encoder", **options)


def test_a_training_without_a_graph_says_why():
    with pytest.warns(ct.ConcordWarning, match="step 5, before every_n_steps=9"):
        run([GraphLogger("encoder", 0.2, every_n_steps=9)], max_epochs=1)
