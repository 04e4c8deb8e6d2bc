"""English paragraphs for the examples on language models, which need no download."""

import ast
import random
import re
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

DOCUMENTED = ast.Module, ast.ClassDef, ast.FunctionDef


def paragraphs(file=None):
    """Distinct paragraphs in a seeded random order: the lines of a file, or Python's own help."""
    if file:
        found = Path(file).read_text(encoding="utf-8").splitlines()
    else:
        pages = [*topics.values(), *docstrings()]
        found = [part for page in pages for part in re.split(r"\n\s*\n", page) if is_prose(part)]
    distinct = sorted({" ".join(part.split()) for part in found} - {""})
    random.Random(0).shuffle(distinct)
    return distinct


def docstrings():
    """Those of the standard library, read without importing it."""
    library = Path(sysconfig.get_path("stdlib"))
    packages = "asyncio", "email", "http", "importlib", "logging", "unittest", "urllib"
    for folder in library, *(library / name for name in packages):
        for file in folder.glob("*.py"):
            for node in ast.walk(ast.parse(file.read_bytes())):
                if isinstance(node, DOCUMENTED):
                    yield ast.get_docstring(node) or ""


def is_prose(text):
    words = text.split()
    return len(words) >= 15 and sum(word.isalpha() for word in words) > 0.7 * len(words)


def batches(tokenizer, texts, max_length=48, size=32):
    """Padded batches, as keyword arguments for a model."""
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    options = {"padding": True, "truncation": True, "max_length": max_length}
    for start in range(0, len(texts), size):
        yield tokenizer(texts[start : start + size], return_tensors="pt", **options)
