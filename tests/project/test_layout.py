"""Imports run one way, from the top of this list to the bottom."""

import ast
import importlib.util
from pathlib import Path

import concord_torch

LAYERS = [
    {
        "__init__",
        "__main__",
        "_command",
        "lightning",
        "transformers",
        "sklearn",
        "plot",
        "datasets",
    },
    {"nn", "_api"},
    {"_inference"},
    {"_selection"},
    {"_engine"},
    {"_data"},
    {"_kernels"},
    {"_results"},
    {"_base", "_version"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
PACKAGE = Path(concord_torch.__file__).parent


def test_imports_run_one_way():
    imports = []
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), ".".join(("root", *parts[:-1]))
                )
                imports += [
                    (parts[0], f"{module}.{name.name}".split(".")[1]) for name in node.names
                ]
    imports = [pair for pair in imports if not pair[1].endswith("Warning")]
    assert len(imports) > 100
    assert [pair for pair in imports if DEPTH[pair[0]] > DEPTH[pair[1]]] == []


def test_every_public_name_resolves():
    assert set(concord_torch._HOMES) < set(concord_torch.__all__) <= set(dir(concord_torch))
    assert all(getattr(concord_torch, name) for name in concord_torch.__all__)
    assert not hasattr(concord_torch, "fitt")
