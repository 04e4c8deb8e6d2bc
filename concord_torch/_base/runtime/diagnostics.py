"""How the package raises its warnings, and names columns in them."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from ... import ConcordWarning

Name = str | int


def warn(message: str, category: type[ConcordWarning] = ConcordWarning) -> None:
    """Warn from the first frame outside the package, however deep the call is."""
    package = f"{Path(__file__).parents[2]}{os.sep}"
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def name_columns(indices: Sequence[int], names: Sequence[Name] | None) -> str:
    """Say "column 3" or "columns 'a', 'b'", cut short when there are many."""
    shown = ", ".join(repr(index if names is None else names[index]) for index in indices[:10])
    rest = f" and {len(indices) - 10} more" if len(indices) > 10 else ""
    return f"column{'s' if len(indices) > 1 else ''} {shown}{rest}"
