"""Every public name has an example and says what it returns. Every example runs, and gives what it says."""

import doctest
import importlib
import inspect
import pkgutil

import pytest

import tensorcomp as tc
from manual.reference import API_OPENING
from test_distributed import ENVIRONMENT
from test_public_names import exported

# Users get these from the package, and never make one.
MADE_BY_THE_PACKAGE = ("Model", "kg.Model", "multitask.MultitaskModel", "extend.Context", "extend.Problem")
ROUTINES = {name: thing for name, thing in exported().items() if inspect.isroutine(thing)}
CLASSES = {
    name: thing
    for name, thing in exported().items()
    if inspect.isclass(thing) and not issubclass(thing, Warning) and name not in MADE_BY_THE_PACKAGE
}


def has_section(thing, title):
    return f"\n{title}:\n    " in inspect.cleandoc(thing.__doc__ or "")


def test_every_public_function_method_and_class_has_an_example():
    assert [name for name, thing in (ROUTINES | CLASSES).items() if not has_section(thing, "Example")] == []


def test_every_public_function_and_method_that_returns_something_says_what():
    returning = {name: thing for name, thing in ROUTINES.items() if inspect.signature(thing).return_annotation}
    assert [name for name, thing in returning.items() if not has_section(thing, "Returns")] == []


def find_examples():
    for found in pkgutil.walk_packages(tc.__path__, "tensorcomp."):
        source = found.module_finder.find_spec(found.name).loader.get_source(found.name)
        if ">>> " in (source or ""):
            tests = doctest.DocTestFinder().find(importlib.import_module(found.name))
            yield from (pytest.param(test, id=test.name) for test in tests if test.examples)


@pytest.fixture(scope="module")
def names():
    """What the API reference says that its examples take for granted."""
    names = {"__name__": "examples"}
    exec(doctest.script_from_examples(API_OPENING.removesuffix("```")), names)
    return names


@pytest.mark.parametrize("test", list(find_examples()))
def test_an_example_gives_what_it_says(test, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", ENVIRONMENT["GLOO_SOCKET_IFNAME"])
    test.globs = dict(names)
    report = []
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(
        test, out=report.append
    )
    assert result.failed == 0, "".join(report)
