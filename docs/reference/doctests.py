"""An extension for griffe, the parser of the docstrings, that shows doctests as code."""

import re

import griffe


class Doctests(griffe.Extension):
    """Renames `Example:` sections to `Examples:`, the only title under which griffe finds code."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Rewrite the docstring of each object as it is loaded."""
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
