"""Each side of an encoder-decoder model has its own padding."""

import pytest
import torch  # noqa: F401

import concord_torch as ct  # noqa: F401
from concord_torch.nn import Recorder  # noqa: F401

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
