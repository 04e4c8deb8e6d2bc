"""The public docstrings are complete.

ruff does not ask for a docstring in a private module, which is where the public objects are
defined. Nor does it check Attributes, or notice that a whole Args section is absent.
"""

import inspect
import re
from dataclasses import dataclass

import pytest
from public_api import MODULES, fields, members, objects, own_bases

# The classes of these modules are results, whose constructors are private.
RESULT_MODULES = ("concord_torch", "concord_torch.datasets", "concord_torch.plot")


def entries(docstring, section):
    """Return the names of a section's entries. "a, b: text" is an entry for neither."""
    body = re.search(rf"^{section}:\n((?: .*\n?|\n)*)", docstring, re.MULTILINE)
    return re.findall(r"^    \**(\w+)(?: \(.*?\))?:", body[1], re.MULTILINE) if body else []


def docstring_of(value):
    text = inspect.cleandoc(value.__doc__ or "")
    is_generated = inspect.isclass(value) and text.startswith(f"{value.__name__}(")
    return "" if is_generated else text


def argument_faults(function, docstring):
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    listed = entries(docstring, "Args")
    return [f"Args lacks {name}" for name in names if name not in listed]


def function_faults(function):
    if not (docstring := docstring_of(function)):
        return ["no docstring"]
    if not inspect.isfunction(function):  # a property
        return []
    faults = argument_faults(function, docstring)
    returns = function.__annotations__.get("return") not in (None, "None", "NoReturn")
    if returns and not re.search(r"^(Returns|Yields):$", docstring, re.MULTILINE):
        faults.append("no Returns")
    return faults


def is_hook(cls, name):
    """Whether another library calls this method, and documents its arguments."""
    foreign = set(cls.__mro__) - set(own_bases(cls))
    return name != "forward" and any(name in vars(base) for base in foreign)


def class_faults(cls, has_public_constructor):
    docstring = docstring_of(cls)
    faults = [] if docstring else ["no docstring"]
    undocumented = fields(cls) - set(entries(docstring, "Attributes"))
    faults += [f"Attributes lacks {name}" for name in sorted(undocumented)]
    if has_public_constructor:
        faults += argument_faults(cls.__init__, docstring)
    for name, member in members(cls).items():
        if not (is_hook(cls, name) and docstring_of(member)):
            faults += [f"{name}: {fault}" for fault in function_faults(member)]
    return faults


@pytest.mark.parametrize(
    "module",  # CI installs transformers only for the slow tests
    [pytest.param(m, marks=[pytest.mark.slow] if "transformers" in m else []) for m in MODULES],
)
def test_the_docstrings_are_complete(module):
    faults = []
    for path, value in objects(module).items():
        if inspect.isclass(value):
            found = class_faults(value, has_public_constructor=module not in RESULT_MODULES)
        else:
            found = function_faults(value)
        faults += [f"{path}: {fault}" for fault in found]
    assert not faults, "\n".join(faults)


def test_each_kind_of_fault_is_found():
    @dataclass
    class Sample:
        """A summary.

        Args:
            size: Listed.

        Attributes:
            size: Listed.
        """

        __module__ = "concord_torch"
        size: int
        seed: int

        @property
        def shape(self): ...

        def draw(self, n, low, high) -> list:
            """A summary.

            Args:
                n: Listed.
                low, high: Two in one entry.
            """

    assert class_faults(Sample, has_public_constructor=True) == [
        "Attributes lacks seed",
        "Args lacks seed",
        "shape: no docstring",
        "draw: Args lacks low",
        "draw: Args lacks high",
        "draw: no Returns",
    ]
