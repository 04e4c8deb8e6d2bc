"""Stability selection (Meinshausen and Bühlmann): how often each edge survives subsampling."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._base.runtime.diagnostics import Name
from .._base.runtime.names import public
from .._base.sparse import Symmetric
from .._base.storage.pickling import State, current, versioned
from .._data.validation import scalars
from .._data.validation.matrices import read_lam
from .._data.validation.types import Lam, Matrix
from .._engine.fitting.prepare import prepare
from .._engine.options import Keywords
from .._results.network import estimate_of
from .._selection.automatic import by_ebic
from .._selection.grid import check_single_fit_options
from .._selection.resampling import fitter_of, rows_of, shuffled


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """How often each edge was selected in subsamples, from `stability`.

    Attributes:
        names: The names of the variables, if the data had any.
        lam: The penalty of all the fits, as given or chosen.
        n_subsamples: The number of subsamples.
    """

    _shares: Symmetric
    names: list[Name] | None
    lam: float | Tensor
    n_subsamples: int

    def __repr__(self) -> str:
        seen = f"{len(self._shares.pattern)} edges seen in {self.n_subsamples} subsamples"
        return f"Stability({seen}, {len(self.edges())} of them in 80% or more)"

    def __getstate__(self) -> State:
        return versioned({**vars(self), "_shares": self._shares.arrays()})

    def __setstate__(self, state: State) -> None:
        state = current("Stability", state)
        vars(self).update(state, _shares=Symmetric.from_arrays(state["_shares"]))

    @property
    def frequency(self) -> Tensor:
        """A sparse (p, p) tensor with the share of the subsamples that select each edge."""
        return self._shares.coo()

    def edges(self, threshold: float = 0.8) -> list[tuple[Name, Name, float]]:
        """List the edges that were selected often.

        Args:
            threshold: The least share of the subsamples that must select an edge.

        Returns:
            Tuples of source, target and frequency, with the most frequent first.
        """
        kept = self._shares.select(self._shares.off_diagonal >= threshold)
        return kept.ranked_edges(self.names)


def stability(
    X: Matrix,
    lam: Lam | None = None,
    *,
    n_subsamples: int = 50,
    fraction: float = 0.5,
    seed: int = 0,
    **options: Unpack[Keywords],
) -> Stability:
    """Fit random subsets of the rows, and count how often each edge is selected.

    Args:
        X: One (n, p) table.
        lam: The penalty: a number or a matrix, as for `fit`. By default the extended BIC chooses
            it on the first subset.
        n_subsamples: The number of subsets.
        fraction: The share of the rows in each subset, drawn without replacement.
        seed: The seed of the subsets.
        **options: The options of `fit`, except `n_edges`, `init` and `checkpoint`.

    Returns:
        The selection frequency of each edge.

    Raises:
        ValueError: If `X` is not one table, if a subset would have fewer than 2 rows, or as for
            `fit`.
        TypeError: If an option is unknown or has the wrong type.

    Example:
        >>> import concord_torch as ct
        >>> result = ct.stability(ct.datasets.ar2(400, 2).X, lam=0.1, n_subsamples=5)
        >>> result.edges()
        [(0, 1, 1.0)]
    """
    whole = prepare(X, None, None, options)
    check_single_fit_options(whole, "stability")
    data = rows_of(whole, "stability")
    if whole.dataset.is_batch:
        raise ValueError("stability takes one problem, not a batch; call it for each")
    count = scalars.integer("n_subsamples", n_subsamples, 1)
    size = int(scalars.between("fraction", fraction, 0, 1) * len(data))
    if size < 2:
        raise ValueError(f"fraction={fraction} of {len(data)} rows leaves fewer than 2; raise it")
    generator = torch.Generator().manual_seed(scalars.integer("seed", seed, 0))
    chosen = None if lam is None else read_lam(lam, whole.form, whole.dataset.names)
    counts = Symmetric.zeros(whole.form.p, whole.dataset.scale)
    with whole.progress_bar("stability") as bar:
        for done in range(1, count + 1):
            fitter = fitter_of(whole, data[shuffled(len(data), generator, data.device)[:size]])
            chosen = by_ebic(fitter).lam if chosen is None else chosen
            found = estimate_of(fitter.graphs(fitter.solve(chosen), chosen)[0]).pattern
            counts = counts.widened(found)
            counts.off_diagonal[counts.pattern.locate(found)] += 1
            bar.show(done / count, f"{done} of {count} subsamples")
    assert chosen is not None
    return Stability(
        Symmetric(counts.pattern, counts.values / count), whole.dataset.names, chosen, count
    )
