"""Tiny random models, texts and a Trainer, for the tests that need transformers."""

import torch
import transformers

import concord_torch as ct

GENERATOR = torch.Generator().manual_seed(0)
MASK = (torch.arange(10) < torch.randint(4, 11, (24, 1), generator=GENERATOR)).long()
IDS = torch.randint(2, 40, (24, 10), generator=GENERATOR) * MASK
BATCH = {"input_ids": IDS, "attention_mask": MASK, "labels": IDS.masked_fill(MASK == 0, -100)}
TEXTS = [{name: value[k] for name, value in BATCH.items()} for k in range(24)]
LAYER = "transformer.h.0.mlp.c_proj"


def gpt2(kind=transformers.GPT2LMHeadModel, **options):
    torch.manual_seed(0)
    sizes = {"vocab_size": 40, "n_positions": 16, "n_embd": 8, "n_layer": 2, "n_head": 2}
    dropout = {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0}
    tokens = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
    return kind(transformers.GPT2Config(**sizes, **tokens, **{**dropout, **options}))


def build(kind, auto="AutoModel", **options):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **options)
    return getattr(transformers, auto).from_config(config).eval()


def bart(auto="AutoModelForSeq2SeqLM"):
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 8}
    sides = {f"{side}_{k}": size for side in ("encoder", "decoder") for k, size in sizes.items()}
    tokens = {"pad_token_id": 0, "bos_token_id": 1}
    return build("bart", auto, vocab_size=40, d_model=8, dropout=0.0, **sides, **tokens)


def trainer(folder, callbacks=(), model=None, kind=transformers.Trainer, **options):
    defaults = {
        "per_device_train_batch_size": 4,
        "per_device_eval_batch_size": 6,
        "num_train_epochs": 2,
        "learning_rate": 0.0,
        "save_strategy": "no",
        "report_to": [],
        "disable_tqdm": True,
        "use_cpu": True,
    }
    prefix = "Seq2Seq" if kind is transformers.Seq2SeqTrainer else ""
    arguments = getattr(transformers, f"{prefix}TrainingArguments")(
        str(folder), **{**defaults, **options}
    )
    data = {"train_dataset": TEXTS, "eval_dataset": TEXTS[:12]}
    return kind(gpt2() if model is None else model, arguments, callbacks=list(callbacks), **data)


def output_of(model, layer, **inputs):
    """By a hook of its own, as an independent reference."""
    kept = []
    with model.get_submodule(layer).register_forward_hook(lambda _, __, z: kept.append(z)):
        model(**inputs)
    return (kept[0] if torch.is_tensor(kept[0]) else kept[0][0]).detach()


def assert_graph_of(graph, texts, layer=LAYER, mask=MASK):
    rows = output_of(gpt2(), layer, **BATCH)[texts][mask[texts] == 1]
    assert graph.n_samples == len(rows) and graph.n_edges
    expected = ct.fit(rows.double(), 0.2).omega.to_dense()
    torch.testing.assert_close(graph.omega.to_dense(), expected, atol=2e-3, rtol=0)


def assert_penalty_gradient(kind, folder, counts_items=True, **options):
    """One step over all texts adds the gradient of their joint penalty to that of the task."""
    step = {"optim": "sgd", "learning_rate": 1.0, "max_grad_norm": 0, "max_steps": 1, **options}
    models = gpt2().double(), gpt2().double()
    for model, own_kind in zip(models, (transformers.Trainer, kind)):
        own = trainer(folder, model=model, kind=own_kind, **step)
        own.model_accepts_loss_kwargs = counts_items
        own.train()
    rows = (start := gpt2().double())(**BATCH, output_hidden_states=True).hidden_states[-1]
    (10 * ct.nn.ConcordRegularizer(0.15)(rows, MASK)).backward()
    plain, regularized = (model.transformer.wte.weight for model in models)
    expected = start.transformer.wte.weight.grad
    assert (plain - regularized - expected).norm() < 1e-3 * expected.norm()
