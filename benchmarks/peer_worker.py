"""Runs one peer in a process of its own, which can be stopped at a time limit.

python peer_worker.py METHOD LAM SECONDS FOLDER
"""

import signal
import sys
import time
from pathlib import Path

import numpy as np
import pyconcord
from gconcord import _gconcord


def solve(method, X, lam):
    X = np.ascontiguousarray((X - X.mean(0)) / X.std(0))
    if method == "pyconcord":
        return pyconcord.concord(X, lambda1=lam, maxitr=1000, bb=1)
    # gconcord.concord would add an eigendecomposition to validate S, so its solver is timed alone.
    options = _gconcord.ConcordOptions()
    options.algorithm = getattr(_gconcord.Algorithm, method.split()[1])
    options.tolerance, options.max_iterations = 1e-5, 1000
    solver = _gconcord.ConcordSolver(options)
    if method.endswith("HIGH_DIM"):
        return solver.solve_from_data(X, lam).omega
    return solver.solve(X.T @ X / len(X), lam).omega


if __name__ == "__main__":
    method, lam, limit, folder = sys.argv[1], *map(float, sys.argv[2:4]), Path(sys.argv[4])
    X = np.load(folder / "X.npy")
    signal.setitimer(signal.ITIMER_REAL, limit)  # SIGALRM ends the process at the limit
    start = time.perf_counter()
    omega = solve(method, X, lam)
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    np.savez(folder / "result.npz", omega=omega.toarray(), seconds=seconds)
