"""A small model and trainer for the callback's tests."""

import lightning
import torch
from lightning.pytorch.loggers import Logger
from reference import correlated
from torch import nn
from torch.utils.data import DataLoader

TRAIN, VALIDATION = correlated(65, 6).float(), correlated(30, 6, seed=1).float()


class Model(lightning.LightningModule):
    def __init__(self, lr=0.05):
        super().__init__()
        torch.manual_seed(0)
        self.encoder, self.head, self.lr = nn.Linear(6, 8), nn.Linear(8, 1), lr

    def training_step(self, batch, index):
        z = self.encoder(batch)
        loss = self.head(nn.functional.dropout(z, 0.1)).square().mean()
        return {"loss": loss, "z": z.detach()}

    def validation_step(self, batch, index):
        return {"z": self.encoder(batch)}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=self.lr)


class Recorder(Logger):
    name, version = "recorder", 0

    def __init__(self):
        super().__init__()
        self.rows = []

    def log_hyperparams(self, params):
        pass

    def log_metrics(self, metrics, step=None):
        self.rows.append({**metrics, "step": step})


def run(callbacks, model=None, train=TRAIN, validation=VALIDATION, resume=None, **options):
    quiet = dict.fromkeys(
        ["enable_progress_bar", "enable_model_summary", "enable_checkpointing"], False
    )
    defaults = {"max_epochs": 2, "logger": Recorder(), "accelerator": "cpu", **quiet}
    trainer = lightning.Trainer(callbacks=callbacks, **{**defaults, **options})
    loaders = [DataLoader(data, batch_size=16) for data in (train, validation)]
    trainer.fit(Model() if model is None else model, *loaders, ckpt_path=resume)
    return trainer
