"""Time the default calls on real layers, beside one `X.T @ X` and beside an earlier release.

    python benchmarks/layers.py --release ../site

See release.py for that folder. Each version runs in a process of its own, and they take turns.
"""

import multiprocessing
import re
import runpy
import statistics
import sys
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
from harness import arguments, table, verdict

import concord_torch as ct

ROOT = Path(__file__).parents[1]
TOKENS = 23_000
MINILM, GPT2 = "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"
LAYERS = {
    "MiniLM's last layer": (MINILM, "encoder.layer.5.output.LayerNorm"),
    "MiniLM's last MLP": (MINILM, "encoder.layer.5.intermediate"),
    "distilgpt2's last layer": (GPT2, "ln_f"),
}


class Case(NamedTuple):
    call: str
    data: str
    target: float | None = None  # in products; for `fit(X)` each comes with an inverse


CALLS = {
    "fit(X)": lambda X, texts: ct.fit(X),
    "fit(X, 0.1)": lambda X, texts: ct.fit(X, 0.1),
    "infer(X)": lambda X, texts: ct.infer(X),
    "infer(X, clusters=texts)": lambda X, texts: ct.infer(X, clusters=texts),
}
CASES = [
    Case("fit(X)", "MiniLM's last layer", 60),
    Case("fit(X)", "distilgpt2's last layer"),
    Case("fit(X)", "LayerNorm of a dense table"),
    Case("infer(X)", "MiniLM's last MLP", 12),
    Case("infer(X, clusters=texts)", "MiniLM's last MLP", 20),
    Case("infer(X)", "distilgpt2's last layer"),
    Case("infer(X, clusters=texts)", "distilgpt2's last layer"),
    Case("fit(X, 0.1)", "AR(2), float64", 0.75),
]


def make(name):
    """The rows, and the text that each comes from."""
    if name.startswith("AR(2)"):
        return ct.datasets.ar2(2000, 5000).X, None
    if name not in LAYERS:
        noise = torch.randn(30_150, 150, generator=torch.Generator().manual_seed(0))
        return torch.nn.functional.layer_norm(noise[150:] @ noise[:150], (150,)), None
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    (model_name, layer), texts = LAYERS[name], runpy.run_path(str(ROOT / "examples" / "texts.py"))
    model = transformers.AutoModel.from_pretrained(model_name).eval()
    tokenizer = transformers.AutoTokenizer.from_pretrained(model_name)
    with ct.nn.Recorder(model, layer, max_rows=TOKENS, skip_first=1) as recorder, torch.no_grad():
        for batch in texts["batches"](tokenizer, texts["paragraphs"]()[:720]):
            model(**batch)
    rows = recorder.table()
    return rows.values, torch.as_tensor(rows.annotations["sequence"])


@cache
def saved(folder, name):
    file = Path(folder, f"{name}.pt")
    torch.save(make(name), file)
    return file


def call_once(call, file, threads):
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", ct.ConcordWarning)
    CALLS[call](torch.randn(200, 5), torch.arange(200) // 5)  # so that no import is timed
    X, texts = torch.load(file)
    start = time.perf_counter()
    edges = CALLS[call](X, texts).n_edges
    return time.perf_counter() - start, edges


def product_seconds(X, with_inverse):
    start = time.perf_counter()
    product = X.T @ X
    if with_inverse:
        torch.linalg.inv_ex(product)
    return time.perf_counter() - start


def worker(site):
    with mock.patch("sys.path", [str(site), *sys.path]):
        return multiprocessing.get_context("spawn").Pool(1)


def row(case, file, args):
    X, task = torch.load(file)[0], (case.call, file, args.threads)
    products, runs, earlier = [], [], []
    # It stays None while the release is timed. c45dfaa has no clusters.
    release_cell = None if args.release and "clusters" not in case.call else ""
    with worker(ROOT) as new, worker(Path(args.release or ROOT).resolve()) as old:
        for _ in range(args.repeats):
            runs.append(new.apply(call_once, task))
            products += [product_seconds(X, case.call == "fit(X)") for _ in range(3)]
            if release_cell is None:
                try:
                    earlier.append(old.apply_async(call_once, task).get(args.limit)[0])
                except multiprocessing.TimeoutError:
                    release_cell = f"over {args.limit:.0f}"
                    old.terminate()
    seconds, product = statistics.median(run[0] for run in runs), statistics.median(products)
    ratio = seconds / product
    return (
        f"`{case.call}`",
        "{}, {:,} × {:,}".format(case.data, *X.shape),
        f"{runs[0][1]:,}",
        f"{seconds:.3g}",
        f"{ratio:.3g}" + (f", {verdict(ratio <= case.target)}" if case.target else ""),
        f"{statistics.median(earlier):.3g}" if release_cell is None else release_cell,
    )


if __name__ == "__main__":
    args = arguments(__doc__, data=False, release="", only="", repeats=3, limit=60.0)
    with tempfile.TemporaryDirectory() as folder:
        cases = [case for case in CASES if re.search(args.only, f"{case.call} {case.data}")]
        rows = (row(case, saved(folder, case.data), args) for case in cases)
        table(["call", "data", "edges", "seconds", "products", "release, seconds"], rows)
