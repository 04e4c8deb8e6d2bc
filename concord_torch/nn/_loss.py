"""The CONCORD objective with Ω as a parameter."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .._base.runtime.names import public
from .._base.runtime.precision import full_precision
from .._data.validation import scalars
from .._engine.problem.forms import correlation_of
from ._activations import as_rows, differentiable_correlation, moments_of, nan_loss


@public("concord_torch.nn")
class ConcordLoss(nn.Module):
    """The CONCORD objective Q(Ω; S(z)) with a learnable Ω, to learn a graph from minibatches.

    Call `proximal_step` after each step of the optimiser. To shape `z` itself, use
    `ConcordRegularizer`: this loss is lowest when the features are copies of each other.

    Args:
        n_features: The number of features, p.
        lam: The strength of the L1 penalty, as for `fit`.
        feature_dim: The dimension of the features. All other dimensions count as samples.

    Attributes:
        log_diagonal: The parameter that holds the logarithm of Ω's diagonal.
        off_diagonal: The parameter that holds Ω's upper triangle, row by row.

    Example:
        >>> import torch
        >>> from concord_torch import datasets
        >>> X = datasets.ar2(500, 6, dtype=torch.float32).X
        >>> criterion = ConcordLoss(6, lam=0.1)
        >>> optimizer = torch.optim.SGD(criterion.parameters(), lr=0.05)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     criterion(X).backward()
        ...     optimizer.step()
        ...     criterion.proximal_step()
        >>> bool(criterion.omega[0, 1] != 0), bool(criterion.omega[0, 5] == 0)
        (True, True)
    """

    def __init__(self, n_features: int, lam: float = 0.1, *, feature_dim: int = -1) -> None:
        super().__init__()
        self.n_features = p = scalars.integer("n_features", n_features, 1)
        self.lam, self.feature_dim = scalars.non_negative("lam", lam), feature_dim
        self.log_diagonal = nn.Parameter(torch.zeros(p))
        self.off_diagonal = nn.Parameter(torch.zeros(p * (p - 1) // 2))
        self._signs: Tensor | None = None  # of the edges before the optimiser's step

    def extra_repr(self) -> str:
        """Return the settings that `repr` shows."""
        return f"{self.n_features}, lam={self.lam}, feature_dim={self.feature_dim}"

    @property
    def omega(self) -> Tensor:
        """Ω as a dense symmetric matrix with a positive diagonal."""
        upper = self.off_diagonal.new_zeros(self.n_features, self.n_features)
        upper = upper.index_put(self._upper_triangle(), self.off_diagonal)
        return upper + upper.T + self.log_diagonal.exp().diag()

    @property
    def partial_correlation(self) -> Tensor:
        """The partial correlations as a dense matrix with ones on the diagonal."""
        factor = (-self.log_diagonal / 2).exp()
        return (-self.omega * factor * factor[:, None]).fill_diagonal_(1)

    @torch.compiler.disable
    def forward(self, z: Tensor, mask: Tensor | None = None) -> Tensor:
        """Compute the objective on one batch.

        Args:
            z: The features.
            mask: Has the shape of `z` without `feature_dim`, and is False or 0 at padding.

        Returns:
            A scalar. It is zero for fewer than two rows, and NaN for a non-finite batch.

        Raises:
            ValueError: If `z` has the wrong number of features, or `mask` is not a 0/1 mask
                that fits it.
        """
        rows = as_rows(z, mask, self.feature_dim, self.n_features)
        batch, parameters = moments_of(rows), self.log_diagonal.sum() + self.off_diagonal.sum()
        if self._signs is None and torch.is_grad_enabled():
            self._signs = self.off_diagonal.detach().sign()
        if not batch.is_finite():
            return nan_loss(rows) * parameters
        if batch.weight < 2:
            return (rows * 0).sum() * parameters
        with full_precision(rows.device):
            correlation = correlation_of(batch.covariance)[0]
            # As in fit, a constant feature counts as an independent one.
            correlation = correlation.to(rows.dtype).fill_diagonal_(1)
            return self._objective(differentiable_correlation(correlation, rows, batch))

    @torch.no_grad()
    def proximal_step(self) -> None:
        """Set to exactly zero each edge that crossed zero, or left it against its gradient.

        The gradient already holds the penalty's subgradient, so this completes the soft threshold
        whatever step sizes the optimiser chose. Call it before the gradients are cleared.

        Raises:
            RuntimeError: If the gradients were already cleared.
        """
        gradient = self.off_diagonal.grad
        if self._signs is None:  # no forward pass since the last call
            return
        if gradient is None:
            raise RuntimeError("call proximal_step after optimizer.step() and before zero_grad()")
        side = torch.where(self._signs == 0, -gradient.sign(), self._signs)
        self.off_diagonal.masked_fill_(self.off_diagonal * side <= 0, 0)
        self._signs = None

    def _objective(self, correlation: Tensor) -> Tensor:
        """Q, whose gradient for the parameters is its subgradient of least norm."""
        edges, log_diagonal = (
            p.to(correlation.dtype) for p in (self.off_diagonal, self.log_diagonal)
        )
        omega = self.omega.detach().to(correlation.dtype)
        product = omega @ correlation
        penalty = 2 * self.lam * edges.detach().abs().sum()
        value = (product * omega).sum() / 2 - log_diagonal.detach().sum() + penalty
        with torch.no_grad():
            gradient = (product + product.T)[self._upper_triangle()]
            at_zero = gradient - gradient.clamp(-2 * self.lam, 2 * self.lam)
            on_edges = torch.where(edges == 0, at_zero, gradient + 2 * self.lam * edges.sign())
            on_diagonal = product.diagonal() * omega.diagonal() - 1
        linear = (on_edges * edges).sum() + (on_diagonal * log_diagonal).sum()
        return value + (linear - linear.detach())

    def _upper_triangle(self) -> tuple[Tensor, ...]:
        p = self.n_features
        return tuple(torch.triu_indices(p, p, 1, device=self.off_diagonal.device))
