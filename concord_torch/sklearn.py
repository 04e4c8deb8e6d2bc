"""A scikit-learn estimator that can replace `GraphicalLasso`."""

from __future__ import annotations

import warnings
from typing import Any, NoReturn, cast

import numpy as np
import scipy.linalg

from ._base.runtime.extras import import_optional
from ._data.validation.frames import is_frame
from ._data.validation.types import Lam, Matrix
from ._results.data_table import DataTable

import_optional("sklearn", "sklearn")

from sklearn.covariance import EmpiricalCovariance  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from ._api.fit import fit  # noqa: E402
from ._api.refit import refit  # noqa: E402
from ._base.runtime.diagnostics import warn  # noqa: E402
from ._data.transforms.learned import Scores, applied, learn  # noqa: E402
from ._data.validation.arrays import as_table  # noqa: E402
from ._engine.optimization.safeguards import NoMinimumError  # noqa: E402

__all__ = ["Concord"]

FALLBACK_RIDGE = 0.01


class _HiddenParameter:
    """scikit-learn treats any object with an attribute ``transform`` as a transformer."""

    def __get__(self, estimator: object, owner: type) -> NoReturn:
        raise AttributeError('Concord is no transformer; read get_params()["transform"]')

    def __set__(self, estimator: object, value: str | None) -> None:
        vars(estimator)["transform"] = value


class Concord(EmpiricalCovariance):
    """Select edges with `fit`, then estimate the precision on them with `refit`.

    The parameters are those of `concord_torch.fit`. With a `transform`, `score` and `mahalanobis`
    apply it to their rows, and the matrices are in `graph_.units`.

    Args:
        lam: The penalty: a number or a (p, p) matrix. `None` or `"ebic"` chooses it by the
            extended BIC, and `"cv"` by cross-validation. `None` stops at half of the pairs.
        n_edges: In place of `lam`, about how many edges to find.
        loss: `"concord"`, `"gaussian"`, `"symlasso"` or `"space"`.
        penalty: `"l1"`, `"mcp"` or `"scad"`.
        gamma: The concavity parameter of MCP or SCAD.
        ridge: The weight of a ridge penalty in the selection of edges.
        standardize: Whether to scale the columns to unit variance to select edges.
        solver: `"auto"`, `"cd"`, `"pcd"`, `"ista"`, `"fista"` or `"newton"`.
        tol: The largest KKT residual to accept in the selection of edges.
        max_iter: A limit on the iterations of the selection of edges.
        transform: A transform of the columns, as for `fit`. Read it back with `get_params`,
            since scikit-learn takes an estimator with this attribute for a transformer.

    Attributes:
        graph_ (Graph): The selected graph.
        lam_ (float | Tensor): The lam that was given or chosen.
        partial_correlation_ (np.ndarray): The graph's partial correlations, as a dense array.
        precision_ (np.ndarray): The dense, positive definite precision.
        covariance_ (np.ndarray): The inverse of `precision_`.
        location_ (np.ndarray): The mean of each column.
        n_iter_ (int): The number of iterations that the selection took, and at least 1.
        n_features_in_ (int): The number of columns seen by `fit`.
        feature_names_in_ (np.ndarray): The names of those columns, if all were strings.

    Example:
        >>> from concord_torch import datasets
        >>> Concord(lam=0.1).fit(datasets.ar2(300, 4).X.numpy()).precision_.shape
        (4, 4)
    """

    # The base class reads these two.
    store_precision = True
    assume_centered = False
    transform = _HiddenParameter()

    def __init__(
        self,
        lam: Lam | str | None = None,
        *,
        n_edges: int | None = None,
        loss: str = "concord",
        penalty: str = "l1",
        gamma: float | None = None,
        ridge: float = 0.0,
        standardize: bool = True,
        solver: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        transform: str | None = None,
    ) -> None:
        self.lam = lam
        self.n_edges = n_edges
        self.loss = loss
        self.penalty = penalty
        self.gamma = gamma
        self.ridge = ridge
        self.standardize = standardize
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.transform = transform

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters of the estimator.

        Args:
            deep: Ignored, since no parameter is an estimator.

        Returns:
            The value of each parameter, by name.
        """
        return {name: vars(self).get(name) for name in self._get_param_names()}

    def fit(self, X: Matrix, y: object = None) -> Concord:
        """Select the edges and estimate the precision.

        Args:
            X: An (n, p) table with no missing values.
            y: Ignored.

        Returns:
            The estimator itself.

        Raises:
            ValueError: If `X` has missing values or fewer than 2 rows, or a parameter is invalid.

        Warns:
            ConcordWarning: If the likelihood has no maximum on the edges, so that a ridge is added.
        """
        X = _for_scikit_learn(X)
        data = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        self.graph_ = fit(X if hasattr(self, "feature_names_in_") else data, **self.get_params())
        if self.graph_.transform is not None:
            learned = learn(self.graph_.transform, as_table(data, "X").values, self.graph_.names)
            data, self._scores = learned.rows.numpy(), learned.scores and tuple(learned.scores)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "constant column")  # fit has just said so
            try:
                # Log-ratios sum to zero, so their covariance is singular.
                ridge = FALLBACK_RIDGE if self.graph_.transform == "clr" else 0.0
                precision = refit(self.graph_, data, ridge=ridge)
            except NoMinimumError:
                warn(
                    f"the likelihood has no maximum, so precision_ has a ridge of {FALLBACK_RIDGE}"
                )
                precision = refit(self.graph_, data, ridge=FALLBACK_RIDGE)
        self.lam_, self.n_iter_ = self.graph_.lam, max(self.graph_.n_iter, 1)
        self.partial_correlation_ = self.graph_.to_scipy().toarray()
        self.location_, self.precision_ = data.mean(axis=0), precision.to_dense().numpy()
        factor = scipy.linalg.cho_factor(self.precision_)
        self.covariance_ = scipy.linalg.cho_solve(factor, np.eye(data.shape[1]))
        return self

    def get_precision(self) -> np.ndarray:
        """Get the precision.

        Returns:
            The (p, p) array `precision_`.

        Raises:
            sklearn.exceptions.NotFittedError: If `fit` has not been called.
        """
        check_is_fitted(self)
        return self.precision_

    def score(self, X_test: Matrix, y: object = None) -> float:
        """Compute the Gaussian log-likelihood of new rows.

        Args:
            X_test: A table with the columns seen by `fit`.
            y: Ignored.

        Returns:
            The mean log-likelihood of a row.

        Raises:
            ValueError: If the table has other columns or missing values.
            sklearn.exceptions.NotFittedError: If `fit` has not been called.
        """
        return super().score(self._transformed(X_test), y)

    def mahalanobis(self, X: Matrix) -> np.ndarray:
        """Compute the squared Mahalanobis distances of rows from `location_`.

        Args:
            X: A table with the columns seen by `fit`.

        Returns:
            A squared distance for each row.

        Raises:
            ValueError: If the table has other columns or missing values.
            sklearn.exceptions.NotFittedError: If `fit` has not been called.
        """
        return super().mahalanobis(self._transformed(X))

    def _transformed(self, X: Matrix) -> Matrix:
        """Applies the transform that was learned from the training rows."""
        check_is_fitted(self)
        X = _for_scikit_learn(X)
        if self.graph_.transform is None:
            return X
        rows = as_table(validate_data(self, X, dtype=np.float64, reset=False), "X").values
        scores = Scores(*cast(Any, self._scores)) if self._scores else None
        values = applied(scores, rows, self.graph_.names).numpy()
        if not hasattr(self, "feature_names_in_"):
            return values
        return import_optional("pandas", "pandas").DataFrame(values, columns=self.feature_names_in_)


def _for_scikit_learn(X: Any) -> Any:
    """Refuses masked values, which scikit-learn would unmask, and converts other frames."""
    if np.ma.is_masked(X) or (isinstance(X, list | tuple) and any(map(np.ma.is_masked, X))):
        raise ValueError(
            "X has masked cells, and the estimator takes no missing values. Drop those rows, put "
            'an imputer before it, or use concord_torch.fit(X, missing="impute").'
        )
    if isinstance(X, DataTable) or (is_frame(X) and not hasattr(X, "to_numpy")):
        table = as_table(X, "X")
        return import_optional("pandas", "pandas").DataFrame(
            table.values.numpy(), columns=table.names
        )
    return X
