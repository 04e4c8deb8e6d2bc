"""Fine-tune a Hugging Face transformer toward a sparser graph, and log that graph.

    python examples/transformer.py [a model's name on the Hub, or its folder]

By default it downloads sentence-transformers/all-MiniLM-L6-v2. Padding tokens are masked.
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
    """Trains the last block only, with a loss that keeps the output near the original's."""

    def __init__(self):
        super().__init__()
        self.model = AutoModel.from_pretrained(NAME).requires_grad_(False)
        self.original = AutoModel.from_pretrained(NAME).requires_grad_(False)
        self.model.encoder.layer[-1].requires_grad_(True).train()
        self.regularizer = ct.nn.ConcordRegularizer(LAM, steps=8)

    def training_step(self, batch):
        mask = batch["attention_mask"]
        hidden, original = (
            model(**batch).last_hidden_state for model in (self.model, self.original)
        )
        drift = (hidden - original)[mask == 1].square().mean()
        return drift + 10 * self.regularizer(hidden, mask)

    def on_train_epoch_end(self):
        print(f"epoch {self.current_epoch}: {graph_logger.graphs['model'].n_edges} edges")

    def configure_optimizers(self):
        return torch.optim.Adam(self.model.encoder.layer[-1].parameters(), lr=1e-3)


def tokenize(texts):
    return dict(tokenizer(texts, padding=True, truncation=True, max_length=32, return_tensors="pt"))


lightning.seed_everything(0, verbose=False)
tokenizer = AutoTokenizer.from_pretrained(NAME)
sentences = [s for s in " ".join("".join(topics.values()).split()).split(". ") if 30 < len(s) < 150]
loader = DataLoader(sentences[:192], batch_size=32, shuffle=True, collate_fn=tokenize)
graph_logger = GraphLogger("model", 1.2 * LAM, mask=lambda batch: batch["attention_mask"])
trainer = lightning.Trainer(
    max_epochs=3,
    callbacks=[graph_logger],
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
trainer.fit(Sparsified(), loader)
