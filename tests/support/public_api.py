"""Every public function and class of the package, by its public path."""

import importlib
import inspect
import pkgutil
from functools import cached_property
from types import FunctionType

import pytest

import concord_torch

MODULES = ["concord_torch"] + [
    f"concord_torch.{module.name}"
    for module in pkgutil.iter_modules(concord_torch.__path__)
    if not module.name.startswith("_")
]


def objects(module_name):
    """Map public paths to a module's functions and classes. Skip if its extra is absent."""
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        pytest.skip(str(error))
    found = {f"{module_name}.{name}": getattr(module, name) for name in module.__all__}
    return {path: value for path, value in found.items() if callable(value)}


def own_bases(cls):
    """Return the class and those of its bases that this package defines."""
    return [base for base in cls.__mro__ if base.__module__.startswith("concord_torch")]


def fields(cls):
    """Return the names of the public annotated fields, inherited ones included."""
    names = {name for base in own_bases(cls) for name in inspect.get_annotations(base)}
    return {name for name in names if not name.startswith("_")}


def members(cls):
    """Map names to the public methods and properties, inherited ones included."""
    found = {
        name: getattr(value, "__func__", value)  # unwraps class methods and static methods
        for base in reversed(own_bases(cls))
        for name, value in vars(base).items()
        if not name.startswith("_")
    }
    kinds = FunctionType, property, cached_property
    return {name: value for name, value in found.items() if isinstance(value, kinds)}
