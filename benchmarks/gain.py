"""The cost and the accuracy of the regulariser's exact gain, beside those of an earlier release.

    git worktree add ../release COMMIT && pip install --no-deps --target ../site ../release
    python benchmarks/gain.py --release ../site

Each version runs in a process of its own, and they take turns. Without --release, this one runs
alone. The sentence embeddings are those of all-MiniLM-L6-v2, which is downloaded. --only takes
a pattern for the features' labels, or "step" for the cost in a training step.
"""

import re
import runpy
import statistics
import time
import warnings
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import torch
from harness import arguments, table, timed
from release import worker
from torch import nn

import concord_torch as ct

ROOT = Path(__file__).parents[1]
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
LAM, BATCHES = 0.15, 8
WEIGHTS, TURNS = (1, 10), 30  # of ten training steps each
# The name, the rows of a batch, and an untrained network. All but "noise" are fed the embeddings.
CASES = [
    ("MLP", 256, lambda: [nn.Linear(384, 1024), nn.ReLU(), nn.Linear(1024, 2048)]),
    ("ReLU", 256, lambda: [nn.Linear(384, 2048), nn.ReLU()]),
    ("linear", 256, lambda: [nn.Linear(384, 2048)]),
    ("GELU", 256, lambda: [nn.Linear(384, 512), nn.GELU()]),
    ("LayerNorm", 1024, lambda: [nn.Linear(384, 256), nn.LayerNorm(256)]),
    ("sparse ReLU", 256, lambda: [nn.Linear(384, 512), nn.LayerNorm(512), nn.Threshold(2.5, 0)]),
    ("noise", 256, lambda: [nn.Linear(1024, 128), nn.ReLU()]),
    ("noise", 256, lambda: [nn.Linear(1024, 512), nn.ReLU()]),
    ("noise", 256, lambda: [nn.Linear(1024, 2048), nn.ReLU()]),
]


@torch.no_grad()
def sentence_embeddings(file):
    """Embed 2,048 paragraphs of Python's help. A file, if named, keeps them for the next run."""
    if file and Path(file).exists():
        return torch.load(file)
    import transformers

    texts = runpy.run_path(str(ROOT / "examples" / "texts.py"))
    tokenizer = transformers.AutoTokenizer.from_pretrained(MINILM)
    model, parts = transformers.AutoModel.from_pretrained(MINILM), []
    for batch in texts["batches"](tokenizer, texts["paragraphs"]()[:2048]):
        mask = batch["attention_mask"][..., None]
        parts.append((model(**batch).last_hidden_state * mask).sum(1) / mask.sum(1))
    if file:
        torch.save(torch.cat(parts), file)
    return torch.cat(parts)


def covariance_penalty(z):
    """Return the sum of squared covariances between different features, divided by their number."""
    covariance = torch.cov(z.T)
    return (covariance.square().sum() - covariance.diag().square().sum()) / z.shape[1]


@cache
def regularizer(case):
    """Keep one module for each case, so that it has its warm starts as in training."""
    return ct.nn.ConcordRegularizer(LAM)


def forward_and_backward(penalty, z):
    z = z.clone().requires_grad_()
    start = time.perf_counter()
    value = penalty(z)
    value.backward()
    return time.perf_counter() - start, value.item(), z.grad.numpy()


def run_once(case, z, threads):
    """Time the plain penalty and then the gain, in a worker."""
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", ct.ConcordWarning)
    z = torch.from_numpy(z)
    plain = min(forward_and_backward(covariance_penalty, z)[0] for _ in range(2))
    return plain, *forward_and_backward(regularizer(case), z), ct.__file__


def errors(z, value, gradient):
    """Compare with a tight solve in float64, which an empty `allowed` sends to the general path."""
    nothing = torch.zeros(z.shape[1], z.shape[1], dtype=torch.bool)
    tight = ct.nn.ConcordRegularizer(LAM, nothing, tol=1e-8).eval()
    _, true_value, true_gradient = forward_and_backward(tight, z.double())
    pair = (torch.from_numpy(one).double().flatten() for one in (gradient, true_gradient))
    cosine = torch.cosine_similarity(*pair, dim=0, eps=0)
    return tight.graph.n_edges, f"{abs(value / true_value - 1):.0e}", f"{1 - cosine:.0e}"


def row(pools, threads, label, batches):
    runs = [[] for _ in pools]
    for z in batches:
        for results, pool in zip(runs, pools):
            results.append(pool.submit(run_once, label, z.numpy(), threads).result())
            time.sleep(0.02)  # let the worker's idle threads stop spinning
    assert len({results[0][-1] for results in runs}) == len(pools)
    plain = statistics.median(run[0] for results in runs for run in results[1:])
    ratios = (statistics.median(run[1] for run in results[1:]) / plain for results in runs)
    accuracy = errors(batches[-1], *runs[0][-1][2:4])
    return label, f"{plain * 1e3:.1f}", *(f"{ratio:.1f}×" for ratio in ratios), *accuracy


@cache
def steppers():
    """The training steps of training.py: with no penalty, and with the gain at each weight."""
    import training

    batches = training.enlarged_batches(10 * TURNS)
    penalties = (training.weighted(ct.nn.ConcordRegularizer(LAM), weight) for weight in WEIGHTS)
    return [training.stepper(penalty, batches) for penalty in (None, *penalties)]


def seconds_per_step(threads):
    torch.set_num_threads(threads)
    return [seconds / 10 for seconds, _ in timed(*steppers(), repeats=1)]


def step_rows(pools, threads):
    turns = [
        [pool.submit(seconds_per_step, threads).result() for pool in pools] for _ in range(TURNS)
    ]
    seconds = torch.tensor(turns).median(dim=0).values  # (versions, no penalty and the weights)
    for k, weight in enumerate(WEIGHTS, start=1):
        extra = (f"{own[k] / own[0] - 1:+.0%}" for own in seconds)
        yield weight, f"{seconds[0, 0] * 1e3:.0f}", *extra


def cases(only, file):
    embeddings = cache(lambda: sentence_embeddings(file))
    for name, rows, layers in CASES:
        torch.manual_seed(0)
        network = nn.Sequential(*layers()).requires_grad_(False)
        width = network(torch.zeros(1, network[0].in_features)).shape[1]
        if not re.search(only, label := f"{name}, {rows} × {width}"):
            continue
        inputs = torch.randn(4096, 1024) if name == "noise" else embeddings()
        torch.manual_seed(1)
        yield label, [network(inputs[torch.randperm(len(inputs))[:rows]]) for _ in range(BATCHES)]


if __name__ == "__main__":
    args = arguments(__doc__, data=False, release="", only="", embeddings="")
    sites = [ROOT, *([Path(args.release).resolve()] if args.release else [])]
    versions = ["exact gain", "release"][: len(sites)]
    with ExitStack() as stack:
        pools = [stack.enter_context(worker(site)) for site in sites]
        table(
            ["features", "plain penalty, ms", *versions, "edges", "value's error", "1 − cosine"],
            (row(pools, args.threads, *case) for case in cases(args.only, args.embeddings)),
        )
        if re.search(args.only, "step"):
            table(
                ["weight, at 128 features", "step, ms", *versions], step_rows(pools, args.threads)
            )
