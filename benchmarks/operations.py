"""Counts operations and host reads as on a GPU, both without and with the CUDA kernels."""

import sys
import warnings
from pathlib import Path

from harness import arguments, table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from counted_calls import CALLS, count  # noqa: E402

if __name__ == "__main__":
    arguments(__doc__, data=False)
    warnings.simplefilter("ignore")
    table(["call", "operations", "host reads"], ((name, *count(name)) for name in CALLS))
