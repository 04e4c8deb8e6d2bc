"""A result of each stored layout, ways to damage its file, and what `load` owes such a file.

``random`` needs only ``choice`` and ``randrange``, so a fuzzer's bytes can drive the damage.
"""

import json
import math
import warnings

import numpy as np
import simulations as sim

import concord_torch as ct

VALUES = [
    *(None, True, False, 0, 1, -1, 2, 3, 10**6, 2**62, 10**400, 0.5, -0.5, 1.0, 1e-320, 1e308),
    *(math.inf, -math.inf, math.nan, "", "a\nb", "rank", "ordinal", "gaussian", "\ud800"),
    *("pearson", "pairwise", "complete cases", "independent", "bartlett", "jackknife"),
    *([], [1], [3, 4], ["a", "b"], [[]], {}, {"a": None}),
]
CELLS = [0, 1, -1, 2, -2, 0.5, 5, 9e5, -9e5, 1e18, 1e29, 1e-30, 1e-320, 1e308, np.inf, np.nan]
DTYPES = ["f2", "f4", "f8", ">f8", "i1", "i4", "i8", "u1", "u8", "?", "c8", "U3"]


def results():
    """By name. Few rows are conditioned on neighbours, and many on all others."""
    rng = np.random.default_rng(0)
    X, Y = sim.two_tables(rng, (sim.chain(6), -sim.chain(6)), (200, 200))
    few = X[:24], Y[:24]
    gaps, items = sim.with_missing(rng, X[:40], 0.03), sim.items(rng, X[:24], 4)
    covariances = tuple(np.cov(one.T) for one in few)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ct.ConcordWarning)
        return {
            "graph": ct.fit(X, 0.1),
            "unscaled": ct.fit(X.astype("f4"), np.full((6, 6), 0.1), standardize=False),
            "all others": ct.infer(X, factors=1),
            "neighbours": ct.infer(few[0], covariates=Y[:24, 0]),
            "series": ct.infer(few[0], series=True),
            "gaps": ct.infer(gaps, missing="impute"),
            "items": ct.infer(items, transform="ordinal", clusters=np.arange(24) // 3),
            "change": ct.compare(X, Y, min_size=0.05),
            "paired": ct.compare(*few, paired=True, clusters=np.arange(24) // 3),
            "covariances": ct.compare(covariance=covariances, n_samples=24, transform=None),
        }


def read(path):
    """The header's entries and the arrays, together."""
    with np.load(path) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").tobytes()) | arrays


def write(path, contents):
    arrays = {name: one for name, one in contents.items() if isinstance(one, np.ndarray)}
    header = json.dumps({name: one for name, one in contents.items() if name not in arrays})
    np.savez(path, header=np.frombuffer(header.encode(), np.uint8), **arrays)
    return path


def damaged(contents, random):
    """A copy with one entry removed, replaced or altered, at any depth."""
    copy = contents.copy()
    key = random.choice(list(copy) if isinstance(copy, dict) else range(len(copy)))
    old, way = copy[key], random.randrange(10)
    if way == 0:
        del copy[key]
    elif way == 1 and isinstance(copy, dict):
        copy[key] = random.choice(list(copy.values()))
    elif way > 2 and isinstance(old, np.ndarray):
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            copy[key] = np.asarray(_altered(old, random))
    elif way > 2 and isinstance(old, dict | list) and old:
        copy[key] = damaged(old, random)
    else:
        copy[key] = random.choice(VALUES)
    return copy


def _altered(array, random):
    way = random.randrange(8)
    if way == 0 or array.dtype.kind == "U":
        return np.ones_like(array, "f8") if way else array.astype(random.choice(DTYPES))
    if way == 1 or not array.size:
        return random.choice([array[None], array.T, array.ravel(), np.zeros((), array.dtype)])
    if way == 2 and array.ndim:
        axis = random.randrange(array.ndim)
        length = random.choice([0, 1, 2, array.shape[axis] - 1, array.shape[axis] + 1])
        return array.take(range(length), axis, mode="wrap")
    if way == 3:
        return np.flip(array)
    cell, copy = np.array(random.choice(CELLS)).astype(array.dtype), array.copy()
    if way == 4 and array.ndim:
        copy[random.randrange(len(array))] = cell
    else:
        copy.flat[slice(None) if way == 5 else random.randrange(array.size)] = cell
    return copy


def load_and_use(path):
    """Either one line refuses the file, and this gives None, or the result's answers are sane."""
    try:
        result = ct.load(path)
    except ValueError as error:
        if str(error).startswith(str(path)) and str(error).isprintable():
            return None
        raise
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ct.ConcordWarning)
        assert repr(result).isprintable() and result.units and result.summary()
        assert len(result.to_pandas()) == result.n_edges and result.edge_weight.isfinite().all()
        assert result.nodes().notna().all(axis=None)
    if not isinstance(result, ct.Comparison):
        assert not result.precision.values().isnan().any()
    if not isinstance(result, ct.Graph):
        assert (result.edge_interval.diff() >= 0).all()
        names = result.names or range(result.n_nodes)
        for a, b in (0, 1), (2, -1):
            if len(set(names)) == len(names) > 3:
                *values, (low, high), p_value = result.test(names[a], names[b])
                assert np.isfinite(values).all() and -2 <= low <= high <= 2 and 0 <= p_value <= 1
    return result
