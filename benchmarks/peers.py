"""The whole fit from the data, beside pyconcord, gconcord and a plain matrix product."""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from harness import arguments, kkt_residual, load, table, timed, verdict

import concord_torch as ct

AGAINST_PEERS = [("AR(2) 2000 × 1000", 0.1, 25), ("stocks", 0.1, 15), ("golub", 0.6, 60)]
AGAINST_PRODUCT = [("AR(2) 2000 × 5000", 0.1, 1), ("leukemia-4433", 0.45, 6)]
GCONCORD = ("ISTA", "COORDINATE_HIGH_DIM", "COORDINATE_BLAS", "COORDINATE_DESCENT")
ACCEPTED_KKT = 1e-2  # the peers have their own stopping rules, so this is looser than ours


def residual(omega, X, lam):
    product = omega @ torch.corrcoef(X.T)
    return kkt_residual(omega, (product + product.T) / 2 - (1 / omega.diag()).diag(), lam)


def run_peer(method, X, lam, limit):
    """Return (seconds, KKT residual), or None if the peer reaches the time limit."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "X.npy"), X.numpy())
        worker = [sys.executable, Path(__file__).with_name("peer_worker.py")]
        threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        done = subprocess.run(
            [*worker, method, str(lam), str(limit), folder], env=os.environ | threads
        )
        if done.returncode == -signal.SIGALRM:
            return None
        done.check_returncode()
        with np.load(Path(folder, "result.npz")) as result:
            return float(result["seconds"]), residual(torch.from_numpy(result["omega"]), X, lam)


def fastest_peer(X, lam, limit):
    """Find the fastest peer. The best time so far is the time limit for the next one."""
    best = None, limit, float("nan")
    methods = ["pyconcord", *(f"gconcord {name}" for name in GCONCORD)]
    for method in methods:
        outcome = run_peer(method, X, lam, best[1])
        print(f"{method}: {outcome or f'over {best[1]:.1f} s'}", file=sys.stderr)
        if outcome and outcome[1] <= ACCEPTED_KKT:
            best = method, *outcome
    if best[0] and best[1] < 10:
        again = [(run_peer(best[0], X, lam, limit) or (limit,))[0] for _ in range(2)]
        best = best[0], statistics.median([best[1], *again]), best[2]
    return best


def against_peers(data, limit):
    for name, lam, target in AGAINST_PEERS:
        X = load(data, name)
        peer, theirs, their_kkt = fastest_peer(X, lam, limit)
        ((ours, graph),) = timed(lambda X=X, lam=lam: ct.fit(X, lam), repeats=9)
        kkt, ratio = residual(graph.omega.to_dense(), X, lam), theirs / ours
        cells = f"{theirs:.2f} ({their_kkt:.0e})", peer, f"{ratio:.0f}×"
        if peer is None:
            cells = f"over {limit:.0f}", "none finished", f"over {ratio:.0f}×"
        outcome = f"{target}×, {verdict(ratio >= target)}"
        yield f"{name}, lam {lam}", f"{ours:.3f} ({kkt:.0e})", *cells, outcome


def against_product(data):
    for name, lam, target in AGAINST_PRODUCT:
        X = load(data, name)
        (ours, graph), (product, _) = timed(
            lambda X=X, lam=lam: ct.fit(X, lam), lambda X=X: X.T @ X
        )
        kkt, ratio = residual(graph.omega.to_dense(), X, lam), ours / product
        cells = f"{ours:.2f} ({kkt:.0e})", f"{product:.2f}", f"{ratio:.2f}"
        yield f"{name}, lam {lam}", *cells, f"{target}, {verdict(ratio <= target)}"


if __name__ == "__main__":
    args = arguments(__doc__, limit=60.0)
    header = ["case", "seconds (KKT)", "fastest peer (KKT)", "which", "faster by", "target"]
    table(header, list(against_peers(args.data, args.limit)))
    table(
        ["case", "seconds (KKT)", "`X.T @ X`", "ratio", "target"], list(against_product(args.data))
    )
