"""All solvers side by side, and the cost of a path."""

from functools import partial

from harness import arguments, load, table, timed, verdict

import concord_torch as ct

CASES = [
    ("AR(2) 2000 × 1000", 0.1),
    ("stocks", 0.1),
    ("embeddings", 0.05),
    ("golub", 0.6),
    ("leukemia-4433", 0.45),
]
VARIANTS = {
    **{solver: {"solver": solver} for solver in ("auto", "cd", "pcd", "newton")},
    **{
        f"{solver}, {step}": {"solver": solver, "step": step}
        for solver in ("ista", "fista")
        for step in ("constant", "previous", "bb")
    },
    "pcd, all pairs": {"solver": "pcd", "working_set": False},
}
MAX_VARIABLES_FOR_ALL_PAIRS = 1000  # the gene tables would take many minutes


def column(X, lam):
    is_narrow = X.shape[1] <= MAX_VARIABLES_FOR_ALL_PAIRS
    names = [
        name for name, options in VARIANTS.items() if is_narrow or options.get("working_set", True)
    ]
    calls = [partial(ct.fit, X, lam, **VARIANTS[name]) for name in names]
    results = timed(*calls[:4], repeats=5) + timed(*calls[4:], repeats=1)
    for _, graph in results:
        assert graph.converged and abs(graph.objective / results[0][1].objective - 1) < 1e-6
    cells = {name: f"{s:.3f} ({graph.n_iter})" for name, (s, graph) in zip(names, results)}
    return [cells.get(name, "not run") for name in VARIANTS]


def path_row(name, X, lam):
    (cold, _), (path, _) = timed(
        partial(ct.fit, X, lam), partial(ct.path, X, lam_min=lam), repeats=9
    )
    return (
        f"{name}, down to {lam}",
        f"{path:.2f}",
        f"{path / cold:.1f}",
        f"5, {verdict(path <= 5 * cold)}",
    )


if __name__ == "__main__":
    data = arguments(__doc__).data
    problems = [(name, load(data, name), lam) for name, lam in CASES]
    table(
        ["20-point path", "seconds", "cold fits", "target"], [path_row(*case) for case in problems]
    )
    columns = [column(X, lam) for _, X, lam in problems]
    table(
        ["seconds (iterations)", *(f"{name}, {lam}" for name, lam in CASES)],
        zip(VARIANTS, *columns),
    )
