"""A short tour of each extra. CI also runs it on their oldest releases, away from the clone."""

import anndata
import lightning
import matplotlib
import networkx
import numpy as np
import pandas as pd
import pyarrow.feather
import pytest
import scipy.sparse
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from sklearn.model_selection import GridSearchCV
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import concord_torch as ct
from concord_torch._command.main import main

pytestmark = pytest.mark.slow

X = ct.datasets.ar2(300, 6).X
NAMES = list("abcdef")
FRAME = pd.DataFrame(X.numpy(), [f"row{k}" for k in range(len(X))], NAMES)
LABELLED = FRAME.assign(group=["x", "y"] * 150)


@pytest.fixture(scope="module")
def graph():
    return ct.fit(FRAME, 0.1)


def assert_is_the_labelled_table(table):
    assert table.names == NAMES and table.row_names == list(FRAME.index)
    assert table.annotations == {"group": list(LABELLED["group"])}
    np.testing.assert_allclose(table.values, X)


def test_anndata_extra(graph, tmp_path):
    cells = anndata.AnnData(
        scipy.sparse.csr_matrix(X.numpy()), LABELLED[["group"]], pd.DataFrame(index=NAMES)
    )
    cells.write_h5ad(tmp_path / "cells.h5ad")
    assert_is_the_labelled_table(ct.read_table(tmp_path / "cells.h5ad"))
    assert ct.fit(cells, 0.1).hubs() == graph.hubs()


def test_excel_extra(tmp_path):
    LABELLED.to_excel(tmp_path / "table.xlsx")
    assert_is_the_labelled_table(ct.read_table(tmp_path / "table.xlsx"))
    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "table.xlsx").read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        ct.read_table(tmp_path / "cut.xlsx")


def test_frames_extra(graph):
    table = pyarrow.table(FRAME.to_dict("list"))
    for source in table, table.to_batches()[0]:
        assert ct.fit(source, 0.1).hubs() == graph.hubs()
    with pytest.raises(TypeError, match="group"):
        ct.fit(pyarrow.table(LABELLED.to_dict("list")), 0.1)


def test_lightning_extra(tmp_path):
    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.encoder = torch.nn.Linear(6, 6)
            self.regularizer = ct.nn.ConcordRegularizer(0.1)

        def training_step(self, batch, index):
            return self.regularizer(self.encoder(batch))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.01)

    def train(epochs, checkpoint=None):
        callback, logger = ct.lightning.GraphLogger("encoder", 0.1), TensorBoardLogger(tmp_path)
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator="cpu", callbacks=[callback], logger=logger
        )
        trainer.fit(Model(), torch.utils.data.DataLoader(X.float(), 100), ckpt_path=checkpoint)
        return trainer, callback

    torch.manual_seed(0)
    first, _ = train(1)
    resumed, callback = train(2, first.checkpoint_callback.best_model_path)
    events = EventAccumulator(resumed.logger.log_dir).Reload()
    assert events.Scalars("graph/encoder/edges")[-1].value == callback.graphs["encoder"].n_edges > 0
    assert events.Scalars("graph/encoder/overlap") and events.Tags()["images"]


def test_modules_extra():
    """Without the library, NetworkX would stand in for it."""
    import graspologic_native  # noqa: F401

    halves = torch.cat([X[:, :3], X.flip(0)[:, 3:]], dim=1)
    assert ct.fit(halves, 0.15).modules().tolist() in ([0, 0, 0, 1, 1, 1], [1, 1, 1, 0, 0, 0])


def test_networkx_extra(graph, tmp_path):
    assert dict(graph.to_networkx().degree) == dict(graph.hubs(None))
    FRAME.to_csv(table := tmp_path / "table.csv")
    assert main(["fit", str(table), "--lam", "0.1", "-o", str(tmp_path / "graph.graphml")]) == 0
    assert networkx.read_graphml(tmp_path / "graph.graphml").number_of_edges() == graph.n_edges


def test_pandas_extra(graph):
    edges = graph.to_pandas()
    assert list(edges.itertuples(index=False, name=None)) == graph.strongest_edges(None) != []
    assert ct.fit(FRAME.astype("Float64"), 0.1).hubs() == graph.hubs()
    result = ct.infer(LABELLED, covariates=["group"])
    assert len(result.to_pandas()) == result.n_edges > 0
    change = ct.compare(
        FRAME, FRAME.assign(a=FRAME.a.to_numpy()[::-1]), clusters=np.arange(300) // 5
    )
    assert set(change.to_pandas().source) >= {"a"}


def test_parquet_extra(tmp_path):
    LABELLED.to_parquet(tmp_path / "table.parquet")
    pyarrow.feather.write_feather(LABELLED, tmp_path / "table.feather")
    for name in "table.parquet", "table.feather":
        assert_is_the_labelled_table(ct.read_table(tmp_path / name))


def test_plot_extra(graph, tmp_path):
    matplotlib.use("agg")
    groups = list("xxxyyy")
    for ax in (
        ct.plot.network(graph, groups),
        ct.plot.matrix(graph, groups),
        ct.plot.intervals(ct.infer(FRAME)),
        ct.plot.path(ct.path(FRAME, n_lams=4)),
        ct.plot.convergence(graph),
    ):
        ax.figure.savefig(tmp_path / "figure.png", dpi=40)
        assert ax.has_data()
    ct.plot.interactive(graph, tmp_path / "graph.html")
    assert "plotly.js v" in (tmp_path / "graph.html").read_text(encoding="utf-8")


def test_sklearn_extra():
    search = GridSearchCV(ct.sklearn.Concord(), {"lam": [0.05, 0.9]}, cv=2, error_score="raise")
    best = search.fit(FRAME).best_estimator_
    assert best.lam_ == 0.05 and list(best.feature_names_in_) == NAMES
    np.testing.assert_allclose(best.precision_ @ best.covariance_, np.eye(6), atol=1e-6)


def test_spss_extra(tmp_path):
    import pyreadstat

    answers = FRAME.reset_index(drop=True)
    answers.loc[:9, "a"] = 99
    pyreadstat.write_sav(answers, str(tmp_path / "survey.sav"), missing_ranges={"a": [99]})
    table = ct.read_table(tmp_path / "survey.sav", impute=True)
    assert table.names == NAMES and table.values.isnan().sum() == 10


def test_transformers_extra(tmp_path):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=50, n_embd=8, n_layer=1, n_head=1, n_positions=16)
    texts = [{"input_ids": ids, "labels": ids} for ids in torch.randint(50, (16, 16))]
    settings = transformers.TrainingArguments(
        str(tmp_path), num_train_epochs=1, report_to="none", use_cpu=True, save_strategy="no"
    )
    callback = ct.transformers.GraphCallback("transformer.h.0", lam=0.2)
    model = transformers.GPT2LMHeadModel(config)
    transformers.Trainer(model, settings, train_dataset=texts, callbacks=[callback]).train()
    assert callback.graphs["transformer.h.0"].n_samples == 256
