"""Whether the edges that `infer` finds in real activations repeat on disjoint inputs."""

import runpy
import time
from pathlib import Path

import matplotlib.cbook
import numpy as np
import torch
import transformers
from harness import arguments, table, verdict
from PIL import Image
from sklearn.datasets import load_sample_images

import concord_torch as ct

MIN_SIZE, FDR, TARGET = 0.05, 0.05, 0.95
TILE = 32
FEATURES_ACROSS = 128  # from each of two unrelated tables
MINILM, GPT2 = "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"
RESNET = "microsoft/resnet-50"
CASES = {
    "ResNet-50 channels": (RESNET, "encoder.stages.0"),
    "MiniLM LayerNorm": (MINILM, "encoder.layer.2.output.LayerNorm"),
    "distilgpt2 LayerNorm": (GPT2, "h.2.ln_2"),
    "MiniLM MLP": (MINILM, "encoder.layer.2.intermediate"),
    "distilgpt2 MLP": (GPT2, "h.2.mlp.act"),
}
TEXTS = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "texts.py"))


def tiles():
    """Squares of three photographs that do not overlap, in a seeded random order."""
    with matplotlib.cbook.get_sample_data("grace_hopper.jpg") as file:
        photographs = [*load_sample_images().images, np.array(Image.open(file))]
    grids = [torch.tensor(one).unfold(0, TILE, TILE).unfold(1, TILE, TILE) for one in photographs]
    squares = torch.cat([grid.flatten(0, 1) for grid in grids]) / 255
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    order = torch.randperm(len(squares), generator=torch.Generator().manual_seed(0))
    return (squares[order] - mean) / deviation


def two_tables(name, layer, n_texts):
    if name == RESNET:
        model, options = transformers.AutoModel.from_pretrained(name), {"feature_dim": 1}
        halves = [[{"pixel_values": part} for part in half.split(64)] for half in tiles().chunk(2)]
    else:
        model = transformers.AutoModel.from_pretrained(name, num_hidden_layers=3)
        tokenizer, options = transformers.AutoTokenizer.from_pretrained(name), {"skip_first": 1}
        texts = TEXTS["paragraphs"]()[: 2 * n_texts]
        halves = [TEXTS["batches"](tokenizer, texts[start::2]) for start in (0, 1)]
    for half in halves:
        with ct.nn.Recorder(model.eval(), layer, **options) as recorder, torch.no_grad():
            for batch in half:
                model(**batch)
        yield recorder.table()


def share_repeated(found, other):
    """The share of the edges whose estimate in `other` is beyond MIN_SIZE, with the same sign."""
    is_upper = found.edge_index[0] < found.edge_index[1]
    # These are the estimates of `other.test`, for all pairs at once and without its jackknife.
    tests = other._tester.test(*found.edge_index[:, is_upper], is_bound=True)  # noqa: SLF001
    return float((found.edge_weight[is_upper].sign() * tests.estimate > MIN_SIZE).double().mean())


def edges_across(first, second, min_size):
    """With features of unrelated texts side by side, count the edges across, and all edges."""
    n = min(first.shape[0], second.shape[0])
    rows = torch.cat([one.values[:n, :FEATURES_ACROSS] for one in (first, second)], dim=1)
    clusters = first.annotations["sequence"][:n]
    found = ct.infer(rows, FDR, clusters=clusters, min_size=min_size)
    is_left = found.edge_index < FEATURES_ACROSS
    return int((is_left[0] & ~is_left[1]).sum()), found.n_edges


def measure(case, n_texts):
    first, second = two_tables(*CASES[case], n_texts)
    start = time.process_time()
    found = ct.infer(first, FDR, min_size=MIN_SIZE)
    seconds = time.process_time() - start
    share = share_repeated(found, ct.infer(second, FDR, min_size=MIN_SIZE))
    row = [case, "{:,} × {:,}".format(*first.shape), f"{seconds:.0f}", f"{found.n_edges:,}"]
    row.append(f"{share:.1%}, {verdict(share >= TARGET)}")
    if CASES[case][0] == RESNET:
        return [*row, "", ""]
    for min_size in MIN_SIZE, 0:
        across, total = edges_across(first, second, min_size)
        row.append(f"{across} of {total:,}, {verdict(across <= FDR * total)}")
    return row


def main():
    options = arguments(__doc__, data=False, texts=300, only="")
    transformers.logging.set_verbosity_error()
    header = ["Layer", "Rows × features", "CPU seconds", "Edges", "Repeated"]
    rows = (measure(case, options.texts) for case in CASES if options.only in case)
    table([*header, "Across", "Across, `min_size=0`"], rows)


if __name__ == "__main__":
    main()
