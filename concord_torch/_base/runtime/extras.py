"""Late imports of optional packages."""

from __future__ import annotations

import importlib
from typing import Any


def import_optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {error.name}, which is optional. In the clone of concord_torch, run: "
            f'pip install ".[{extra}]"',
            name=error.name,
        ) from error
