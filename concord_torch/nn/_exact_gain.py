"""The gradient of the gain, from its two minimisers."""

from __future__ import annotations

from torch import Tensor

from .._base.sparse import Symmetric
from .._engine.problem.forms import Form
from .._kernels.operands import Rows


def gain_gradient(
    form: Form, unit: Tensor, omega: Symmetric, restricted: Symmetric | None, is_whole: bool
) -> Tensor:
    """The gradient for the (n, p) standardised rows, which make up all of S if `is_whole`.

    The gradient of a minimum is that of Q with its minimiser held fixed (Danskin). That is
    Z (A² - Ω²) with A the restricted one, which sparse products give.
    """

    def gradient_for(basis: Tensor) -> Tensor:
        def times_square(matrix: Symmetric) -> Tensor:
            once = form.backend.multiply(Rows(basis, form.p, False), matrix)
            return form.backend.multiply(Rows(once.contiguous(), form.p, False), matrix)

        return (
            times_square(omega)
            .neg_()
            .add_(basis if restricted is None else times_square(restricted))
        )

    form_has_rows = is_whole and not form.rows.is_covariance
    basis = form.rows.basis if form_has_rows else unit.T.contiguous()
    gradient = gradient_for(basis)
    # Standardising removes the radial component, which would only rescale a column.
    radial = (gradient * basis).sum(dim=1) if is_whole else gradient_for(form.rows.basis).diagonal()
    return gradient.addcmul_(basis, radial[:, None], value=-1).T
