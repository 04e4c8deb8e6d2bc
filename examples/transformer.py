"""Fine-tune a Hugging Face transformer toward a sparser graph, and watch it. Padding is masked.

python examples/transformer.py [a model's folder, or its name on the Hub]
"""

import sys
from pydoc_data.topics import topics

import lightning
import torch
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoTokenizer

import concord_torch as ct
from concord_torch.lightning import GraphLogger

NAME = sys.argv[1] if len(sys.argv) > 1 else "sentence-transformers/all-MiniLM-L6-v2"
LAM = 0.15


class Sparsified(lightning.LightningModule):
    """Only the last block learns. It is asked to keep its output near what it was."""

    def __init__(self):
        super().__init__()
        self.model = AutoModel.from_pretrained(NAME).requires_grad_(False)
        self.original = AutoModel.from_pretrained(NAME).requires_grad_(False)
        self.model.encoder.layer[-1].requires_grad_(True).train()
        self.regularizer = ct.nn.ConcordRegularizer(LAM, steps=8)

    def training_step(self, batch):
        mask = batch["attention_mask"]
        hidden, before = (one(**batch).last_hidden_state for one in (self.model, self.original))
        drift = (hidden - before)[mask == 1].square().mean()
        return drift + 10 * self.regularizer(hidden, mask)

    def on_train_epoch_end(self):
        print(f"epoch {self.current_epoch}: {watcher.graphs['model'].n_edges} edges")

    def configure_optimizers(self):
        return torch.optim.Adam(self.model.encoder.layer[-1].parameters(), lr=1e-3)


def tokenise(texts):
    return dict(tokenizer(texts, padding=True, truncation=True, max_length=32, return_tensors="pt"))


lightning.seed_everything(0, verbose=False)
tokenizer = AutoTokenizer.from_pretrained(NAME)
sentences = [s for s in " ".join("".join(topics.values()).split()).split(". ") if 30 < len(s) < 150]
loader = DataLoader(sentences[:192], batch_size=32, shuffle=True, collate_fn=tokenise)
watcher = GraphLogger("model", 1.2 * LAM, mask=lambda batch: batch["attention_mask"])
trainer = lightning.Trainer(
    max_epochs=3,
    callbacks=[watcher],
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
trainer.fit(Sparsified(), loader)
