"""Each side of an encoder-decoder model has its own padding."""

import pytest
import torch

from concord_torch.nn import Recorder

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")]
ENCODER, DECODER = "model.encoder.layers.0.fc2", "model.decoder.layers.0.fc2"


@pytest.fixture
def batch(tiny):
    """The labels are as long as the inputs, with other padding."""
    labels = tiny.BATCH["labels"][12:]
    shifted = tiny.bart().prepare_decoder_input_ids_from_labels(labels)
    inputs = {"input_ids": tiny.IDS[:12], "attention_mask": tiny.MASK[:12]}
    assert tiny.MASK[:12].sum() != tiny.MASK[12:].sum()
    return {**inputs, "labels": labels, "decoder_input_ids": shifted}


@pytest.fixture
def count_rows(tiny, batch, tmp_path):
    """Evaluate with a callback for each dict of settings, and count the rows of their graphs."""
    from concord_torch.transformers import GraphCallback

    def run(*settings, **options):
        callbacks = [GraphCallback(lam=0.2, on="validation", **one) for one in settings]
        kind = tiny.transformers.Seq2SeqTrainer
        trainer = tiny.trainer(tmp_path, callbacks, tiny.bart(), kind, **options)
        trainer.compute_metrics = lambda _: {}  # without metrics, nothing is generated
        trainer.evaluate([dict(zip(batch, values)) for values in zip(*batch.values())])
        return [graph.n_samples for one in callbacks for graph in one.graphs.values()]

    return run


def test_the_passes_of_generation_do_not_count(tiny, count_rows):
    generation = {"predict_with_generate": True, "generation_max_length": 4}
    counts = count_rows({"layer": [ENCODER, DECODER]}, **generation)
    assert counts == [tiny.MASK[:12].sum(), tiny.MASK[12:].sum()]


def test_features_of_the_encoder_have_its_padding(tiny, count_rows):
    counts = count_rows({"features": lambda output: output.encoder_last_hidden_state})
    assert counts == [tiny.MASK[:12].sum()]


def test_label_smoothing_does_not_hide_the_labels(tiny, count_rows):
    by_function = {"layer": DECODER, "mask": lambda batch: batch["labels"] != -100}
    counts = count_rows({"layer": DECODER}, by_function, label_smoothing_factor=0.1)
    assert counts == [tiny.MASK[12:].sum()] * 2


@pytest.mark.parametrize("auto", ["AutoModel", "AutoModelForQuestionAnswering"])
def test_a_decoder_that_reads_the_inputs_has_their_padding(tiny, auto):
    model, inputs = tiny.bart(auto), {"input_ids": tiny.IDS, "attention_mask": tiny.MASK}
    layer = DECODER.removeprefix("model.") if auto == "AutoModel" else DECODER
    with Recorder(model, layer) as recorder:
        model(**inputs)
    expected = tiny.output_of(model, layer, **inputs)[tiny.MASK == 1]
    assert torch.equal(recorder.table().values, expected)


def test_without_labels_the_padding_token_tells(tiny, batch):
    model = tiny.bart()
    del batch["labels"]
    (ids := batch["decoder_input_ids"])[:, 0] = 0  # as in T5
    with Recorder(model, DECODER) as recorder:
        model(**batch)
    assert (
        recorder.table().annotations["token"] == ids[(ids > 0) | (torch.arange(10) == 0)].tolist()
    )
    recorder = Recorder(model, DECODER, mask=lambda batch: batch["labels"] != -100)
    with pytest.raises(KeyError, match="'labels'.* only input_ids"), recorder:
        model(**batch)
