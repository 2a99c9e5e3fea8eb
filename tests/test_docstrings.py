"""Every example in a docstring runs, and gives what it says."""

import doctest
import importlib
import pkgutil

import numpy as np
import pytest
import torch

import tensorcomp as tc


def find_examples():
    for found in pkgutil.walk_packages(tc.__path__, "tensorcomp."):
        source = found.module_finder.find_spec(found.name).loader.get_source(found.name)
        if ">>> " in (source or ""):
            tests = doctest.DocTestFinder().find(importlib.import_module(found.name))
            yield from (pytest.param(test, id=test.name) for test in tests if test.examples)


@pytest.fixture(scope="module")
def names():
    """What the API reference says that its examples take for granted."""
    x = torch.outer(torch.arange(1.0, 7.0), torch.arange(1.0, 6.0))
    x[2, 3] = torch.nan
    return {"tc": tc, "np": np, "torch": torch, "x": x, "model": tc.complete(x), "__name__": "examples"}


@pytest.mark.parametrize("test", list(find_examples()))
def test_an_example_gives_what_it_says(test, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test.globs = dict(names)
    report = []
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(
        test, out=report.append
    )
    assert result.failed == 0, "".join(report)
