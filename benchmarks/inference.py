"""How true the edges of infer are: false share, share found and coverage, and its cost."""

import time
import warnings

import numpy as np
import torch
from harness import arguments, load, peak_gb, table, timed

import concord_torch as ct

ROWS = ("Gaussian", "t(3)", "log-normal")


def draw(precision, n, rows, seed):
    rng = np.random.default_rng(seed)
    covariance = np.linalg.inv(precision)
    X = rng.standard_normal((n, len(precision))) @ np.linalg.cholesky(covariance).T
    if rows == "t(3)":
        X /= np.sqrt(rng.chisquare(3, (n, 1)) / 3)
    return np.exp(X / np.sqrt(covariance.diagonal())) if rows == "log-normal" else X


def score(result, precision):
    """The false share, the share found, and how many true edges that were found cover the truth."""
    root = np.sqrt(precision.diagonal())
    truth = -precision / root / root[:, None]
    wanted = truth[tuple(result.edge_index.numpy())]
    is_true, (low, high) = np.abs(wanted) > 1e-9, result.edge_interval.numpy().T
    covers = ((low <= wanted) & (wanted <= high))[is_true]
    total = (np.abs(truth) > 1e-9).sum() - len(truth)
    return (~is_true).sum() / max(len(wanted), 1), is_true.sum() / total, covers.mean()


def networks(folder):
    ecoli = np.load(folder / "known" / "ecoli70.npz")["precision"]
    for n in (100, 1000, 20000):
        yield f"ecoli70, n = {n:,}", n, lambda seed: ecoli
    for name, make in (
        ("AR(2)", ct.datasets.ar2),
        ("scale-free", ct.datasets.scale_free),
        ("random", ct.datasets.random_sparse),
    ):

        def precision(seed, make=make):
            return make(1, 300, seed=seed).precision.to_dense().numpy()

        yield f"{name}, 300 × 300", 300, precision


def error_rates(folder, draws):
    for name, n, make in networks(folder):
        cells = []
        for rows, fdr in (*((rows, 0.05) for rows in ROWS), (ROWS[0], 0.01), (ROWS[0], 0.2)):
            scores = [
                score(ct.infer(draw(make(seed), n, rows, seed), fdr), make(seed))
                for seed in range(draws)
            ]
            means = np.nanmean(scores, axis=0)
            cells.append(("{:.3f}, {:.3f}, {:.2f}" if fdr == 0.05 else "{:.3f}").format(*means))
        yield name, *cells


def noise(draws):
    def counts(rng, n, p):
        return rng.poisson(rng.uniform(0.02, 0.3, p), (n, p))

    for n, p in (6, 200), (24, 230), (100, 200):
        tables = [[draw(np.eye(p), n, rows, seed) for seed in range(draws)] for rows in ROWS]
        tables.append([counts(np.random.default_rng(seed), n, p) for seed in range(draws)])
        means = (np.mean([ct.infer(X).n_edges for X in kind]) for kind in tables)
        yield f"{n} × {p}", *(f"{mean:.2f}" for mean in means)


def at_the_limits(folder):
    """A dense graph, with just enough rows for a way of conditioning and with one fewer."""
    X = load(folder, "embeddings")
    X = X[np.random.default_rng(0).permutation(len(X))]
    for rows_per_variable in 10, 3:
        n = rows_per_variable * X.shape[1]
        results = ct.infer(X[:n]), ct.infer(X[: n - 1])
        cells = (f"{one.n_edges:,}, given {one.settings['conditioning']}" for one in results)
        yield f"n = {rows_per_variable}p", *cells, f"{results[0].overlap(results[1]):.2f}"


def cost(folder):
    ecoli = np.load(folder / "known" / "ecoli70.npz")["precision"]
    tables = {f"ecoli70, n = {n:,}": draw(ecoli, n, "t(3)", 0) for n in (1000, 20000)}
    for name in ("AR(2) 300 × 300", "stocks", "embeddings", "golub", "leukemia-4433"):
        tables[name] = load(folder, name)
    for name, X in tables.items():
        (ours, _), (fit, _) = timed(lambda X=X: ct.infer(X), lambda X=X: ct.fit(X), repeats=3)
        yield name, f"{ours:.3g}", f"{fit:.3g}", f"{ours / fit:.1f}"


def many_variables():
    sample, start = ct.datasets.ar2(200, 30000, dtype=torch.float64), time.perf_counter()
    result = ct.infer(sample.X)
    seconds = time.perf_counter() - start
    print(f"200 × 30,000: {seconds:.0f} s, {peak_gb():.2f} GB, F1 {sample.f1(result):.3f}\n")


if __name__ == "__main__":
    args = arguments(__doc__, draws=20, only="memory,rates,noise,limits,cost")
    warnings.simplefilter("ignore")
    if "memory" in args.only:  # first, as the peak is that of the process
        many_variables()
    if "rates" in args.only:
        header = ["false, found, covered", *ROWS, "false at fdr 0.01", "at 0.2"]
        table(header, error_rates(args.data, args.draws))
    if "noise" in args.only:
        table(["edges in noise", *ROWS, "counts, mostly zero"], noise(args.draws))
    if "limits" in args.only:
        table(["embeddings", "edges", "with one row fewer", "overlap"], at_the_limits(args.data))
    if "cost" in args.only:
        table(["seconds", "infer", "fit", "ratio"], cost(args.data))
