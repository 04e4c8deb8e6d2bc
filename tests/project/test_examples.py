"""Runs each example as a user would."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
EXPECTED = {
    "quickstart": r"\+0\.\d\d  mean texture -- worst texture[\s\S]*expected to be false",
    "hub_genes": r"simulated_\d+ +\d+ +\d+",
    "embedding_dimensions": r"32 nodes, \d+ edges, of which",
    "shape_representations": r"no edge allowed +accuracy 0\.9",
    "watch_training": r"Graph\(32 nodes",
    "transformer": r"epoch 2: \d+ edges",
    "portfolio": r"CONCORD +0\.\d+ +0\.1",
    "many_variables": r"10000 nodes.*F1 0\.6",
    "neuron_map": r"module 0, \d+ neurons: \S[\s\S]*edges that repeat +0\.[1-9]\d* +0\.[1-9]",
    "fine_tune": r"graph/.*/edges[\s\S]*same texts: [1-9][\s\S]*unchanged, other texts: \d pairs",
}
SMALL = {
    "neuron_map": "--model sentence-transformers/all-MiniLM-L6-v2 --texts 50 --edges 300 "
    "--layer encoder.layer.0.intermediate",
    "fine_tune": "--texts 80 --steps 4 --features 48",
}
HELPERS = {"digits", "texts"}


def test_every_example_is_listed():
    assert {file.stem for file in EXAMPLES.glob("*.py")} == {*EXPECTED, *HELPERS}
    page = (EXAMPLES.parent / "docs" / "examples.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\(\.\./examples/(\w+)\.py\)", page)) == {*EXPECTED, *HELPERS}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_example(name, tmp_path):
    if name in ("transformer", *SMALL) and not find_spec("transformers"):
        pytest.skip("needs transformers")
    command = [sys.executable, EXAMPLES / f"{name}.py", *SMALL.get(name, "").split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.search(EXPECTED[name], done.stdout), done.stdout
