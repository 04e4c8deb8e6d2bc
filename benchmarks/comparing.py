"""How true the changes that compare finds are, and its cost."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from harness import arguments, load, peak_gb, table, timed

import concord_torch as ct

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import simulations as sim  # noqa: E402

DESIGNS = {  # the second table's size as a multiple, the shared noise, and the t's dof
    "Gaussian": (1, 0, None),
    "t(3)": (1, 0, 3),
    "second table 3 times as long": (3, 0, None),
    "paired": (1, 0.95, None),
    "paired, t(3)": (1, 0.95, 3),
}


def results(graph, n, design, share, draws):
    multiple, shared, df = design
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        graphs = sim.changed(rng, graph, share)
        tables = sim.two_tables(rng, graphs, (n, multiple * n), shared, df)
        yield ct.compare(*tables, paired=bool(shared)), graphs[1] - graphs[0]


def of_changes(runs):
    return "{:.3f}, {:.2f}, {:.2f}".format(*np.nanmean([sim.score(*run) for run in runs], axis=0))


def of_no_change(found):
    edges, rejects = np.mean([(one.n_edges, one.p_value <= 0.05) for one in found], axis=0)
    return f"{edges:.2f}, {rejects:.0%}"


def halves(X, draws):
    for seed in range(draws):
        order = np.random.default_rng(seed).permutation(len(X))
        yield ct.compare(X[order[::2]], X[order[1::2]])


def cost(folder):
    for name in "AR(2) 600 × 150", "AR(2) 8000 × 200", "stocks", "embeddings", "leukemia-2000":
        X = load(folder, name)
        one, other = X[: len(X) // 2], X[len(X) // 2 : len(X) // 2 * 2]
        (alone, _), *both = timed(
            lambda one=one: ct.infer(one),
            lambda one=one, other=other: ct.compare(one, other),
            lambda one=one, other=other: ct.compare(one, other, paired=True),
            repeats=3,
        )
        yield f"halves of {name}", f"{alone:.2g}", *(f"{own / alone:.1f}" for own, _ in both)


def many_variables():
    X, Y = (ct.datasets.ar2(100, 20000, seed=seed).X for seed in (0, 1))
    start = time.perf_counter()
    edges = ct.compare(X, Y).n_edges
    seconds = time.perf_counter() - start
    print(f"2 × 100 × 20,000: {seconds:.0f} s, {peak_gb():.2f} GB, {edges} edges\n")


if __name__ == "__main__":
    args = arguments(__doc__, draws=20, only="memory,changes,none,halves,cost")
    warnings.simplefilter("ignore")
    ecoli = sim.graph_of(np.load(args.data / "known" / "ecoli70.npz")["precision"])
    cases = {"ecoli70, n = 500": (ecoli, 500), "AR(2), 300 × 150": (sim.ar2(150), 300)}
    if "memory" in args.only:  # first, as the peak is that of the process
        many_variables()
    if "changes" in args.only:
        table(
            ["false, found, covered", *cases],
            (
                [name, *(of_changes(results(*c, design, 0.2, args.draws)) for c in cases.values())]
                for name, design in DESIGNS.items()
            ),
        )
    if "none" in args.only:
        table(
            ["no change: edges, rejections", *cases],
            (
                [name]
                + [
                    of_no_change(found for found, _ in results(*case, design, 0, args.draws))
                    for case in cases.values()
                ]
                for name, design in DESIGNS.items()
            ),
        )
    if "halves" in args.only:
        table(
            ["random halves of", "edges, rejections"],
            (
                (name, of_no_change(halves(load(args.data, name), args.draws)))
                for name in ("stocks", "embeddings", "leukemia-2000")
            ),
        )
    if "cost" in args.only:
        table(["case", "infer, seconds", "compare, times that", "paired"], cost(args.data))
