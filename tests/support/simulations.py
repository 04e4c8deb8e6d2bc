"""Tables with a known graph, of the kinds that break a plain test. Benchmarks use them too.

A graph is a matrix of partial correlations with a zero diagonal, and ``rng`` a NumPy generator.
"""

import numpy as np
import scipy.linalg


def graph_of(precision):
    scale = precision.diagonal() ** -0.5
    graph = np.eye(len(precision)) - precision * np.outer(scale, scale)
    return graph * (np.abs(graph) > 1e-9)


def sparse(rng, p):
    """Three edges to a node on average, of 0.2 to 0.35, scaled to keep the precision definite."""
    graph, (rows, columns) = np.zeros((p, p)), np.triu_indices(p, 1)
    chosen = rng.random(len(rows)) < 3 / (p - 1)
    sizes = rng.uniform(0.2, 0.35, chosen.sum()) * rng.choice([-1, 1], chosen.sum())
    graph[rows[chosen], columns[chosen]] = graph[columns[chosen], rows[chosen]] = sizes
    return graph / max(1, np.linalg.eigvalsh(graph).max() / 0.85)


def chain(p):
    return graph_of(np.linalg.inv(scipy.linalg.toeplitz(0.7 ** np.arange(p))))


def ar2(p):
    return -scipy.linalg.toeplitz(np.r_[0, 0.45, 0.4, np.zeros(p - 3)])


def _of_regressions(slopes, noise):
    """Each variable is ``slopes`` times the others, plus noise of this variance."""
    rest = np.eye(len(slopes)) - slopes
    return graph_of(rest.T / noise @ rest)


def stars(p, hubs):
    """Each leaf correlates with its hub by 0.6."""
    slopes, hub_of = np.zeros((p, p)), np.arange(p) // (p // hubs) * (p // hubs)
    is_leaf = hub_of != np.arange(p)
    slopes[is_leaf, hub_of[is_leaf]] = 0.6
    return _of_regressions(slopes, np.where(is_leaf, 0.64, 1))


def regulated(rng, p):
    """Three of 20 regulators explain four fifths of each other variable."""
    slopes = np.zeros((p, p))
    for row in slopes[20:]:
        row[rng.permutation(20)[:3]] = rng.choice([-1, 1], 3) * (0.8 / 3) ** 0.5
    return _of_regressions(slopes, np.where(np.arange(p) < 20, 1, 0.2))


def changed(rng, graph, share=0.2):
    """The graph and a copy in which this share of the edges is lost (7 in 10) or reversed."""
    other, edges = graph.copy(), rng.permutation(np.argwhere(np.triu(graph)))
    i, j = edges[: int(share * len(edges))].T
    other[i, j] = other[j, i] = -graph[i, j] * (rng.random(len(i)) >= 0.7)
    largest = max(np.linalg.eigvalsh(one).max() for one in (graph, other))
    return graph / max(1, largest + 0.1), other / max(1, largest + 0.1)


def with_graph(noise, graph):
    """Independent columns of unit variance, mixed to have this graph."""
    covariance = np.linalg.inv(np.eye(len(graph)) - graph)
    root = np.linalg.cholesky(covariance)
    return noise @ root.T / covariance.diagonal() ** 0.5


def gaussian(rng, n, graph):
    return with_graph(rng.normal(size=(n, len(graph))), graph)


def _autoregressive(noise, memory):
    """Along the first axis, with unit variance from the start."""
    values = noise * np.sqrt(1 - np.square(memory))
    values[0] = noise[0]
    for before, now in zip(values, values[1:]):
        now += memory * before
    return values


def series(rng, n, graph, memory):
    return with_graph(_autoregressive(rng.normal(size=(n, len(graph))), memory), graph)


def seasonal(rng, n, graph, period):
    """Each row remembers the one a period before."""
    noise = rng.normal(size=(-(-n // period), period, len(graph)))
    return with_graph(_autoregressive(noise, 0.7).reshape(-1, len(graph))[:n], graph)


def band_passed(rng, n, graph):
    """Only 0.02 to 0.2 cycles a row are kept."""
    spectrum = np.fft.rfft(gaussian(rng, n, graph), axis=0)
    spectrum[np.abs(np.fft.rfftfreq(n) - 0.11) > 0.09] = 0
    return np.fft.irfft(spectrum, n, axis=0)


def clustered(rng, count, size, graph, kind="means"):
    """Rows sorted by cluster, and their labels. Clusters have own means, drift or factors."""
    p = len(graph)
    noise, means = rng.normal(size=(size, count, p)), rng.normal(size=(count, p))
    if kind == "factors":
        scores, loadings = rng.normal(size=(size, count, 2)), rng.normal(size=(count, 2, p))
        noise += np.einsum("tck,ckp->tcp", scores, loadings) / 2
    else:
        noise = _autoregressive(noise, 0.7) + means / 2 if kind == "drift" else noise + means
    return with_graph(noise.swapaxes(0, 1).reshape(-1, p), graph), np.arange(count).repeat(size)


def with_factors(rng, n, graph, count):
    """The rows, and the (p, count) loadings of the factors that were added to them."""
    loadings = rng.normal(0, 1.5 / count**0.5, (len(graph), count))
    return gaussian(rng, n, graph) + rng.normal(size=(n, count)) @ loadings.T, loadings


def layer_norm(rng, X):
    centred = X - X.mean(axis=1, keepdims=True)
    gain, shift = rng.uniform(0.5, 1.5, X.shape[1]), rng.normal(size=X.shape[1])
    return centred / centred.std(axis=1, keepdims=True) * gain + shift


def without_components(X, count):
    left, sizes, right = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    return left[:, count:] * sizes[count:] @ right[count:]


def items(rng, X, levels):
    thresholds = np.linspace(-1.3, 1.3, levels - 1) * (levels > 2)
    return np.digitize(X + rng.uniform(-0.5, 0.5, X.shape[1]), thresholds).astype(float)


def counts(rng, X, log_mean=-1.5):
    """Poisson counts of log-normal rates, with a depth for each row. About 70% are zero."""
    log_rates = X + rng.normal(log_mean, 0.8, X.shape[1]) + rng.normal(0, 0.6, (len(X), 1))
    found = rng.poisson(np.exp(log_rates)).astype(float)
    return found[found.sum(axis=1) > 0]


def with_missing(rng, X, share):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def two_tables(rng, graphs, sizes, shared=0.0, df=None):
    """With ``shared``, their noises correlate by so much. With ``df``, rows are Student's t."""
    one, other = (rng.normal(size=(n, len(graphs[0]))) for n in sizes)
    scales = [np.sqrt(rng.chisquare(df, (n, 1)) / df) if df else 1 for n in sizes]
    if shared:
        other, scales[1] = shared * one + (1 - shared**2) ** 0.5 * other, scales[0]
    return with_graph(one, graphs[0]) / scales[0], with_graph(other, graphs[1]) / scales[1]


def score(result, truth, min_size=0.0):
    """The false share of the edges, the share of the true ones found, and the coverage of these."""
    wanted = truth[tuple(result.edge_index.numpy())]
    is_true, (low, high) = np.abs(wanted) > min_size, result.edge_interval.numpy().T
    covered = ((low <= wanted) & (wanted <= high))[is_true]
    return (
        (~is_true).sum() / max(len(wanted), 1),
        is_true.sum() / max((np.abs(truth) > min_size).sum(), 1),
        covered.mean() if len(covered) else np.nan,
    )
