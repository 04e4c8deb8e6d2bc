"""Fine-tune MiniLM under Hugging Face's Trainer, log a layer's graph, and test what changed.

The task is to tell texts from the same words shuffled. It writes fine-tune.png.
"""

import argparse
import random
from dataclasses import replace

import matplotlib.pyplot as plt
import pandas as pd
import torch
import transformers
from texts import batches, paragraphs

import concord_torch as ct
from concord_torch.transformers import GraphCallback

MODEL, LAYER = "sentence-transformers/all-MiniLM-L6-v2", "bert.encoder.layer.4"
BATCH_SIZE, LENGTH = 16, 32

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--file", help="your own texts, one to a line")
parser.add_argument("--texts", type=int, default=300, help="in each of two held-out sets")
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("--features", type=int, help="compare only this many, to save time")
options = parser.parse_args()
transformers.set_seed(0)
model = transformers.AutoModelForSequenceClassification.from_pretrained(MODEL)
tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)


def labelled(text):
    words, is_shuffled = text.split(), random.random() < 0.5
    if is_shuffled:
        random.shuffle(words)
    tokens = tokenizer(" ".join(words), truncation=True, max_length=LENGTH)
    return {**tokens, "label": int(is_shuffled)}


def record(texts):
    with ct.nn.Recorder(model.eval(), LAYER, skip_first=1) as recorder, torch.no_grad():
        for batch in batches(tokenizer, texts, LENGTH):
            model(**batch.to(model.device))
    table, kept = recorder.table(), slice(options.features)
    return replace(table, values=table.values[:, kept], names=table.names[kept])


texts = paragraphs(options.file)
n = min(options.texts, len(texts) // 3)
held_out, other, training = texts[:n], texts[n : 2 * n], texts[2 * n :]
before, before_on_other = record(held_out), record(other)

every = max(1, options.steps // 6)
arguments = transformers.TrainingArguments(
    "fine-tune",
    max_steps=options.steps,
    per_device_train_batch_size=BATCH_SIZE,
    learning_rate=2e-4,
    logging_steps=every,
    save_strategy="no",
    report_to="none",  # or "tensorboard", "wandb", ...
    disable_tqdm=True,
)
trainer = transformers.Trainer(
    model,
    arguments,
    train_dataset=[labelled(text) for text in training[: options.steps * BATCH_SIZE]],
    processing_class=tokenizer,
    callbacks=[GraphCallback(LAYER, lam=0.15, every_n_steps=every)],
)
trainer.train()

changes = {
    "fine-tuned, same texts": ct.compare(before, record(held_out), paired=True),
    "fine-tuned, other texts": ct.compare(before, record(other)),
    "unchanged, other texts": ct.compare(before, before_on_other),
}
figure, (curve, *panels) = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
log = pd.DataFrame(trainer.state.log_history).groupby("step").first()
curve.plot(log[f"graph/{LAYER}/edges"].dropna(), marker="o")
curve.set(title="The logged graph", xlabel="step", ylabel="edges")
for panel, (name, change) in zip(panels, changes.items()):
    print(f"{name}: {change.n_edges} pairs changed, overall p = {change.p_value:.2g}")
    pairs = change.to_pandas()
    panel.axline((0, 0), slope=1, color="lightgrey", zorder=0)
    panel.scatter(pairs["first"], pairs["second"], s=4)
    panel.set(title=f"{name.capitalize()}\n{change.n_edges:,} pairs changed")
    panel.set(xlim=(-0.4, 0.4), ylim=(-0.4, 0.4), xlabel="partial correlation before")
panels[0].set(ylabel="partial correlation in the second table")
figure.savefig("fine-tune.png", dpi=110)
