"""Programs that were written against a release keep working. public_names.json lists what they may use.

A new public name, parameter or config key is added to that file by hand. Nothing is ever taken out of it or changed.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import tensorcomp as tc

TESTS = Path(__file__).parent
PINNED = json.loads((TESTS / "public_names.json").read_text())
# Only the members of these classes are public. Of the others, it is the constructor.
RESULTS = ("Model", "Observations", "kg.Model", "kg.Graph", "multitask.MultitaskModel")


def exported():
    """Every public function, class and member, by its dotted name."""
    found = {}
    for name in tc.__all__:
        thing = getattr(tc, name)
        if inspect.ismodule(thing):
            found |= {f"{name}.{each}": getattr(thing, each) for each in thing.__all__}
        else:
            found[name] = thing
    for name in RESULTS:
        found |= {f"{name}.{each}": getattr(found[name], each) for each in vars(found[name]) if each[0] != "_"}
    return found


def parameters(name, thing):
    """As they are written in a definition, without annotations. None for what users do not call."""
    made_by_the_package = name.endswith("Model") and not name.startswith("integrations")
    if not callable(thing) or made_by_the_package or name.endswith("Warning") or name.startswith("extend."):
        return None
    found = []
    for each in inspect.signature(thing).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        found.append(str(each.replace(annotation=each.empty)))
    return found


def config_keys():
    configs = TESTS.parent / "configs"
    return {
        path.relative_to(configs).with_suffix("").as_posix(): sorted(OmegaConf.load(path))
        for path in sorted(configs.rglob("*.yaml"))
    }


def test_the_public_names_and_their_signatures_are_the_pinned_ones():
    assert {name: parameters(name, thing) for name, thing in exported().items()} == PINNED["python"]


def test_the_config_keys_are_the_pinned_ones():
    assert config_keys() == PINNED["configs"]


@pytest.mark.parametrize(("name", "members"), PINNED["members"].items())
def test_returned_records_and_base_classes_keep_their_members(name, members):
    kind = tc
    for part in name.split("."):
        kind = getattr(kind, part)
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    assert set(members) <= {*dir(kind), *fields}


def test_every_public_name_has_a_docstring():
    def is_documented(name, thing):
        return bool(thing.__doc__) and not thing.__doc__.startswith(f"{name.rpartition('.')[2]}(")

    defined = {name: thing for name, thing in exported().items() if thing is not None}  # not an attribute's default
    assert [name for name, thing in defined.items() if not is_documented(name, thing)] == []
