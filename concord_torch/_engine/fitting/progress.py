"""The progress bar."""

from __future__ import annotations

import math
import sys
import time
from typing import Any

from ..optimization.solution import Round

DELAY_SECONDS = 2.0


class ProgressBar:
    """With ``wanted=None`` it appears only in a terminal or notebook, and only on a long run."""

    def __init__(self, wanted: bool | None, label: str) -> None:
        is_interactive = "ipykernel" in sys.modules or (
            sys.stderr is not None and sys.stderr.isatty()
        )
        self._enabled = is_interactive if wanted is None else wanted
        self._appears_at = time.monotonic() + (DELAY_SECONDS if wanted is None else 0)
        self._label = label
        self._bar: Any = None

    def __enter__(self) -> ProgressBar:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, fraction: float, note: str) -> None:
        if not self._enabled or time.monotonic() < self._appears_at:
            return
        if self._bar is None:
            from tqdm.auto import tqdm  # it is slow to import

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=1.0, desc=self._label, bar_format=layout, leave=False)
        self._bar.n = min(max(fraction, self._bar.n), 1.0)
        self._bar.set_postfix_str(note)

    def show_rounds(self, rounds: list[Round], tol: float) -> None:
        """The bar is the share of the way to ``tol``, on a logarithmic scale."""
        first, last = max(rounds[0].kkt), max(rounds[-1].kkt)
        fraction = math.log(first / last) / math.log(first / tol) if min(first, last) > tol else 1
        self.show(fraction, f"{sum(rounds[-1].n_edges):,} edges, kkt {last:.1e}")
