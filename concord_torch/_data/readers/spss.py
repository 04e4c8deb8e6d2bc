"""SPSS files. ReadStat can crash on a damaged one, so it runs in a process of its own."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from ..._base.runtime import limits
from ..._base.runtime.extras import import_optional

# It imports neither this package nor torch, so it starts quickly.
CHILD = """
import pickle, sys
import pyreadstat

most, encoding = float(sys.argv[1]), sys.argv[2] or None
about = pyreadstat.read_sav("data.sav", metadataonly=True, encoding=encoding)[1]
size = 8 * (about.number_rows or 0) * about.number_columns
frame = pyreadstat.read_sav("data.sav", encoding=encoding)[0] if size <= most else None
with open("frame.pickle", "wb") as stream:
    pickle.dump((size, frame, about.variable_value_labels, about.variable_measure), stream)
"""


def read_frame(content: bytes, encoding: str | None) -> tuple[Any, dict[str, Any], list[str]]:
    """A frame with declared missing values as NaN, its value labels, and its nominal columns."""
    for module in "pyreadstat", "pandas":
        import_optional(module, "spss")
    search_path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data.sav").write_bytes(content)
        done = subprocess.run(
            [sys.executable, "-c", CHILD, str(limits.allowed_size(len(content))), encoding or ""],
            cwd=folder,
            env={**os.environ, "PYTHONPATH": search_path},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
        )
        if done.returncode:
            lines = done.stderr.decode(errors="replace").splitlines()
            cause = lines[-1][:200] if lines and done.returncode == 1 else "its reader crashed"
            raise ValueError(
                f"it is a damaged or unsupported SPSS file ({cause}). Restore it, or save it again"
            )
        size, frame, labels, measures = pickle.loads(Path(folder, "frame.pickle").read_bytes())
    limits.check_expansion(size, len(content), "its table")
    return frame, labels, [name for name, kind in measures.items() if kind == "nominal"]
