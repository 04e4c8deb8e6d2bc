import copy
import gc
import weakref

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils.checkpoint import checkpoint

import concord_torch as ct
from concord_torch.nn import Recorder

GENERATOR = torch.Generator().manual_seed(0)
IDS = torch.randint(1, 20, (40, 7), generator=GENERATOR)
LENGTHS = torch.randint(2, 8, (40,), generator=GENERATOR)
MASK = (torch.arange(7) < LENGTHS[:, None]).long()
X = torch.randn(12, 4, generator=GENERATOR)


class Text(nn.Module):
    """`arrange` gives the layer its tokens in the forms that real models use."""

    def __init__(self, arrange=lambda z, mask: z, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.embed, self.layer, self.unused = nn.Embedding(20, 4), nn.Linear(4, 3), nn.Tanh()
        self.arrange = arrange

    def forward(self, input_ids, attention_mask=None, position_ids=None):
        return self.layer(self.arrange(self.embed(input_ids), attention_mask)).relu_()

    def expected(self, ids):
        return self.layer(self.embed(ids)).detach()


def record(model, layers, *inputs, batch_size=16, **options):
    with Recorder(model, layers, **options) as recorder:
        for batch in zip(*(part.split(batch_size) for part in inputs)):
            model(*batch)
    return recorder.table()


def has_hooks(model):
    return any(module._forward_hooks or module._forward_pre_hooks for module in model.modules())


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize(
    "arrange",
    [
        lambda z, mask: z,
        lambda z, mask: z.flatten(0, 1),
        lambda z, mask: z[mask == 1],
        lambda z, mask: z[mask == 1][None],
    ],
    ids=["padded", "flattened", "unpadded", "packed"],
)
def test_each_row_is_a_token(arrange, side):
    model, mask = Text(arrange), MASK if side == "right" else MASK.flip(1)
    table = record(model, "layer", IDS, mask, skip_first=1)
    rows = [
        (sequence, position, token)
        for sequence in range(40)
        for position, token in enumerate(IDS[sequence][mask[sequence] == 1].tolist())
        if position
    ]
    assert list(table.annotations) == ["sequence", "position", "token"]
    assert list(zip(*table.annotations.values())) == rows
    torch.testing.assert_close(table.values, model.expected(torch.tensor(rows)[:, 2]))
    assert table.clusters == "sequence" and not has_hooks(model)


def test_the_ways_to_pass_a_mask():
    class TakesDict(Text):
        def forward(self, batch):
            return super().forward(batch["input_ids"])

    class Wrapper(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = Text()

        def forward(self, ids):
            return self.inner(ids, attention_mask=ids != 0)

    batch = {"input_ids": IDS, "attention_mask": MASK.float()}
    with Recorder(model := Text(), "layer") as by_name:
        model(**batch)
    with Recorder(model := TakesDict(), "layer") as in_a_dict:
        model(batch)
    for table in (
        by_name.table(),
        in_a_dict.table(),
        record(Wrapper(), "inner.layer", IDS * MASK),
        record(Text(), "layer", IDS * MASK, mask=lambda ids: ids != 0),
        record(Text(), "layer", IDS, 1 - MASK, mask=lambda call: 1 - call["attention_mask"]),
    ):
        assert table.annotations["token"] == IDS[MASK == 1].tolist()
    assert record(Text(), "layer", IDS, MASK * 5, mask=lambda _: None).shape == (280, 3)


def test_position_ids_separate_packed_texts():
    positions = torch.tensor([[0, 1, 2, 0, 1, 0, 1], [0, 1, 2, 3, 4, 5, 6]] * 2)
    table = record(Text(), "layer", IDS[:4], torch.ones(4, 7), positions, batch_size=3)
    assert table.annotations["position"] == positions.flatten().tolist()
    assert np.bincount(table.annotations["sequence"]).tolist() == [3, 2, 2, 7] * 2
    positions, is_answer = (
        torch.tensor([[0, 1, 0, 1, 2, 3, 4]]),
        torch.tensor([[0, 1, 0, 0, 0, 1, 1]]),
    )
    table = record(Text(), "layer", IDS[:1], is_answer, positions)
    assert table.annotations["sequence"] == [0, 1, 1]


def test_a_pooled_layer_needs_no_clusters():
    mask = MASK.index_fill(0, torch.tensor([1]), 0)
    table = record(Text(lambda z, mask: z[:, 0]), "layer", IDS, mask)
    assert table.annotations["sequence"] == [0, *range(2, 40)]
    assert table.clusters is None and "token" not in table.annotations


def test_layers_side_by_side():
    table = record(model := Text(), ["layer", "embed"], IDS, MASK)
    assert table.names == [f"layer:{k}" for k in range(3)] + [f"embed:{k}" for k in range(4)]
    torch.testing.assert_close(table.values[:, 3:], model.embed(IDS[MASK == 1]))
    assert ct.fit(table, 0.3).names == table.names


def test_an_image_is_a_sequence():
    model, images = nn.Sequential(nn.Conv2d(2, 3, 1)), torch.randn(5, 2, 4, 6)
    table = record(model, "0", images, feature_dim=1, batch_size=2)
    sequence, position = (torch.tensor(column) for column in table.annotations.values())
    torch.testing.assert_close(table.values, model(images).flatten(2)[sequence, :, position])
    assert table.shape == (120, 3)
    with pytest.warns(ct.ConcordWarning, match="feature_dim=1"):
        record(model, "0", images)


@pytest.mark.parametrize("is_packed", [False, True])
def test_a_recurrent_layer_with_time_first(is_packed):
    lstm, steps = nn.LSTM(4, 3), torch.randn(7, 7, 4)
    given = pack_padded_sequence(steps, LENGTHS[:7], enforce_sorted=False) if is_packed else steps
    with Recorder(lstm, "", mask=None if is_packed else lambda _: MASK[:7]) as recorder:
        lstm(given)
    expected = lstm(steps)[0].transpose(0, 1)[MASK[:7] == 1]
    torch.testing.assert_close(recorder.table().values, expected)


def test_the_sample_depends_only_on_the_seed_and_the_lengths():
    model, other = Text(), Text(seed=1)
    before = torch.get_rng_state()
    table = record(model, "layer", IDS, MASK, max_rows=60)
    assert torch.equal(torch.get_rng_state(), before)
    for size in 1, 7, 40:
        same = record(other, "embed", IDS, MASK, max_rows=60, batch_size=size)
        assert same.annotations == table.annotations
    assert record(model, "layer", IDS, MASK, max_rows=60, seed=1).annotations != table.annotations
    kept, counts = np.unique(table.annotations["sequence"], return_counts=True)
    assert counts.tolist() == LENGTHS[kept].tolist() and 60 - 7 < counts.sum() <= 60
    tokens = torch.tensor(table.annotations["token"])
    torch.testing.assert_close(table.values, model.expected(tokens))


def test_every_sequence_is_as_likely_to_be_kept():
    model = nn.Identity()
    samples = [record(model, "", X, batch_size=4, max_rows=3, seed=seed) for seed in range(400)]
    counts = np.bincount([k for table in samples for k in table.annotations["sequence"]])
    assert counts.sum() == 1200 and np.abs(counts - 100).max() < 3.5 * 75**0.5


def test_memory_is_bounded_and_no_graph_is_held():
    model, outputs = Text(), []
    model.embed.register_forward_hook(lambda _, __, z: outputs.append(weakref.ref(z)))
    with Recorder(model, "layer", max_rows=100) as recorder:
        for _ in range(30):
            model(IDS, MASK)
            chunks = [rows.values for rows, _ in recorder._sample._chunks]
            assert sum(chunk.untyped_storage().nbytes() for chunk in chunks) <= 113 * 3 * 4
    gc.collect(0)
    assert not any(output() is not None for output in outputs)
    assert not recorder.table().values.requires_grad


def test_the_default_limit_follows_the_width(monkeypatch):
    monkeypatch.setattr("concord_torch.nn._recorder.DEFAULT_VALUES", 20)
    assert record(nn.Identity(), "", X).shape == (5, 4)


def test_a_sequence_longer_than_max_rows():
    with pytest.warns(ct.ConcordWarning, match="more than max_rows=6"):
        assert len(record(Text(), "layer", IDS, MASK, max_rows=6).values) in range(2, 7)
    with pytest.warns(ct.ConcordWarning), pytest.raises(ValueError, match="than max_rows=6"):
        record(Text(), "layer", IDS, max_rows=6)


@pytest.mark.parametrize("context", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_table_is_an_ordinary_float32_tensor(context):
    with Recorder(model := Text(), "layer") as recorder, context():
        model(IDS)
    with context():
        expected = model.expected(IDS).flatten(0, 1).float()
    values = recorder.table().values
    assert torch.equal(values, expected) and values.dtype == torch.float32
    assert not values.is_inference()


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_records_a_batch_once(reentrant):
    model = nn.Sequential(nn.Linear(4, 3), nn.Tanh())
    with Recorder(model, "0") as recorder:
        checkpoint(model, X.clone().requires_grad_(), use_reentrant=reentrant).sum().backward()
        copy.deepcopy(model)(X)
    torch.testing.assert_close(recorder.table().values, model[0](X))


def test_a_model_that_was_compiled_and_run_before():
    graphs = []
    model = torch.compile(Text(), backend=lambda graph, _: graphs.append(graph) or graph)
    model(IDS, MASK)
    table = record(model, "layer", IDS, MASK, batch_size=40)
    assert table.annotations["token"] == IDS[MASK == 1].tolist()
    model(IDS, MASK)
    assert len(graphs) == 1 or not hasattr(torch.compiler, "set_stance")


def test_the_parts_of_a_model_may_be_called_directly():
    with Recorder(model := Text(), ["embed", "layer"]) as recorder:
        model.forward(IDS)
        model.forward(IDS)
    assert recorder.table().shape == (560, 7)


def test_a_model_that_returns_nothing():
    class Silent(Text):
        def forward(self, ids):
            self.embed(ids)

    assert record(Silent(), "embed", IDS).shape == (280, 4)


def test_the_replicas_of_data_parallel_are_refused():
    with Recorder(model := nn.Tanh(), ""), pytest.raises(ValueError, match="DataParallel"):
        model._replicate_for_data_parallel()(X)


def test_an_error_removes_the_hooks_and_keeps_the_finished_passes():
    model = Text(lambda z, mask: z if len(z) > 5 else 1 / 0)
    with pytest.raises(ZeroDivisionError), Recorder(model, "embed") as recorder:  # noqa: PT012
        model(IDS[:6])
        model(IDS[:5])
    assert not has_hooks(model) and recorder.table().shape == (42, 4)
    with recorder, pytest.raises(RuntimeError, match="already recording"):
        model(IDS[:6]), recorder.__enter__()
    assert recorder.table().annotations["sequence"][-1] == 11


SHARED = nn.Tanh()
DEEP = nn.ModuleDict({"body": nn.Sequential(*(Text() for _ in range(12)))})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Recorder(DEEP, "11.layer"), r"nearest names are 'body.11.layer'"),
        (lambda: Recorder(DEEP, "body.3.embedd"), r"nearest names are 'body.3.embed'"),
        (lambda: Recorder(DEEP, []), "layers is empty"),
        (lambda: Recorder(DEEP, DEEP.body), "must be a name"),
        (lambda: Recorder(DEEP, "body", mask=MASK), "must be a function"),
        (lambda: record(Text(), "unused", IDS), "'unused' was not called while"),
        (lambda: record(Text(), ["layer", "unused"], IDS), "'unused' was not called in a"),
        (lambda: record(nn.Sequential(SHARED, SHARED), "1", X), "called twice"),
        (lambda: record(Text(), "layer", IDS, (1 - MASK) * -1e9), "only 0 and 1"),
        (lambda: record(Text(), "layer", IDS, mask=lambda ids: ids), "only 0 and 1"),
        (lambda: record(Text(), "layer", IDS, MASK[:, None, None]), r"\(batch, tokens\)"),
        (lambda: record(Text(lambda z, _: z[:, :3]), "layer", IDS, MASK), "does not fit"),
        (lambda: record(Text(lambda z, _: z[:, 0]), ["embed", "layer"], IDS), "side by side"),
        (lambda: record(Text(), "layer", IDS, skip_first=7), "skip_first=7"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_an_activation_after_a_convolution_asks_for_feature_dim():
    model = nn.Sequential(nn.Conv1d(3, 8, 3), nn.BatchNorm1d(8), nn.ReLU())
    with pytest.warns(ct.ConcordWarning, match="feature_dim=1"), Recorder(model, "2"):
        model(torch.randn(4, 3, 20))


def test_self_attention_leaves_out_the_padding_of_its_keys():
    model, x = nn.MultiheadAttention(8, 2, batch_first=True), torch.randn(3, 6, 8)
    padding = torch.arange(6) >= torch.tensor([[6], [4], [2]])
    for query, n_rows in (x, 12), (x + 1, 18):
        with Recorder(model, "") as recorder:
            model(query, x, x, key_padding_mask=padding)
        assert len(recorder.table().values) == n_rows
