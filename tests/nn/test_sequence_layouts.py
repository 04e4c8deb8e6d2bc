"""Time-first layers, and the padding masks of torch's own transformers."""

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence

import concord_torch as ct
from concord_torch.nn import Recorder

pytestmark = pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")
KEEP = torch.arange(4) < torch.tensor([4, 3, 1, 1, 2])[:, None]
IDS = torch.arange(20).view(5, 4)
X = torch.randn(5, 4, 4, generator=torch.Generator().manual_seed(0))
SQUARE_OR_NOT = pytest.mark.parametrize("n", [4, 5])


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.lstm = nn.Embedding(20, 4), nn.LSTM(4, 3)
        self.after, self.flat = nn.Tanh(), nn.Flatten(0, 1)

    def forward(self, input_ids, attention_mask=None):
        z = self.after(self.lstm(self.embed(input_ids).transpose(0, 1))[0])
        self.flat(z)
        return z.transpose(0, 1)


def encoder(batch_first):
    layer = nn.TransformerEncoderLayer(4, 2, 6, batch_first=batch_first)
    return nn.TransformerEncoder(layer, 2, enable_nested_tensor=batch_first).eval()


@SQUARE_OR_NOT
@pytest.mark.parametrize("mask", [None, lambda batch: ~batch["src_key_padding_mask"]])
def test_a_mask_is_batch_first_whatever_the_sizes(n, mask):
    with Recorder(model := encoder(False), "layers.1", mask=mask) as recorder:
        z = model(X[:n].transpose(0, 1), src_key_padding_mask=~KEEP[:n])
    torch.testing.assert_close(recorder.table().values, z.transpose(0, 1)[KEEP[:n]])


@SQUARE_OR_NOT
@pytest.mark.parametrize("layer", ["after", "flat"])
def test_batch_first_says_that_time_comes_first(n, layer):
    with Recorder(model := Recurrent(), layer, batch_first=False) as recorder:
        z = model(IDS[:n], KEEP[:n])
    table = recorder.table()
    torch.testing.assert_close(table.values, z[KEEP[:n]])
    assert table.annotations["sequence"] == KEEP[:n].nonzero()[:, 0].tolist()


def test_a_doubtful_order_names_batch_first():
    model = Recurrent()
    for inputs in (IDS,), (IDS[:4],), (IDS[:4], KEEP[:4]):
        with pytest.warns(ct.ConcordWarning, match="batch_first=False"), Recorder(model, "after"):
            model(*inputs)
    with pytest.raises(ValueError, match="batch_first=False"), Recorder(model, "after"):
        model(IDS, KEEP)
    transposed = Recorder(model, "lstm", mask=lambda _: KEEP.T)
    with pytest.raises(ValueError, match=r"always \(batch, tokens\)"), transposed:
        model(IDS)
    with Recorder(model, ["embed", "lstm"], batch_first=True) as recorder:
        model(IDS[:4], KEEP[:4])
    assert recorder.table().shape == (9, 7)


@pytest.mark.parametrize("has_grad", [False, True])
@pytest.mark.parametrize("keep", [KEEP, KEEP.flip(1)], ids=["right", "left"])
@pytest.mark.parametrize("layer", ["", "layers.1"])
def test_src_key_padding_mask_is_read(has_grad, keep, layer):
    with Recorder(model := encoder(True), layer) as recorder, torch.set_grad_enabled(has_grad):
        z = model(X, src_key_padding_mask=~keep)
    torch.testing.assert_close(recorder.table().values, z[keep])


@pytest.mark.parametrize(("layer", "rows"), [("encoder.norm", 11), ("decoder.norm", 15), ("", 15)])
def test_each_side_of_a_transformer_has_its_own_mask(layer, rows):
    model = nn.Transformer(4, 2, 1, 1, 6, batch_first=True)
    with Recorder(model, layer) as recorder:
        model(X, X, src_key_padding_mask=~KEEP, tgt_key_padding_mask=IDS % 4 == 3)
    assert recorder.table().shape == (rows, 4)


@pytest.mark.parametrize("mask", [KEEP.T, KEEP[:, :2], KEEP[:1], KEEP[0]])
def test_a_wrong_mask_on_a_ragged_output(mask):
    parts = [x[keep] for x, keep in zip(X, KEEP)]
    recorder = Recorder(lstm := nn.LSTM(4, 3), "", mask=lambda _: mask)
    with pytest.raises(ValueError, match="does not fit 5 sequences"), recorder:
        lstm(pack_sequence(parts, enforce_sorted=False))
    with pytest.raises(ValueError, match="does not fit 5 sequences"):
        ct.nn.RunningCovariance().update(torch.nested.nested_tensor(parts), mask)


def test_a_loss_is_refused_with_its_layer():
    model = nn.ModuleDict({"loss": nn.MSELoss()})
    with pytest.raises(ValueError, match=r"'loss'.* single number"), Recorder(model, "loss"):
        model.loss(X, X)
