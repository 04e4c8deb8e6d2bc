"""Runs code straight from docs/training.md, so that the tests check what users copy."""

import re
from pathlib import Path

import torch

import concord_torch as ct

PAGE = (Path(__file__).parents[2] / "docs" / "training.md").read_text("utf-8")


def block_with(text):
    (block,) = [b for b in re.findall(r"```py(?:thon)?\n(.*?)```", PAGE, re.DOTALL) if text in b]
    return block


def accumulation(**names):
    """The names that the recipe for gradient accumulation defines, given those that it needs."""
    scope = {"torch": torch, "ct": ct, **names}
    exec(block_with("def penalty_gradients").partition("\n\n\n")[0], scope)
    if "transformers" in names:
        exec(block_with("class RegularizedTrainer"), scope)
    return scope
