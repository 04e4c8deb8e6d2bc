"""Edge recovery with values missing at random, for three ways to handle them."""

import torch
from harness import arguments, load, table

import concord_torch as ct

SEEDS = range(3)


def standardised(X):
    centred = X - X.nanmean(0)
    return centred / centred.square().nanmean(0).sqrt()


def mean_filled(X, **options):
    return ct.fit(standardised(X).nan_to_num(), **options)


def pairwise(X, **options):
    """Fit the pairwise-complete covariance, with its negative eigenvalues clipped."""
    Z, observed = standardised(X).nan_to_num(), (~X.isnan()).double()
    values, vectors = torch.linalg.eigh(Z.T @ Z / (observed.T @ observed).clamp(min=1))
    return ct.fit(covariance=vectors * values.clamp(min=0) @ vectors.T, **options)


def built_in(X, **options):
    return ct.fit(X, missing="impute", **options)


def edges_of(edge_index):
    return set(map(tuple, edge_index.T.tolist()))


def problems(data):
    """Yield (name, lam, draws of X and the truth). Real data's truth is its fit with no NaN."""
    for name, make in (("AR(2)", ct.datasets.ar2), ("scale-free", ct.datasets.scale_free)):
        samples = [make(500, 200, seed=seed) for seed in SEEDS]
        yield f"{name} 500 × 200", 0.15, [(sample.X, sample.edge_index) for sample in samples]
    for name, columns, lam in (("stocks", 200, 0.2), ("leukemia", 300, 0.4)):
        X = load(data, name)[:, :columns]
        yield f"{name}, {columns} columns", lam, [(X, ct.fit(X, lam).edge_index)] * len(SEEDS)


def scores(method, X, truth, lam):
    """Return F1 at the true number of edges, and the number of false edges at a fixed lam."""
    true_edges = edges_of(truth)
    found = edges_of(method(X, n_edges=len(true_edges) // 2).edge_index)
    false = edges_of(method(X, lam=lam).edge_index) - true_edges
    return 2 * len(found & true_edges) / (len(found) + len(true_edges)), len(false) / 2


def main():
    methods = {"mean": mean_filled, "pairwise": pairwise, "Soft-Impute": built_in}
    rows = []
    for name, lam, draws in problems(arguments(__doc__).data):
        for rate in (0, 0.1, 0.3):
            results = []
            for seed, (X, truth) in zip(SEEDS, draws):
                uniform = torch.rand(X.shape, generator=torch.Generator().manual_seed(100 + seed))
                incomplete = X.masked_fill(uniform < rate, torch.nan)
                results.append(
                    [scores(method, incomplete, truth, lam) for method in methods.values()]
                )
            cells = [f"{f1:.2f} ({false:.0f})" for f1, false in torch.tensor(results).mean(0)]
            rows.append([name, f"{rate:.0%}", *cells])
    table(["F1 (false edges)", "missing", *methods], rows)


if __name__ == "__main__":
    main()
