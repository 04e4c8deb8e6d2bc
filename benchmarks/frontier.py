"""Test accuracy against edges on Fashion-MNIST, as each penalty's weight is swept.

The edges are counted on the test set. Debian's dataset-fashion-mnist has the files.
"""

import gzip
import os
import time
import warnings
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from harness import arguments, table
from torch import nn

import concord_torch as ct

os.environ["LIGHTLY_DID_VERSION_CHECK"] = "True"  # stops its online check for updates
from lightly.loss import BarlowTwinsLoss, vicreg_loss  # noqa: E402

LAM, FEATURES, BATCH, STEPS = 0.15, 128, 256, 1000
DISTANCE = (torch.arange(FEATURES)[:, None] - torch.arange(FEATURES)).abs()
ALLOWED = {"none": None, "a chain": DISTANCE == 1}


def gain(allowed, **options):
    regularizer = ct.nn.ConcordRegularizer(LAM, allowed, **options)
    return lambda z, other_view: regularizer(z)


def squared_correlations(allowed):
    is_penalised = DISTANCE > 0 if allowed is None else (DISTANCE > 0) & ~allowed
    return lambda z, other_view: (torch.corrcoef(z.T).square() * is_penalised).sum() / FEATURES


def vicreg(allowed):
    return lambda z, other_view: vicreg_loss.covariance_loss(z) + 25 * vicreg_loss.variance_loss(z)


def barlow_twins(allowed):
    """Uses a second view, since on one view this loss equals the squared correlations."""
    loss = BarlowTwinsLoss()
    return lambda z, other_view: loss(z, other_view())


# Each penalty's factory, its weights, and whether it takes a mask of allowed edges.
PENALTIES = {
    "none": (None, [0], False),
    "exact gain": (gain, [0.3, 1, 3, 10, 30], True),
    "steps=8": (lambda allowed: gain(allowed, steps=8), [0.3, 1, 3, 10, 30], True),
    "squared correlations": (squared_correlations, [0.03, 0.1, 0.3, 1, 3], True),
    "VICReg": (vicreg, [0.01, 0.1, 0.3, 1, 3], False),
    "Barlow Twins": (barlow_twins, [0.01, 0.03, 0.1, 0.3, 1], False),
}


@cache
def split(folder, name):
    def read(kind, header):
        content = gzip.decompress(Path(folder, f"{name}-{kind}-ubyte.gz").read_bytes())
        return torch.from_numpy(np.frombuffer(content, np.uint8, offset=header).copy())

    return read("images-idx3", 16).view(-1, 784) / 255 - 0.5, read("labels-idx1", 8).long()


def train(penalty, weight, seed, images, labels):
    torch.manual_seed(seed)
    encoder = nn.Sequential(nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, FEATURES))
    model = nn.Sequential(encoder, nn.Linear(FEATURES, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=2e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for batch in torch.randint(len(labels), (STEPS, BATCH)):
        z = encoder(x := images[batch])
        loss = nn.functional.cross_entropy(model[1](z), labels[batch])
        if penalty is not None:
            loss = loss + weight * penalty(z, lambda x=x: encoder(x + 0.1 * torch.randn_like(x)))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return model


def runs(folder, seeds):
    images, labels = split(folder, "t10k")
    for seed in range(seeds):
        for name, (make, weights, takes_mask) in PENALTIES.items():
            for task, weight in ((task, weight) for task in ALLOWED for weight in weights):
                if task != "none" and not takes_mask:
                    continue
                start, penalty = time.process_time(), make and make(ALLOWED[task])
                model = train(penalty, weight, seed, *split(folder, "train"))
                step = (time.process_time() - start) / STEPS * 1e3
                with torch.no_grad():
                    z = model[0](images)
                    accuracy = float((model[1](z).argmax(dim=1) == labels).float().mean())
                distances = DISTANCE[tuple(ct.fit(z.double(), LAM).edge_index)]
                links, others = int((distances == 1).sum()) // 2, int((distances > 1).sum()) // 2
                for counted in [task] if takes_mask else ALLOWED:
                    unwanted = others + links * (counted == "none")
                    yield counted, name, weight, accuracy, unwanted, links, step


def draw(results, file):
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, (task, of_task) in zip(axes, results.groupby("allowed", sort=False)):
        for name, of_penalty in of_task.groupby("penalty", sort=False):
            by_weight = of_penalty.groupby("weight")
            x, y = by_weight.edges.mean(), by_weight.accuracy.mean()
            ax.errorbar(x, y, by_weight.accuracy.sem(), marker="o", ms=4, lw=1.2, label=name)
        ax.set(xlabel="unwanted edges on the test set", title=f"allowed: {task}")
        ax.set_xscale("symlog", linthresh=1)
        ax.set_xlim(left=-0.1)
    axes[0].set_ylabel("test accuracy")
    axes[0].legend(frameon=False)
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    args = arguments(
        __doc__,
        data=False,
        folder="/usr/share/datasets/fashion-mnist",
        seeds=3,
        out="frontier",
    )
    warnings.simplefilter("ignore", ct.ConcordWarning)
    columns, rows = ["allowed", "penalty", "weight", "accuracy", "edges", "links", "step"], []
    for row in runs(args.folder, args.seeds):
        rows.append(row)
        (results := pd.DataFrame(rows, columns=columns)).to_csv(f"{args.out}.csv", index=False)
    draw(results, f"{args.out}.png")
    means = results.groupby(columns[:3], sort=False).mean()
    table(
        [*columns[:3], "accuracy", "unwanted edges", "links of the chain", "processor ms a step"],
        ([*key, *map(format, row, (".4f", ".0f", ".0f", ".1f"))] for key, row in means.iterrows()),
    )
