"""Time fit(X) against one fit at the lam that it chose, and score that lam on a fine grid."""

import warnings

import numpy as np
from harness import arguments, load, table, timed, verdict

import concord_torch as ct

NAMES = "stocks,leukemia-4433,bsubtilis,activations,stock prices,golub,embeddings,AR(2) 500 × 1000"


def row(X, repeats):
    lam = ct.fit(X).lam
    (automatic, _), (fixed, graph) = timed(
        lambda: ct.fit(X), lambda: ct.fit(X, lam), repeats=repeats
    )
    # The grid has a lam that gives no edges, and steps of 4% on both sides of the chosen one.
    lams = [1.0, lam, *(lam * 0.96 ** np.array([-16, -10, -7, *range(-5, 0), *range(1, 7), 9]))]
    empty, chosen, *others = ct.path(X, lams).scores()
    share = (empty - chosen) / (empty - min(chosen, *others))
    times = f"{automatic:.3g}", f"{fixed:.3g}", f"{automatic / fixed:.1f}"
    return (
        f"{lam:.3g}",
        f"{graph.n_edges:,}",
        *times,
        f"{share:.2%}",
        verdict(automatic <= 4 * fixed and share >= 0.995),
    )


if __name__ == "__main__":
    args = arguments(__doc__, only=NAMES, repeats=3)
    warnings.simplefilter("ignore")
    header = [
        "data",
        "lam",
        "edges",
        "`fit(X)`, s",
        "`fit(X, lam)`, s",
        "ratio",
        "share of the gain",
        "target, 4 and 99.5%",
    ]
    table(header, ([n, *row(load(args.data, n), args.repeats)] for n in args.only.split(",")))
