"""Edge recovery: by the chosen lam, by each penalty, and beside scikit-learn."""

import warnings

import numpy as np
from harness import arguments, table, verdict
from sklearn.covariance import GraphicalLassoCV, graphical_lasso
from sklearn.metrics import average_precision_score

import concord_torch as ct

GRAPHS = {"AR(2)": ct.datasets.ar2, "scale-free": ct.datasets.scale_free}
SEEDS = range(5)


def upper(matrix):
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix.to_dense().numpy()
    return matrix[np.triu_indices(len(matrix), 1)]


def f1(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def area(path, truth):
    """Average precision, with each edge ranked by the first graph of the path that has it."""
    rank = np.max([(len(path) - k) * found for k, found in enumerate(path)], axis=0)
    return average_precision_score(truth, rank)


def choice_of_lam():
    for name, make in GRAPHS.items():
        for n in (200, 500):
            samples = [make(n, 300, seed=seed) for seed in SEEDS]
            chosen = np.array([sample.f1(ct.fit(sample.X)) for sample in samples])
            best = np.array(
                [max(map(sample.f1, ct.path(sample.X, n_lams=100))) for sample in samples]
            )
            shortfall = best - chosen
            cells = (f"{value:.3f}" for value in (chosen.mean(), best.mean(), shortfall.max()))
            yield f"{name}, n = {n}", *cells, f"0.03, {verdict(shortfall.max() <= 0.03)}"


def both_methods(sample):
    X = sample.X.numpy()
    X, truth = (X - X.mean(0)) / X.std(0), upper(sample.precision) != 0
    lams = np.geomspace(np.abs(upper(np.corrcoef(X.T))).max(), 0.03, 30)
    ours = [upper(graph.omega) != 0 for graph in ct.path(X, lams)]
    theirs = []
    for lam in lams:
        try:
            theirs.append(upper(graphical_lasso(np.corrcoef(X.T), lam)[1]) != 0)
        except FloatingPointError:  # scikit-learn failed, so use our graphical lasso
            theirs.append(upper(ct.fit(X, lam, loss="gaussian").omega) != 0)
    try:
        their_f1 = f1(upper(GraphicalLassoCV().fit(X).precision_) != 0, truth)
    except FloatingPointError:
        their_f1 = np.nan
    scores = sample.f1(ct.fit(X)), sample.f1(ct.fit(X, "cv")), their_f1
    return *scores, area(ours, truth), area(theirs, truth)


def against_scikit_learn():
    for name, make in GRAPHS.items():
        for tails, df in (("Gaussian", None), ("t(3)", 3)):
            scores = np.array([both_methods(make(300, 100, df=df, seed=seed)) for seed in SEEDS])
            failures = np.isnan(scores).sum(axis=0)
            means = np.nanmean(scores, axis=0)
            yield (
                f"{name}, {tails}",
                *(f"{m:.2f}" + (f" ({k} failed)" if k else "") for m, k in zip(means, failures)),
            )


def penalties():
    for name, make in GRAPHS.items():
        row = [name]
        for penalty in ("l1", "mcp", "scad"):
            scores = []
            for sample in (make(500, 300, seed=seed) for seed in SEEDS):
                graph, truth = ct.fit(sample.X, penalty=penalty), -upper(sample.precision)
                found = upper(graph.partial_correlation)
                hits = (found != 0) & (truth != 0)
                scores.append((sample.f1(graph), np.mean(found[hits] / truth[hits]) - 1))
            row.append("{:.2f}, {:+.0%}".format(*np.mean(scores, axis=0)))
        yield row


if __name__ == "__main__":
    arguments(__doc__, data=False)
    warnings.simplefilter("ignore")
    table(
        ["F1, p = 300", "chosen", "best on the path", "largest shortfall", "target"],
        list(choice_of_lam()),
    )
    table(["F1, bias of the weights", "l1", "mcp", "scad"], list(penalties()))
    header = [
        "n = 300, p = 100",
        "F1, EBIC",
        "F1, CV",
        "F1, GraphicalLassoCV",
        "area, CONCORD",
        "area, graphical lasso",
    ]
    table(header, list(against_scikit_learn()))
