"""The graphical lasso beside R's glasso, scikit-learn and DP-GLASSO, at equal accuracy.

Each peer is timed at the loosest tolerance at which its KKT residual is at most 1e-5.
"""

import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numba
import numpy as np
import torch
from harness import arguments, kkt_residual, load, table, timed
from sklearn.covariance import graphical_lasso

import concord_torch as ct

TARGET_KKT = 1e-5
R_PROGRAM = """
a <- commandArgs(TRUE); p <- as.integer(a[2]); S <- matrix(readBin(a[1], "double", p * p), p)
lam <- as.numeric(a[3]); tol <- as.numeric(a[4])
t <- system.time(g <- glasso::glasso(S, lam, thr = tol, penalize.diagonal = FALSE))
writeBin(c(t[[3]], g$wi), a[1])
"""


def residual(theta, S, lam):
    theta = (theta + theta.T) / 2
    return kkt_residual(torch.from_numpy(theta), torch.from_numpy(S - np.linalg.inv(theta)), lam)


def r_glasso(S, lam, tol):
    with tempfile.TemporaryDirectory() as folder:
        S.tofile(file := Path(folder, "matrix"))
        subprocess.run(
            ["Rscript", "-e", R_PROGRAM, *map(str, (file, len(S), lam, tol))], check=True
        )
        result = np.fromfile(file)
    return result[0], result[1:].reshape(S.shape)


def scikit_learn(S, lam, tol):
    ((seconds, result),) = timed(
        lambda: graphical_lasso(S, lam, tol=tol, enet_tol=tol / 1e3), repeats=1
    )
    return seconds, result[1]


@numba.njit(fastmath=True)
def dp_sweep(S, theta, box, lam, tol):
    """For each column, minimise (s + u)' Θ (s + u) over |u| <= lam. Θ is read as sparse rows."""
    p = len(S)
    columns, counts = np.empty((p, p), np.int32), np.zeros(p, np.int32)
    values, is_stale = np.empty((p, p)), np.ones(p, np.bool_)
    for j in range(p):
        for k in range(p):
            if is_stale[k]:
                counts[k] = 0
                for c in range(p):
                    if theta[k, c] != 0:
                        columns[k, counts[k]], values[k, counts[k]] = c, theta[k, c]
                        counts[k] += 1
        target = S[j] + box[j]
        target[j] = 0
        gradient = np.zeros(p)
        for k in range(p):
            for index in range(counts[k]):
                gradient[columns[k, index]] += target[k] * values[k, index]
        for _ in range(1000):
            largest = 0.0
            for k in range(p):
                change = min(max(box[j, k] - gradient[k] / theta[k, k], -lam), lam) - box[j, k]
                if k != j and change != 0:
                    box[j, k] += change
                    target[k] += change
                    largest = max(largest, abs(change))
                    for index in range(counts[k]):
                        gradient[columns[k, index]] += change * values[k, index]
            if largest < tol:
                break
        for k in range(p):
            is_edge = k != j and abs(box[j, k]) >= lam * (1 - 1e-12)
            is_stale[k] = is_edge or theta[j, k] != 0
            theta[j, k] = theta[k, j] = -gradient[k] / S[j, j] if is_edge else 0
        theta[j, j] = (1 - (target * theta[j]).sum()) / S[j, j]


def dp_glasso(S, lam, tol):
    """Mazumder's thesis, algorithm 6. The time spent checking the residual is left out."""
    theta, box, seconds = np.diag(1 / np.diag(S)), np.zeros_like(S), 0.0
    dp_sweep(S[:2, :2].copy(), np.eye(2), np.zeros((2, 2)), lam, tol)  # compiles it
    for _ in range(200):
        start = time.perf_counter()
        dp_sweep(S, theta, box, lam, tol / 10)
        seconds += time.perf_counter() - start
        if residual(theta, S, lam) <= TARGET_KKT:
            break
    return seconds, theta


def at_equal_accuracy(method, S, lam):
    for tol in (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7):
        try:
            seconds, theta = method(S, lam, tol)
        except FloatingPointError:
            return None, "fails"
        if (kkt := residual(theta, S, lam)) <= TARGET_KKT:
            break
    return seconds, f"{seconds:.1f} ({kkt:.0e})"


def large_components(folder):
    """Compares each fit with a Cholesky inverse, which is the fastest inverse in torch."""
    for name, lam in (("AR(2) 500 × 2000", 0.2), ("leukemia-2000", 0.5)):
        X = load(folder, name)
        matrix = X.T.corrcoef() + torch.eye(X.shape[1])
        (ours, _), (inverse, _) = timed(
            partial(ct.fit, X, lam, loss="gaussian"),
            lambda matrix=matrix: torch.cholesky_inverse(torch.linalg.cholesky(matrix)),
        )
        yield f"{name}, {lam}", f"{ours:.2f}", f"{inverse:.2f}", f"{ours / inverse:.1f}"


if __name__ == "__main__":
    args = arguments(__doc__)
    warnings.simplefilter("ignore")
    table(["case", "seconds", "a dense inverse", "inverses"], large_components(args.data))
    X = load(args.data, "stocks")
    S, rows = np.corrcoef(X.numpy().T), []
    for lam in (0.3, 0.1):
        ((ours, graph),) = timed(lambda lam=lam: ct.fit(X, lam, loss="gaussian"))
        row = [
            f"stocks, {lam}",
            f"{ours:.2f} ({residual(graph.omega.to_dense().numpy(), S, lam):.0e})",
        ]
        for method in (r_glasso, scikit_learn, dp_glasso):
            seconds, cell = at_equal_accuracy(method, S, lam)
            cell += f", {seconds / ours:.1f}×" if seconds else ""
            row.append(cell)
        rows.append(row)
    table(
        ["seconds (KKT)", "ours", "R glasso", "scikit-learn", "DP-GLASSO"],
        rows,
    )
