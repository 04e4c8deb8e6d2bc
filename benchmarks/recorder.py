"""What the recorder adds to a forward pass of distilgpt2, in CPU time."""

import contextlib
import statistics
import time

import torch
from harness import arguments, table, verdict
from transformers import AutoModel

import concord_torch as ct

CASES = {
    "one MLP, 3,072 features": ["h.2.mlp.act"],
    "all six blocks, 4,608 features": [f"h.{k}" for k in range(6)],
}
TARGET = 0.05


def main():
    options = arguments(__doc__, data=False, batches=20, texts=8, tokens=64)
    model = AutoModel.from_pretrained("distilbert/distilgpt2").eval()
    generator = torch.Generator().manual_seed(0)
    shape = options.texts, options.tokens
    # The limit is met early, so the cost of evicting rows is included.
    max_rows = options.batches * options.texts * options.tokens // 4
    recorders = {
        name: ct.nn.Recorder(model, layers, skip_first=1, max_rows=max_rows)
        for name, layers in CASES.items()
    }
    contexts = {"plain": contextlib.nullcontext(), **recorders}
    seconds = {name: [] for name in contexts}
    for step in range(options.batches):
        lengths = torch.randint(shape[1] // 2, shape[1] + 1, (shape[0], 1), generator=generator)
        ids = torch.randint(model.config.vocab_size, shape, generator=generator)
        mask = (torch.arange(shape[1]) < lengths).long()
        names = list(contexts)
        for name in names[step % 3 :] + names[: step % 3]:  # they take turns to go first
            with contexts[name], torch.no_grad():
                start = time.process_time()
                model(input_ids=ids, attention_mask=mask)
                seconds[name].append(time.process_time() - start)
    rows = []
    for name in CASES:
        added = statistics.median(a / b - 1 for a, b in zip(seconds[name], seconds["plain"]))
        times = (f"{1000 * statistics.median(seconds[own]):.0f}" for own in ("plain", name))
        rows.append([name, *times, f"{added:+.1%}", verdict(added < TARGET)])
    table(["Layers", "Plain, ms", "Recorded, ms", "Added", "Under 5%"], rows)


if __name__ == "__main__":
    main()
