"""Dense NumPy and cvxpy versions of the problem. They share no code with the package."""

import numpy as np
import torch


def dense(tensor):
    return tensor.detach().to_dense().cpu().double().numpy()


def correlated(n, p, seed=0):
    """Data with a common factor and local mixing, on unequal scales."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(p) + rng.normal(size=(p, p)) * (rng.random((p, p)) < 2 / p)
    data = rng.normal(size=(n, p)) @ mixing + 0.5 * rng.normal(size=(n, 1))
    return torch.from_numpy(data * rng.uniform(0.5, 2, p) + rng.normal(size=p))


def covariance(X, standardize=True):
    X = np.asarray(X, dtype=np.float64)
    return np.atleast_2d(np.corrcoef(X.T) if standardize else np.cov(X.T, bias=True))


def lam_matrix(lam, p):
    matrix = np.array(np.broadcast_to(np.asarray(lam, dtype=np.float64), (p, p)))
    np.fill_diagonal(matrix, 0)
    return matrix


def l1_term(omega, lam):
    return (lam_matrix(lam, len(omega))[omega != 0] * np.abs(omega[omega != 0])).sum()


def objective(omega, S, lam, ridge=0.0):
    smooth = -np.log(np.diag(omega)).sum() + np.trace(omega @ S @ omega) / 2
    return smooth + l1_term(omega, lam) + ridge / 2 * (omega**2).sum()


def gradient(omega, S, ridge=0.0):
    product = omega @ S
    return (product + product.T) / 2 - np.diag(1 / np.diag(omega)) + ridge * omega


def residual(omega, G, lam):
    lam = lam_matrix(lam, len(omega))
    on_edges = np.abs(G + np.copysign(lam, omega))
    return np.where(omega != 0, on_edges, np.maximum(np.abs(G) - lam, 0)).max()


def kkt(graph, X, lam, ridge=0.0, standardize=True):
    omega = dense(graph.omega)
    return residual(omega, gradient(omega, covariance(X, standardize), ridge), lam)


def root_of(S):
    values, vectors = np.linalg.eigh(S)
    return vectors * np.sqrt(values.clip(0))


def concord_loss(omega, S):
    import cvxpy  # it is slow to import, and the ranks' processes have no use for it

    return -cvxpy.sum(cvxpy.log(cvxpy.diag(omega))) + cvxpy.sum_squares(omega @ root_of(S)) / 2


def minimise(loss, S, lam, ridge=0.0):
    """The minimiser and the minimum of loss(omega, S) with the penalties."""
    import cvxpy

    omega, lam = cvxpy.Variable(S.shape, symmetric=True), lam_matrix(lam, len(S))
    forbidden = np.isinf(lam)
    penalty = cvxpy.sum(cvxpy.multiply(np.where(forbidden, 0, lam), cvxpy.abs(omega)))
    total = loss(omega, S) + penalty + ridge / 2 * cvxpy.sum_squares(omega)
    problem = cvxpy.Problem(
        cvxpy.Minimize(total), [omega[forbidden] == 0] if forbidden.any() else []
    )
    problem.solve(solver="CLARABEL")
    return omega.value, problem.value


def mixed_lam(p, seed=0):
    """A symmetric matrix with free, forbidden and ordinary pairs."""
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.choice([0, 0.05, 0.1, 0.3, np.inf], size=(p, p)), 1)
    return upper + upper.T


# The sample on which SPACE oscillates: Khare, Oh and Rajaratnam (2015), supplement, equation 41.
SPACE_SAMPLE = np.array(
    [
        [0.659253, -0.635923, 0.492419],
        [0.994414, -1.015863, 1.115863],
        [-1.150266, 1.141668, -1.135115],
        [-0.503401, 0.510117, -0.473166],
    ]
)
SPACE_LAM = 0.2 / (2 * 3)  # their columns have squared length 3, and they count each pair once
