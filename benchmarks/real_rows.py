"""The error rate of infer on dependent rows, and on tied, coarse or incomplete columns."""

import re
import sys
import warnings
from pathlib import Path

import numpy as np
from harness import arguments, table

import concord_torch as ct

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import simulations as sim  # noqa: E402

NOTES = "exact linear constraint|too few rows to find"  # these do not doubt the error rate


def clusters(count, size, kind):
    def make(rng, graph):
        X, labels = sim.clustered(rng, count, size, graph, kind)
        order = rng.permutation(len(X))
        return X[order], {"clusters": labels[order]}

    return make


def mean_as_covariate(rng, graph):
    X = sim.gaussian(rng, 6000, graph)
    return X, {"covariates": X.mean(axis=1)}


def given(make, **options):
    return lambda rng, graph: (make(rng, graph), options)


def on_two_graphs():
    yield "independent, n = 1,000", given(lambda r, g: sim.gaussian(r, 1000, g))
    for kind in "means", "drift", "factors":
        for count, size in (10, 100), (30, 40), (200, 6):
            yield f"{count} clusters of {size}, own {kind}", clusters(count, size, kind)
    for name, make in {
        "AR(1) of 0.6": lambda r, g: sim.series(r, 1000, g, 0.6),
        "AR(1) of 0.9": lambda r, g: sim.series(r, 1000, g, 0.9),
        "AR(1) of 0 to 0.9": lambda r, g: sim.series(r, 1000, g, r.uniform(0, 0.9, len(g))),
        "seasonal, period 24": lambda r, g: sim.seasonal(r, 1000, g, 24),
        "band-passed": lambda r, g: sim.band_passed(r, 1000, g),
    }.items():
        yield f"series, {name}", given(make, series=True)
    yield "LayerNorm, n = 6,000", given(lambda r, g: sim.layer_norm(r, sim.gaussian(r, 6000, g)))
    yield "the row's mean as a covariate", mean_as_covariate
    yield (
        "3 components removed",
        given(lambda r, g: sim.without_components(sim.gaussian(r, 6000, g), 3)),
    )
    yield (
        "3 factors, n = 2,000",
        given(lambda r, g: sim.with_factors(r, 2000, g, 3)[0], factors=3),
    )
    yield (
        "10% missing, n = 1,000",
        given(lambda r, g: sim.with_missing(r, sim.gaussian(r, 1000, g), 0.1), missing="impute"),
    )


def on_one_graph():
    for n, p in (2000, 100), (200, 200):
        for count, asked in (1, 1), (3, 3), (10, 10), (3, "auto"):
            make = given(lambda r, g, n=n, k=count: sim.with_factors(r, n, g, k)[0], factors=asked)
            name = f"k = {count} factors, sparse {n:,} × {p}, `factors={asked!r}`"
            yield name, lambda r, p=p: sim.sparse(r, p), make
    for name, graph in {
        "AR(2)": lambda r: sim.ar2(200),
        "sparse": lambda r: sim.sparse(r, 200),
    }.items():
        make = given(lambda r, g: sim.layer_norm(r, sim.gaussian(r, 500, g)))
        yield f"LayerNorm with few rows, {name} 500 × 200", graph, make
    for n, levels in (2000, 5), (10000, 5), (300, 2), (2000, 2), (10000, 2):
        make = given(
            lambda r, g, n=n, k=levels: sim.items(r, sim.gaussian(r, n, g), k), transform="ordinal"
        )
        yield f"items of {levels} levels, chain {n:,} × 30", lambda r: sim.chain(30), make
    for name, graph, n, share in (
        ("20% missing, sparse 300 × 60", lambda r: sim.sparse(r, 60), 300, 0.2),
        ("40% missing, chain 1,000 × 40", lambda r: sim.chain(40), 1000, 0.4),
    ):
        make = given(
            lambda r, g, n=n, share=share: sim.with_missing(r, sim.gaussian(r, n, g), share),
            missing="impute",
        )
        yield name, graph, make
    for name, graph, n in (
        ("20 regulators, 100 × 200", lambda r: sim.regulated(r, 200), 100),
        ("1 hub, 60 × 300", lambda r: sim.stars(300, 1), 60),
        ("5 hubs, 60 × 300", lambda r: sim.stars(300, 5), 60),
    ):
        yield name, graph, given(lambda r, g, n=n: sim.gaussian(r, n, g))
    make = given(lambda r, g: sim.counts(r, sim.gaussian(r, 5000, g)), factors=1)
    yield "independent counts, 5,000 × 50, `factors=1`", lambda r: np.zeros((50, 50)), make


def measure(graph_of, make, draws):
    """The means of the scores, of the number of edges, and of whether it warned."""
    scores = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        graph = graph_of(rng)
        X, options = make(rng, graph)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ct.ConcordWarning)
            result = ct.infer(X, **options)
        has_warned = any(not re.search(NOTES, str(one.message)) for one in caught)
        scores.append((*sim.score(result, graph), result.n_edges, has_warned))
    return np.ma.masked_invalid(scores).mean(axis=0).filled(np.nan)


def cell(means):
    false, found, covered, _, warned = means
    parts = f"{false:.3f}, {found:.2f}" + ("" if np.isnan(covered) else f", {covered:.2f}")
    return parts + (f"; warns in {warned:.0%}" if warned else "")


def false_alarms(ecoli, draws):
    graphs = {
        "ecoli70": (lambda r: ecoli, (100, 1000, 10000)),
        "sparse, p = 20": (lambda r: sim.sparse(r, 20), (50, 500, 5000)),
        "sparse, p = 150": (lambda r: sim.sparse(r, 150), (100, 600, 3000)),
        "chain, p = 40": (lambda r: sim.chain(40), (60, 300, 3000)),
    }
    for name, (graph, sizes) in graphs.items():
        makers = (given(lambda r, g, n=n: sim.gaussian(r, n, g)) for n in sizes)
        shares = [measure(graph, make, draws)[4] for make in makers]
        yield name, ", ".join(f"{share:.0%} at n = {n:,}" for share, n in zip(shares, sizes))


if __name__ == "__main__":
    args = arguments(__doc__, draws=20, only="")
    ecoli = sim.graph_of(np.load(args.data / "known" / "ecoli70.npz")["precision"])
    both = (lambda r: ecoli, lambda r: sim.sparse(r, 80))
    table(
        ["false, found, covered", "ecoli70", "sparse, p = 80"],
        (
            (name, *(cell(measure(graph, make, args.draws)) for graph in both))
            for name, make in on_two_graphs()
            if re.search(args.only, name)
        ),
    )
    table(
        ["case", "false, found, covered", "edges"],
        (
            (name, cell(means := measure(graph, make, args.draws)), f"{means[3]:.1f}")
            for name, graph, make in on_one_graph()
            if re.search(args.only, name)
        ),
    )
    if re.search(args.only, "false alarms"):
        table(["well-behaved rows", "runs that warn"], false_alarms(ecoli, args.draws))
