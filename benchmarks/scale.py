"""Time and peak memory at large p and large n. Each case runs in a fresh process, on Linux."""

import math
import multiprocessing
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from harness import arguments, load, peak_gb, table, timed, verdict
from torch.utils.data import DataLoader

import concord_torch as ct


def in_fresh_process(function, *args):
    with multiprocessing.get_context("spawn").Pool(
        1, torch.set_num_threads, [torch.get_num_threads()]
    ) as pool:
        return pool.apply(function, args)


def pass_over_products(X, side=1024):
    rows, out = X.T.contiguous().split(side), X.new_empty(0)
    for left in rows:
        for right in rows:
            torch.mm(left, right.T, out=out.resize_(len(left), len(right)))


def residual_by_strips(graph, X, lam):
    """Compute the KKT residual over all pairs, independently of the solver."""
    unit = torch.nn.functional.normalize((X - X.mean(0)).T.contiguous())
    omega = graph.to_scipy("omega")
    residuals, worst = torch.from_numpy(omega @ unit.numpy()), 0.0
    left, right = torch.cat([unit, residuals], 1) / 2, torch.cat([residuals, unit], 1)
    for top in range(0, len(unit), 256):
        gradient, strip = (
            left[top : top + 256] @ right[top:].T,
            omega[top : top + 256, top:].tocoo(),
        )
        values, on_support = torch.from_numpy(strip.data), gradient[strip.row, strip.col]
        subgradient = torch.where(
            torch.from_numpy(strip.row == strip.col), -1 / values, lam * values.sign()
        )
        gradient[strip.row, strip.col] = 0
        worst = max(
            worst, float((on_support + subgradient).abs().max()), float(gradient.abs_().max()) - lam
        )
    return worst


def wide(p):
    X = ct.datasets.ar2(200, p, dtype=torch.float32).X
    ((seconds, graph),) = timed(lambda: ct.fit(X, 0.35), repeats=1 if p > 50_000 else 3)
    memory = peak_gb()
    ((one_pass, _),) = timed(lambda: pass_over_products(X), repeats=1)
    return seconds, one_pass, memory, graph.n_edges, residual_by_strips(graph, X, 0.35)


def all_genes(data):
    X = load(data, "leukemia")
    graph = ct.fit(X, 0.6)
    memory = peak_gb()
    (seconds, _), (product, _) = timed(lambda: ct.fit(X, 0.6), lambda: (X.T @ X).shape)
    return seconds, product, memory, graph.n_edges, residual_by_strips(graph, X, 0.6)


def tall(file, rows, as_loader):
    source = np.load(file, mmap_mode="r")[:rows]
    if as_loader:
        with open(file, "rb") as stream:  # the same rows, read in order without a mapping
            stream.seek(source.offset)
            source = DataLoader(Batches(stream, rows), batch_size=None)
            ((seconds, graph),) = timed(lambda: ct.fit(source, 0.1), repeats=1)
    else:
        ((seconds, graph),) = timed(lambda: ct.fit(source, 0.1), repeats=1)
    assert graph.n_samples == rows and graph.converged
    return f"{seconds:.1f} s, {peak_gb():.2f} GB"


class Batches(torch.utils.data.IterableDataset):
    def __init__(self, stream, rows):
        self.stream, self.rows = stream, rows

    def __iter__(self):
        for _ in range(self.rows // 1000):
            yield np.fromfile(self.stream, np.float32, 1000 * 256).reshape(1000, 256)


def completion():
    """Complete a 100,000 × 100,000 matrix of rank 3 from 5 million observed entries."""
    rng, side, count = np.random.default_rng(0), 100_000, 5_000_000
    left, right = rng.normal(size=(2, side, 3))
    row, column = np.divmod(
        rng.permutation(np.unique(rng.integers(side**2, size=count + 100_000))), side
    )
    values = np.einsum("ij,ij->i", left[row], right[column])
    observed = scipy.sparse.coo_array((values[:count], (row[:count], column[:count])), (side, side))
    ((seconds, found),) = timed(lambda: ct.soft_impute(observed, 42.0, unshrink=True), repeats=1)
    error = (
        np.std(found.predict(row[count:], column[count:]).numpy() - values[count:]) / values.std()
    )
    return f"{seconds:.0f}", f"{peak_gb():.2f}", found.rank, found.converged, f"{error:.2f}"


def wide_row(name, result, max_products=None, max_gb=None):
    seconds, product, memory, edges, kkt = result
    is_met = max_gb and seconds <= max_products * product and memory < max_gb
    target = f"{max_products} and {max_gb} GB, {verdict(is_met)}" if max_gb else ""
    return (
        name,
        f"{edges:,}",
        f"{kkt:.0e}",
        f"{seconds:.1f}",
        f"{seconds / product:.2f}",
        f"{memory:.2f}",
        target,
    )


def report_wide(data):
    sizes = (10_000, 30_000, 100_000)
    results = {p: in_fresh_process(wide, p) for p in sizes}
    rows = [
        wide_row(f"AR(2) 200 × {p:,}", results[p], *((8, 3) if p == sizes[-1] else ()))
        for p in sizes
    ]
    rows.append(wide_row("leukemia, 12,625 genes", in_fresh_process(all_genes, data), 2.5, 1))
    table(["case", "edges", "KKT", "seconds", "products", "peak GB", "target"], rows)
    for what, index, limit in (("Time", 0, 2), ("Memory", 2, 1)):
        power = math.log10(results[sizes[-1]][index] / results[sizes[0]][index])
        target = f"target {limit}, {verdict(power <= limit)}"
        print(f"{what} grows as p to the power {power:.2f} ({target}).")
    print()


def report_tall(scratch):
    rows, block = 10_000_000, 100_000
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        file = Path(folder, "tall.npy")
        with file.open("wb") as stream:
            np.lib.format.write_array_header_1_0(
                stream, {"descr": "<f4", "fortran_order": False, "shape": (rows, 256)}
            )
            for seed in range(rows // block):
                ct.datasets.ar2(block, 256, seed=seed, dtype=torch.float32).X.numpy().tofile(stream)
        cells = [
            [f"{n:,}", *(in_fresh_process(tall, file, n, as_loader) for as_loader in (False, True))]
            for n in (rows // 10, rows)
        ]
    table(["rows × 256, float32", "memory map", "DataLoader"], cells)


if __name__ == "__main__":
    args = arguments(__doc__, only="wide,tall,completion", scratch=tempfile.gettempdir())
    if "wide" in args.only:
        report_wide(args.data)
    if "tall" in args.only:
        report_tall(args.scratch)
    if "completion" in args.only:
        table(
            ["`soft_impute`, seconds", "peak GB", "rank", "converged", "held-out error"],
            [in_fresh_process(completion)],
        )
