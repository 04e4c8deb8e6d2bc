"""Runs the command, and turns every expected failure into one line."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

from .. import ConcordWarning
from .._base.runtime.spelling import as_flags
from .._kernels.compiled.toolkit import BuildError
from .messages import say
from .parser import make_parser

EXPECTED_FAILURES = (
    ValueError,
    TypeError,
    OSError,
    MemoryError,
    ImportError,
    BuildError,
)


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = make_parser().parse_args(arguments)
    try:
        from .actions import run  # it imports torch, which takes seconds

        with warnings.catch_warnings(), as_flags():
            warnings.simplefilter("default", ConcordWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"note: {message}")
            run(parsed)
    except BrokenPipeError:  # the reader, such as head, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except EXPECTED_FAILURES as error:
        if isinstance(error, OSError) and error.filename:
            say(f"error: {error.filename}: {error.strerror}")
        else:
            say(f"error: {str(error) or type(error).__name__}")
        return 1
    return 0
