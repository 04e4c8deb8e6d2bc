"""The gradient of the gain, from its two minimisers."""

from __future__ import annotations

from torch import Tensor

from .._base.sparse import Symmetric
from .._engine.problem.forms import Form
from .._kernels.operands import Rows


def gain_gradient(
    form: Form, unit: Tensor, omega: Symmetric, restricted: Symmetric | None, is_whole: bool
) -> Tensor:
    """For the (n, p) standardised rows, whose products are S or, unless ``is_whole``, part of it.

    The gradient of a minimum is that of Q with its minimiser held fixed (Danskin). That is
    Z (A² - Ω²) with A the restricted one, which sparse products give.
    """

    def pulled(basis: Tensor) -> Tensor:
        def twice(matrix: Symmetric) -> Tensor:
            once = form.backend.multiply(Rows(basis, form.p, False), matrix)
            return form.backend.multiply(Rows(once.contiguous(), form.p, False), matrix)

        return twice(omega).neg_().add_(basis if restricted is None else twice(restricted))

    is_at_hand = is_whole and not form.rows.is_covariance
    basis = form.rows.basis if is_at_hand else unit.T.contiguous()
    gradient = pulled(basis)
    # Standardising takes off whatever would only rescale a column.
    inward = (gradient * basis).sum(dim=1) if is_whole else pulled(form.rows.basis).diagonal()
    return gradient.addcmul_(basis, inward[:, None], value=-1).T
