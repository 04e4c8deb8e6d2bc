"""How long the interactive page takes to write, and to open in headless Chromium."""

import sys
import tempfile
import time
from pathlib import Path

from harness import arguments, load, table

import concord_torch as ct

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from browser import Browser  # noqa: E402


def rows(folder, file, browser):
    for name, n_edges in ("stocks", 3000), ("leukemia-5000", 20_000):
        graph, start = ct.fit(load(folder, name), n_edges=n_edges), time.perf_counter()
        ct.plot.interactive(graph, file)
        written = time.perf_counter() - start
        size = f"{graph.n_nodes:,} nodes, {graph.n_edges:,} edges"
        yield (
            size,
            f"{written:.1f}",
            f"{file.stat().st_size / 1e6:.1f}",
            f"{browser.open(file):.1f}",
        )


if __name__ == "__main__":
    data = arguments(__doc__).data
    with tempfile.TemporaryDirectory() as scratch, Browser() as chromium:
        header = ["graph", "seconds to write", "MB", "seconds to open"]
        table(header, rows(data, Path(scratch, "graph.html"), chromium))
