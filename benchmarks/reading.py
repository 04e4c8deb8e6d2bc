"""read_table beside pandas.read_csv, on files of about 100 MB. Each is read in a fresh process.

Times are CPU seconds.
"""

import multiprocessing
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import arguments, peak_gb, table

import concord_torch as ct


def cases():
    rng = np.random.default_rng(0)

    def real(n, p):
        return pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")

    def labelled(frame):
        return frame.set_axis([f"row{k}" for k in range(len(frame))])

    yield "110,000 × 100, six decimals", lambda: real(110_000, 100).round(6), {}
    yield "51,000 × 100, all digits", lambda: real(51_000, 100), {}
    yield "400 × 30,000", lambda: real(400, 30_000).round(5), {}
    yield "1,100,000 × 10, labelled", lambda: labelled(real(1_100_000, 10).round(5)), {}
    yield (
        "counts of 60,000 genes, in rows",
        lambda: labelled(pd.DataFrame(rng.poisson(30, (60_000, 550))).add_prefix("s")),
        {"variables_in_rows": True},
    )
    yield (
        "5% missing",
        lambda: real(115_000, 100).round(6).mask(rng.random((115_000, 100)) < 0.05),
        {"impute": True},
    )


def measure(path, options):
    warnings.simplefilter("ignore")
    read = pd.read_csv if options is None else ct.read_table
    before, seconds = peak_gb(), []
    for _ in range(2):
        start = time.process_time()
        read(path, **(options or {}))
        seconds.append(time.process_time() - start)
    return min(seconds), peak_gb() - before


def rows(folder):
    for name, make, options in cases():
        frame, path = make(), Path(folder, "table.csv")
        frame.to_csv(path, index=not isinstance(frame.index, pd.RangeIndex))
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            ours, theirs = (pool.apply(measure, (path, own)) for own in (options, None))
        cells = (f"{seconds:.2f} s, {gb:.2f} GB" for seconds, gb in (ours, theirs))
        yield name, f"{path.stat().st_size / 1e6:.0f}", *cells, f"{ours[0] / theirs[0]:.2f}"


if __name__ == "__main__":
    arguments(__doc__, data=False)
    with tempfile.TemporaryDirectory() as scratch:
        table(["table", "MB", "`read_table`", "`read_csv`", "ratio of times"], rows(scratch))
