"""The regulariser's effect on a representation, and the cost of it and of the callback."""

import logging
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import lightning
import torch
from harness import arguments, table, timed, verdict
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn
from torch.utils.data import DataLoader

import concord_torch as ct
from concord_torch.lightning import GraphLogger

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import digits  # noqa: E402

LAM = 0.15
BLOCKS = torch.block_diag(*[torch.ones(8, 8)] * 4).bool()


def vicreg(z):
    """Return VICReg's covariance and variance terms, weighted 1 to 25 as in its paper."""
    covariance = torch.cov(z.T)
    off_diagonal = (covariance.square().sum() - covariance.diag().square().sum()) / z.shape[1]
    return off_diagonal + 25 * (1 - (covariance.diag() + 1e-4).sqrt()).relu().mean()


PENALTIES = [
    ("none", lambda: None, [0]),
    ("VICReg-style", lambda: vicreg, [0.04, 1]),
    ("gain", partial(ct.nn.ConcordRegularizer, LAM), [1, 10]),
    ("gain, tol=0.01", partial(ct.nn.ConcordRegularizer, LAM, tol=0.01), [1, 10]),
    ("gain, steps=8", partial(ct.nn.ConcordRegularizer, LAM, steps=8), [1, 10]),
    ("l1", partial(ct.nn.ConcordRegularizer, LAM, mode="l1"), [0.03, 0.3]),
    ("gain, four blocks", partial(ct.nn.ConcordRegularizer, LAM, BLOCKS), [3]),
    ("steps=8, four blocks", partial(ct.nn.ConcordRegularizer, LAM, BLOCKS, steps=8), [3]),
    ("l1, four blocks", partial(ct.nn.ConcordRegularizer, LAM, BLOCKS, mode="l1"), [0.1]),
]


def quality():
    for name, make, weights in PENALTIES:
        for weight in weights:
            results = []
            for seed in range(5):
                model = digits.train(make(), weight, seed)
                z, held_out = (
                    model.encoder(split.images).detach() for split in (digits.TRAIN, digits.TEST)
                )
                graph = ct.fit(z, LAM)
                inside = BLOCKS[tuple(graph.edge_index)].float().mean()
                edges = graph.n_edges, ct.fit(held_out, LAM).n_edges
                results.append([digits.accuracy(model), *edges, digits.effective_rank(z), inside])
            accuracy, edges, test_edges, rank, inside = torch.tensor(results).mean(0)
            share = f"{inside:.0%}" if "blocks" in name else ""
            yield (
                name,
                weight or "",
                f"{accuracy:.3f}",
                f"{edges:.0f}",
                f"{test_edges:.0f}",
                f"{rank:.1f}",
                share,
            )


class Wide(lightning.LightningModule):
    """A 784-1024-1024-128 network on the digits, enlarged to 28 × 28."""

    def __init__(self, regularizer=None):
        super().__init__()
        torch.manual_seed(0)
        layers = (
            nn.Linear(784, 1024),
            nn.ReLU(),
            nn.Linear(1024, 1024),
            nn.ReLU(),
            nn.Linear(1024, 128),
        )
        self.encoder, self.head, self.regularizer = (
            nn.Sequential(*layers),
            nn.Linear(128, 10),
            regularizer,
        )

    def training_step(self, batch, index=0):
        z = self.encoder(batch[0])
        loss = nn.functional.cross_entropy(self.head(z), batch[1])
        return loss if self.regularizer is None else loss + self.regularizer(z)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def enlarged_batches(count):
    images = nn.functional.interpolate(
        digits.TRAIN.images.view(-1, 1, 8, 8), 28, mode="bilinear"
    ).flatten(1)
    generator = torch.Generator().manual_seed(0)
    picks = [torch.randperm(len(images), generator=generator)[:256] for _ in range(count)]
    return [(images[pick], digits.TRAIN.labels[pick]) for pick in picks]


def weighted(regularizer, weight):
    return lambda z: weight * regularizer(z)


def stepper(regularizer, batches):
    model, batches = Wide(regularizer), iter(batches)
    optimizer = model.configure_optimizers()

    def ten_steps():
        for _ in range(10):
            optimizer.zero_grad()
            model.training_step(next(batches)).backward()
            optimizer.step()

    return ten_steps


def epoch(make_callbacks, batches):
    with tempfile.TemporaryDirectory() as folder:
        quiet = {
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "enable_checkpointing": False,
        }
        trainer = lightning.Trainer(
            max_epochs=1, logger=TensorBoardLogger(folder), callbacks=make_callbacks(), **quiet
        )
        trainer.fit(Wide(), DataLoader(batches, batch_size=None))


def cost():
    batches = enlarged_batches(300)
    makers = {name: make for name, make, _ in PENALTIES}
    settings = [("gain", 1), ("gain", 10), ("gain, tol=0.01", 1), ("gain, steps=8", 10)]
    settings += [("l1", 0.03), ("VICReg-style", 1)]
    regularizers = [None, *(weighted(makers[name](), weight) for name, weight in settings)]
    plain, *others = (
        s / 10
        for s, _ in timed(*(stepper(penalty, batches) for penalty in regularizers), repeats=30)
    )
    for (name, weight), seconds in zip(settings, others):
        extra = seconds / plain - 1
        yield (
            f"{name}, weight {weight}, on a step of {plain * 1e3:.0f} ms",
            f"{extra:+.0%}",
            f"25%, {verdict(extra <= 0.25)}",
        )
    choices = list, lambda: [GraphLogger("encoder", LAM)]
    (plain, _), (logged, _) = timed(
        *(partial(epoch, make, batches[:100]) for make in choices), repeats=11
    )
    extra = logged / plain - 1
    yield (
        f"GraphLogger, on an epoch of 100 steps and {plain:.1f} s",
        f"{extra:+.1%}",
        f"5%, {verdict(extra <= 0.05)}",
    )


def widths():
    """Time forward and backward on an untrained layer's outputs, with a new batch each call."""
    torch.manual_seed(0)
    for width in (128, 512, 2048):
        inputs, layer = torch.randn(9, 256, 1024), nn.Linear(1024, width)
        batches = layer(inputs).relu().detach()
        exact = ct.nn.ConcordRegularizer(LAM)

        def caller(penalty, batches=batches):
            remaining = iter(batches)
            return lambda: penalty(next(remaining).requires_grad_()).backward()

        penalties = vicreg, exact, ct.nn.ConcordRegularizer(LAM, steps=8)
        base, *others = (seconds for seconds, _ in timed(*map(caller, penalties), repeats=9))
        ratios = (f"{seconds / base:.1f}×" for seconds in others)
        yield width, exact.graph.n_edges, f"{base * 1e3:.1f}", *ratios


if __name__ == "__main__":
    only = arguments(__doc__, data=False, only="quality,cost,widths").only
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")
    if "quality" in only:
        header = [
            "penalty",
            "weight",
            "test accuracy",
            "edges",
            "edges, test set",
            "effective rank",
            "in blocks",
        ]
        table(header, list(quality()))
    if "cost" in only:
        table(["cost of", "extra time", "target"], list(cost()))
    if "widths" in only:
        table(["features", "edges", "VICReg, ms", "exact gain", "steps=8"], widths())
