"""`help` on a public name must be enough to call it."""

import inspect
import re

import pytest

import torchisindy as ti
from torchisindy.data.files import Table
from torchisindy.sklearn import ISINDyRegressor


def own_methods(cls):
    """The public methods that `cls` has from this package, and not from torch or Lightning."""
    for name, member in inspect.getmembers(cls, inspect.isroutine):
        module = getattr(member, "__module__", None) or ""
        if not name.startswith("_") and module.startswith("torchisindy."):
            yield f"{cls.__name__}.{name}", member


def public_callables():
    for member in [*(getattr(ti, name) for name in ti.__all__), Table, ISINDyRegressor]:
        yield member.__name__, member
        if inspect.isclass(member):
            yield from own_methods(member)


def parameters_of(member):
    function = member.__init__ if inspect.isclass(member) else member
    if not inspect.isfunction(function) and not inspect.ismethod(function):
        return []  # The constructor of a warning is built in.
    names = inspect.signature(function).parameters
    return [name for name in names if name != "self" and not name.startswith("_")]


def is_named(parameter, docstring):
    """A parameter has an entry of its own, or stands in back quotes. A bare word is not enough."""
    entry = rf"^\s+\*{{0,2}}{parameter}: "
    return f"`{parameter}`" in docstring or re.search(entry, docstring, re.MULTILINE)


PUBLIC = dict(public_callables())


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_names_every_parameter(name):
    docstring = PUBLIC[name].__doc__ or ""
    unnamed = [each for each in parameters_of(PUBLIC[name]) if not is_named(each, docstring)]
    assert unnamed == []
