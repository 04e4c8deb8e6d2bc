"""Counts operations and host reads as on a GPU, both without and with the CUDA kernels."""

import argparse
import sys
import warnings
from pathlib import Path

import torch
from harness import load, table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from counted_calls import CALLS, count, count_fit, like_activations  # noqa: E402


def larger_fits(folder):
    simulated, chain = like_activations(), "AR(2) 2000 × 1000"
    yield "simulated 8050 × 384, lam 0.1", *count_fit(simulated)
    yield f"{chain}, lam 0.1", *count_fit(load(folder, chain))
    if folder is not None:
        for name, lam in ("activations", 0.1), ("activations", 0.05), ("stocks", 0.1):
            yield f"{name}, lam {lam}", *count_fit(load(folder, name), lam)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder of data sets, for more rows")
    parser.add_argument("--threads", type=int, default=2)
    given = parser.parse_args()
    torch.set_num_threads(given.threads)
    warnings.simplefilter("ignore")
    table(["call", "operations", "host reads"], ((name, *count(name)) for name in CALLS))
    table(["`fit` with the kernels", "operations", "host reads"], larger_fits(given.data))
