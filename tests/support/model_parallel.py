"""Saves and resumes under ModelParallelStrategy, whose process group needs a process of its own."""

import sys
from pathlib import Path

import lightning_model
import torch
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.distributed.fsdp import fully_shard

import concord_torch as ct


class Model(lightning_model.Model):
    def configure_model(self):
        fully_shard(self.head, mesh=self.device_mesh["data_parallel"])
        self.sized = ct.nn.ConcordRegularizer(0.1, decay=0.9, steps=4, n_features=8)
        self.unsized = ct.nn.ConcordRegularizer(0.1, decay=0.9)

    def training_step(self, batch, index):
        z = self.encoder(batch)
        return self.head(z).square().mean() + self.sized(z) + self.unsized(z)


def run(resume=None):
    strategy = ModelParallelStrategy(1, 1, process_group_backend="gloo")
    logger = ct.lightning.GraphLogger("encoder", 0.2)
    return lightning_model.run([logger], Model(), resume=resume, strategy=strategy, devices=1)


if __name__ == "__main__":
    file = Path(sys.argv[1], "checkpoint")
    first = run()
    first.save_checkpoint(file)
    saved, loaded = (t.lightning_module.sized.running for t in (first, run(file)))
    assert saved.n_samples > 30 and torch.equal(saved.covariance, loaded.covariance)
