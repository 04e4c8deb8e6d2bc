"""Log a layer's graph while a regulariser splits it into four blocks.

To see the log, run: tensorboard --logdir lightning_logs
"""

import lightning
import torch
from digits import TRAIN, classifier
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import DataLoader, TensorDataset

import concord_torch as ct
from concord_torch.lightning import GraphLogger


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder, self.head = classifier()
        blocks = torch.block_diag(*[torch.ones(8, 8)] * 4).bool()
        self.regularizer = ct.nn.ConcordRegularizer(lam=0.15, allowed=blocks)

    def training_step(self, batch, index):
        images, labels = batch
        z = self.encoder(images)
        return torch.nn.functional.cross_entropy(self.head(z), labels) + 3 * self.regularizer(z)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=3e-3)


lightning.seed_everything(0)
graph_logger = GraphLogger(layer="encoder", lam=0.15, every_n_epochs=5)
trainer = lightning.Trainer(
    max_epochs=60,
    callbacks=[graph_logger],
    logger=TensorBoardLogger("."),
    devices=1,
    log_every_n_steps=5,
    enable_progress_bar=False,
)
trainer.fit(Classifier(), DataLoader(TensorDataset(*TRAIN), 256, shuffle=True, drop_last=True))
print(graph_logger.graphs["encoder"])
