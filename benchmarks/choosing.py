"""fit(X) against one fit at the lam that it chose, and its choice against a fine grid's."""

import warnings

import numpy as np
from harness import arguments, load, table, timed, verdict

import concord_torch as ct

NAMES = "stocks,leukemia-4433,bsubtilis,activations,stock prices,golub,embeddings,AR(2) 500 × 1000"


def row(X, repeats):
    lam = ct.fit(X).lam
    (chosen, _), (given, graph) = timed(lambda: ct.fit(X), lambda: ct.fit(X, lam), repeats=repeats)
    # A lam with no edges, and 4% steps on both sides of the choice.
    lams = [1.0, lam, *(lam * 0.96 ** np.array([-16, -10, -7, *range(-5, 0), *range(1, 7), 9]))]
    empty, own, *others = ct.path(X, lams).scores()
    share = (empty - own) / (empty - min(own, *others))
    times = f"{chosen:.3g}", f"{given:.3g}", f"{chosen / given:.1f}"
    return (
        f"{lam:.3g}",
        f"{graph.n_edges:,}",
        *times,
        f"{share:.2%}",
        verdict(chosen <= 4 * given and share >= 0.995),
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
