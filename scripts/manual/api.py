"""The API reference: every name that tests/public_names.json pins, with its signature and its docstring."""

import dataclasses
import inspect
import json
import textwrap
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import tensorcomp as tc
from manual import ROOT
from manual.docstrings import arguments_of, prose_of

PATH = ROOT / "docs/reference/api.md"
PINNED = json.loads((ROOT / "tests/public_names.json").read_text())
OPENING = """# Python API

This page is generated from the docstrings, for `import tensorcomp as tc`. Nothing else in the package is public."""
SOLVERS = ["VariationalCP", "CoreNORT", "NORT", "ADMM", "FaNCL", "GHOI", "GCG", "SymmetricGD"]
RECORDS = [name for name in PINNED["members"] if not name.startswith("extend.")]
# A name that ends in a dot stands for the whole module.
SECTIONS = {
    "Completing": ["complete", "Auto", "Model", "load"],
    "Data": ["read", "Observations", "distributed."],
    "Solvers": SOLVERS,
    "Losses and side graphs": ["losses.", "graphs."],
    "Regularizers": ["regularizers."],
    "Other tasks": ["robust_pca", "multitask."],
    "Knowledge graphs": ["kg."],
    "Checking a result": ["report.", "metrics.", "DataWarning", "ConvergenceWarning"],
    "Other libraries": ["integrations."],
    "Returned records": RECORDS,
    "Extending": ["extend."],
}
WIDTH = 88


def page() -> str:
    """The whole text."""
    blocks = [OPENING]
    for title, entries in SECTIONS.items():
        blocks.append(f"## {title}")
        for name in _expanded(entries):
            blocks += _described(name)
    return "\n\n".join(block for block in blocks if block) + "\n"


def _expanded(entries: list[str]) -> Iterator[str]:
    for entry in entries:
        if entry.endswith("."):
            yield from (entry + name for name in getattr(tc, entry.removesuffix(".")).__all__)
        else:
            yield entry


def _described(name: str) -> Iterator[str]:
    """A function or a class, and then the public members that its docstring does not list."""
    thing = attrgetter(name)(tc)
    yield f"### {thing.__name__}" if name in RECORDS else f"### tc.{name}"
    if PINNED["python"].get(name) is not None:
        yield f"```text\n{textwrap.fill(_call(name, thing), WIDTH, subsequent_indent='    ')}\n```"
    yield prose_of(thing)
    yield _listed(thing)
    for member in _members(name):
        value = getattr(thing, member, None)
        if inspect.isroutine(value):
            yield f"**`{_call(member, value)}`**\n{prose_of(value)}"
            yield _listed(value)
        elif isinstance(value, property):
            yield f"**`{member}`**\n{prose_of(value)}"


def _members(name: str) -> list[str]:
    dotted = (each.rpartition(".") for each in PINNED["python"])
    return PINNED["members"].get(name) or [member for owner, _, member in dotted if owner == name]


def _listed(thing: Any) -> str:
    return "\n".join(f"- `{'`, `'.join(names)}`: {text}" for names, text in arguments_of(thing).items())


def _call(name: str, thing: Any) -> str:
    """Without annotations, and with the defaults that a dataclass makes anew each time."""
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    made = {field.name: field.default_factory() for field in fields if callable(field.default_factory)}
    parameters = [
        each.replace(annotation=each.empty, default=made.get(each.name, each.default))
        for each in inspect.signature(thing).parameters.values()
        if each.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"
