"""infer beside other tools, on data with a known graph. It needs R with huge and qgraph."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from harness import arguments, table
from inference import draw
from sklearn.covariance import GraphicalLassoCV, LedoitWolf
from sklearn.metrics import average_precision_score

import concord_torch as ct

LIMIT = 120
R_CALLS = {
    "huge": "huge::huge.select(huge::huge(huge::huge.npn(X, verbose=FALSE), method='glasso', "
    "nlambda=30, verbose=FALSE), verbose=FALSE)$opt.icov",
    "qgraph": "qgraph::EBICglasso(cor(X), nrow(X))",
}


def upper(matrix):
    return np.asarray(matrix)[np.triu_indices(len(matrix), 1)]


def magnitudes(precision):
    root = np.sqrt(np.abs(precision.diagonal()))
    return np.abs(upper(precision / np.outer(root, root) if root.all() else precision))


def of_precision(precision):
    """Return a score that ranks the pairs, and a mask of the declared edges."""
    return magnitudes(precision), magnitudes(precision) > 1e-10


def by_infer(X, transform):
    result = ct.infer(X, transform=transform)
    pairs = torch.triu_indices(X.shape[1], X.shape[1], 1).T.tolist()
    tests = np.array([result.test(i, j)[::2] for i, j in pairs])
    ranking = -np.log(tests[:, 1].clip(1e-300)) + 1e-6 * np.abs(tests[:, 0])
    return ranking, upper(result.partial_correlation.to_dense()) != 0


def by_r(X, package):
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "in"), X)
        call = f"write.table(as.matrix({R_CALLS[package]}), 'out', row.names=F, col.names=F)"
        script = f"set.seed(0); X <- as.matrix(read.table('in')); {call}"
        command = ["Rscript", "-e", script]
        subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=LIMIT)
        return of_precision(np.loadtxt(Path(folder, "out")))


def standardised(X):
    return (X - X.mean(0)) / X.std(0)


METHODS = {
    "`infer`": lambda X: by_infer(X, "robust"),
    "`infer`, no transform": lambda X: by_infer(X, None),
    "`fit`": lambda X: of_precision(ct.fit(X).omega.to_dense().numpy()),
    "`GraphicalLassoCV`": lambda X: of_precision(
        GraphicalLassoCV().fit(standardised(X)).precision_
    ),
    "Ledoit-Wolf": lambda X: (magnitudes(LedoitWolf().fit(standardised(X)).precision_), None),
    "huge": lambda X: by_r(X, "huge"),
    "qgraph": lambda X: by_r(X, "qgraph"),
}


def data_sets(folder):
    """Yield each name with its (X, true edges). In bfi and amgut, pairs in one group are true."""
    known = {file.stem: np.load(file) for file in (folder / "known").glob("*.npz")}
    precision = known["ecoli70"]["precision"]
    for n in 100, 1000:
        tables = [draw(precision, n, "Gaussian", seed) for seed in range(3)]
        yield f"ecoli70, n = {n:,}", [(X, np.abs(upper(precision)) > 1e-9) for X in tables]
    for name in "sachs", "netsim", "dream4":
        X, truth = known[name]["X"], known[name]["truth"] != 0
        pairs = zip(X.reshape(-1, *X.shape[-2:]), truth.reshape(-1, *truth.shape[-2:]))
        yield (
            name,
            [(rows.astype(float), upper(adjacency | adjacency.T)) for rows, adjacency in pairs],
        )
    for name in "bfi", "amgut":
        X, groups = known[name]["X"].astype(float), known[name]["groups"]
        X = X[~np.isnan(X).any(axis=1)]  # the other tools take no missing values
        yield name, [(X, upper(groups[:, None] == groups))]


def cell(method, cases):
    scores = []
    for X, truth in cases:
        try:
            ranking, is_edge = method(X)
        except (FloatingPointError, subprocess.CalledProcessError):
            return "failed"
        except subprocess.TimeoutExpired:
            return f"over {LIMIT} s"
        scores.append([average_precision_score(truth, ranking)])
        if is_edge is not None:
            scores[-1] += [(is_edge & ~truth).sum() / max(is_edge.sum(), 1), is_edge[truth].mean()]
    return ", ".join(f"{mean:.2f}" for mean in np.mean(scores, axis=0))


if __name__ == "__main__":
    args = arguments(__doc__, only="")
    chosen = {name: method for name, method in METHODS.items() if args.only in name}
    warnings.simplefilter("ignore")
    table(
        ["average precision, false, found", *chosen],
        (
            [name, *(cell(m, cases) for m in chosen.values())]
            for name, cases in data_sets(args.data)
        ),
    )
