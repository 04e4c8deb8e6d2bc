"""The recorder on Hugging Face's architectures."""

import pytest
import torch

import concord_torch as ct
from concord_torch.nn import Recorder

pytestmark = pytest.mark.slow
SIZES = {"vocab_size": 40, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}


def assert_records(tiny, model, layer, mask, ids, **inputs):
    with Recorder(model.eval(), layer) as recorder:
        model(**inputs)
    expected = tiny.output_of(model, layer, **inputs).reshape(*mask.shape, -1)[mask == 1]
    assert torch.equal((table := recorder.table()).values, expected)
    assert table.annotations["token"] == ids[mask == 1].tolist()


@pytest.mark.parametrize(
    ("kind", "options", "layer"),
    [
        ("gpt2", {}, "h.0"),
        ("gpt2", {}, ""),
        ("bert", {"intermediate_size": 8}, "encoder.layer.0.attention"),
        ("opt", {"ffn_dim": 8}, "decoder.layers.0.fc1"),  # it sees flattened tokens
    ],
)
def test_left_padding(tiny, kind, options, layer):
    config = tiny.transformers.AutoConfig.for_model(kind, **SIZES, **options)
    model, ids, mask = (
        tiny.transformers.AutoModel.from_config(config),
        tiny.IDS.flip(1),
        tiny.MASK.flip(1),
    )
    assert_records(tiny, model, layer, mask, ids, input_ids=ids, attention_mask=mask)


def test_both_sides_of_an_encoder_decoder(tiny):
    config = tiny.transformers.T5Config(**SIZES, d_ff=8, d_kv=4, decoder_start_token_id=0)
    model, labels = (
        tiny.transformers.T5ForConditionalGeneration(config),
        tiny.BATCH["labels"].flip(0),
    )
    inputs = {**tiny.BATCH, "labels": labels}  # as long as the inputs, with other padding
    for layer in "encoder.block.0", "decoder.block.0.layer.1.EncDecAttention.k":
        assert_records(tiny, model, layer, tiny.MASK, tiny.IDS, **inputs)
    shifted = model.prepare_decoder_input_ids_from_labels(labels)
    assert_records(tiny, model, "decoder.block.0", labels != -100, shifted, **inputs)
    with pytest.raises(ValueError, match="side by side"):  # noqa: SIM117
        with Recorder(model, ["encoder.block.0", "decoder.block.0"]):
            model(**inputs)


def test_generation(tiny):
    model = tiny.gpt2().eval()
    prompt = {"input_ids": tiny.IDS[:2, :3], "min_new_tokens": 3, "max_new_tokens": 3}
    with pytest.raises(ValueError, match="Generate first"), Recorder(model, "lm_head"):
        model.generate(**prompt)
    with Recorder(model, "transformer.h.1.mlp") as recorder:  # a first pass only fills the cache
        model(tiny.IDS, use_cache=True)
    assert recorder.table().shape == (240, 8)
    with pytest.warns(ct.ConcordWarning, match="Generate first"), Recorder(model, tiny.LAYER):
        model.generate(**prompt, use_cache=False)


def test_the_collator_that_packs_texts(tiny):
    texts = [{"input_ids": ids[ids > 0].tolist()} for ids in tiny.IDS[:3]]
    with Recorder(model := tiny.gpt2(), tiny.LAYER) as recorder:
        model(**tiny.transformers.DataCollatorWithFlattening()(texts))
    annotations = recorder.table().annotations
    pairs = list(map(list, zip(annotations["sequence"], annotations["position"])))
    assert pairs == tiny.MASK[:3].nonzero().tolist()


def test_generation_from_a_recurrent_state(tiny):
    model = tiny.build("rwkv", "AutoModelForCausalLM", **{**SIZES, "num_hidden_layers": 2})
    with pytest.raises(ValueError, match="Generate first"), Recorder(model, "rwkv.blocks.0"):
        model.generate(tiny.IDS[:2, :3], min_new_tokens=2, max_new_tokens=2)
    assert_records(tiny, model, "rwkv.blocks.0", tiny.IDS >= 0, tiny.IDS, input_ids=tiny.IDS)


def test_the_mask_of_the_text_is_not_that_of_as_many_patches(tiny):
    sizes = SIZES | {"intermediate_size": 8}
    vision = sizes | {"image_size": 6, "patch_size": 2}  # 9 patches and a class token
    model = tiny.build("clip", text_config=sizes, vision_config=vision, projection_dim=4)
    with Recorder(model, "vision_model.encoder.layers.0.mlp") as recorder:
        model(tiny.IDS, torch.randn(24, 3, 6, 6), attention_mask=tiny.MASK)
    assert len(recorder.table().values) == 240 and "token" not in recorder.table().annotations


def test_a_second_text_tower_has_its_own_mask(tiny):
    class Towers(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.document = tiny.build("bert", **SIZES, intermediate_size=8)

        def forward(self, input_ids, attention_mask):
            return self.document(input_ids.flip(0), attention_mask=attention_mask.flip(0))

    inputs = {"input_ids": tiny.IDS, "attention_mask": tiny.MASK}
    layer = "document.encoder.layer.0.output"
    assert_records(tiny, Towers(), layer, tiny.MASK.flip(0), tiny.IDS.flip(0), **inputs)


def test_the_windows_of_an_image_are_one_sequence(tiny):
    sizes = {"image_size": 16, "patch_size": 2, "embed_dim": 8, "window_size": 4}
    model = tiny.build("swin", **sizes, depths=[1], num_heads=[2])
    with Recorder(model, "encoder.layers.0.blocks.0.attention") as recorder:
        model(torch.randn(3, 3, 16, 16))
    assert recorder.table().annotations["sequence"] == [k // 64 for k in range(192)]


def test_one_row_of_positions_packs_every_item(tiny):
    with Recorder(model := tiny.gpt2(), tiny.LAYER) as recorder:
        model(tiny.IDS[:3, :4], position_ids=torch.tensor([[0, 1, 0, 1]]))
    assert recorder.table().annotations["sequence"] == [k // 2 for k in range(12)]


def test_xlnet_with_as_many_texts_as_tokens(tiny):
    model = tiny.build("xlnet", vocab_size=40, d_model=8, n_layer=1, n_head=2, d_inner=8)
    inputs = {"input_ids": tiny.IDS[:10], "attention_mask": tiny.MASK[:10]}
    with Recorder(model, "layer.0.ff") as recorder:
        last = model(**inputs).last_hidden_state
    assert torch.equal(recorder.table().values, last[tiny.MASK[:10] == 1])


def test_a_model_that_pads_further_is_refused_for_the_shape(tiny):
    model = tiny.build("longformer", **SIZES, intermediate_size=8, attention_window=8)
    with pytest.raises(ValueError, match="does not fit"), Recorder(model, "encoder.layer.0.output"):
        model(tiny.IDS, attention_mask=tiny.MASK)
