"""The two reference pages, as Markdown.

The API reference has every name that tests/public_names.json pins, with its signature and its docstring.

The configuration reference has each key of the Hydra configs, with its default and its meaning. The meaning is the
comment above the key, or else that of the argument which the key is passed as.
"""

import dataclasses
import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

from hydra.utils import get_object

import tensorcomp as tc

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs"
PINNED = json.loads((ROOT / "tests/public_names.json").read_text())

API_OPENING = """# Python API

This page is generated from the docstrings, for `import tensorcomp as tc`. Nothing else in the package is public.

The examples take five names for granted: `tc`, `np`, `torch`, a table `x` of products with one gap, and its `model`.

```pycon
>>> import numpy as np
>>> import torch
>>> import tensorcomp as tc
>>> x = torch.outer(torch.arange(1.0, 7.0), torch.arange(1.0, 6.0))
>>> x[2, 3] = torch.nan
>>> model = tc.complete(x)
```"""
SOLVERS = ["VariationalCP", "CoreNORT", "NORT", "ADMM", "FaNCL", "GHOI", "GCG", "SymmetricGD"]
RECORDS = [name for name in PINNED["members"] if not name.startswith("extend.")]
# A name that ends in a dot stands for the whole module.
CHAPTERS = {
    "Completing": ["complete", "Auto", "Model", "load", "pool"],
    "Components": ["decompose"],
    "Data": ["read", "Observations", "split", "datasets.", "distributed."],
    "Solvers": SOLVERS,
    "The layer": ["nn."],
    "Losses and side graphs": ["losses.", "graphs."],
    "Regularizers": ["regularizers."],
    "Other tasks": ["robust_pca", "multitask."],
    "Knowledge graphs": ["kg."],
    "Checking a result": ["report.", "metrics.", "DataWarning", "ConvergenceWarning"],
    "Other libraries": ["integrations."],
    "Returned records": RECORDS,
    "Extending": ["extend."],
}
# A signature is wrapped at this width, so that its block needs no scroll bar.
WIDTH = 88

CONFIGURATION_OPENING = """# Configuration

This page is generated from the Hydra configs. On [the command line](../files.md), choose with `group=name`, and set an
option with `name=value` or `group.name=value`. In the text, None is written `null`. A default of `???` must be given.

## Options of every run"""
GROUPS = ("dataset", "solver", "regularizer", "loss", "experiment")
# What takes the keys of a config whose `_target_` is absent, or is not public.
RECEIVERS = {
    "config": tc.complete,
    "dataset/file": tc.read,
    "dataset/kg": tc.kg.fit,
    "dataset/shards": tc.read,
    "solver/auto": tc.Auto,
    "loss/laplacian": tc.losses.Laplacian,
}
HEADER = re.compile(r"\A(?:# @package.*\n)?((?:#.*\n)+)\n")  # a comment on the whole file, before an empty line
TARGET = re.compile(r"^_target_: (.*)", re.MULTILINE)
OPTION = re.compile(r"^((?:#.*\n)*)([a-z]\w*): (.*)", re.MULTILINE)
# A block of options of every run, whose names begin with that of the block.
BLOCK = re.compile(r"^(dataset|split):\n((?: {2}.*\n)+)", re.MULTILINE)

# A docstring's section is its title, and the indented or empty lines below it.
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n((?: {4}.*\n?|\n)+)", re.MULTILINE)
ITEM = re.compile(r"^([\w, ]+): (.*(?:\n {4}.*)*)", re.MULTILINE)
# A session of doctest goes on to an empty line, unless another prompt follows that.
SESSION = re.compile(r"^(>>> .*(?:\n.+|\n\n>>> .*)*)", re.MULTILINE)
# What Markdown would take for emphasis or a tag, outside of code.
MARKUP = re.compile(r"(`[^`]*`)|(\*(?! )|(?<! )\*|(?<!\w)_|_(?!\w)|<)")


def render_api() -> str:
    """Return the text of the API reference."""
    blocks = [API_OPENING]
    for title, entries in CHAPTERS.items():
        blocks.append(f"## {title}")
        for name in _expand_modules(entries):
            blocks += _render_name(name)
    return "\n\n".join(blocks) + "\n"


def render_configuration() -> str:
    """Return the text of the configuration reference."""
    blocks = [CONFIGURATION_OPENING, *_render_config(CONFIGS / "config.yaml")]
    for group in GROUPS:
        blocks.append(f"## The group `{group}`")
        for path in sorted((CONFIGS / group).glob("*.yaml")):
            blocks += [f"### {group}={path.stem}", *_render_config(path)]
    return "\n\n".join(blocks) + "\n"


PAGES = {ROOT / "docs/reference/api.md": render_api, ROOT / "docs/reference/configuration.md": render_configuration}


def render_docstring(thing: Any) -> str:
    """Return a docstring as Markdown: its prose, its arguments, what it returns and raises, and its example."""
    sections = {title: textwrap.dedent(body).strip() for title, body in SECTION.findall(inspect.getdoc(thing) or "")}
    blocks = [_extract_prose(thing), _render_list(_parse_arguments(thing))]
    if "Returns" in sections:
        blocks.append(f"*Returns:* {_escape_markup(' '.join(sections['Returns'].split()))}")
    if "Raises" in sections:
        blocks += ["*Raises:*", _render_list(_parse_items(sections["Raises"]))]
    for part in SESSION.split(sections.get("Example", "")):
        blocks.append(f"```pycon\n{part}\n```" if part.startswith(">>> ") else _escape_markup(part.strip()))
    return "\n\n".join(filter(None, blocks))


def _extract_prose(thing: Any) -> str:
    """Return a docstring without its sections."""
    return _escape_markup(SECTION.sub("", inspect.getdoc(thing) or "").strip())


def _parse_arguments(thing: Any) -> dict[tuple[str, ...], str]:
    """Return the text for each group of arguments or attributes. A class has those of its bases too, after its own."""
    arguments: dict[tuple[str, ...], str] = {}
    owners = thing.__mro__ if inspect.isclass(thing) else [thing]
    for owner in (each for each in owners if each.__module__.startswith("tensorcomp")):
        for title, body in SECTION.findall(inspect.cleandoc(owner.__doc__ or "")):
            if title in ("Args", "Attributes"):
                for names, text in _parse_items(textwrap.dedent(body)).items():
                    arguments.setdefault(names, text)
    return arguments


def _parse_items(section: str) -> dict[tuple[str, ...], str]:
    """Return the text of each item `a, b: text` in one line, by its names."""
    return {tuple(names.split(", ")): _escape_markup(" ".join(text.split())) for names, text in ITEM.findall(section)}


def _render_list(items: dict[tuple[str, ...], str]) -> str:
    return "\n".join(f"- `{'`, `'.join(names)}`: {text}" for names, text in items.items())


def _escape_markup(text: str) -> str:
    return MARKUP.sub(lambda match: match[1] or "\\" + match[2], text)


def _expand_modules(entries: list[str]) -> Iterator[str]:
    """Yield the entries of a chapter, with each module replaced by its public names."""
    for entry in entries:
        if entry.endswith("."):
            yield from (entry + name for name in getattr(tc, entry.removesuffix(".")).__all__)
        else:
            yield entry


def _render_name(name: str) -> Iterator[str]:
    """Yield the blocks on a function or a class, and then on the public members that its docstring does not list."""
    thing = attrgetter(name)(tc)
    yield f"### {thing.__name__}" if name in RECORDS else f"### tc.{name}"
    if PINNED["python"].get(name) is not None:
        yield f"```text\n{textwrap.fill(_render_signature(name, thing), WIDTH, subsequent_indent='    ')}\n```"
    yield render_docstring(thing)
    for member in _list_members(name):
        value = getattr(thing, member, None)
        if inspect.isroutine(value):
            yield f"**`{_render_signature(member, value)}`**\n{render_docstring(value)}"
        elif isinstance(value, property):
            yield f"**`{member}`**\n{render_docstring(value.fget)}"


def _list_members(name: str) -> list[str]:
    dotted = (each.rpartition(".") for each in PINNED["python"])
    return PINNED["members"].get(name) or [member for owner, _, member in dotted if owner == name]


def _render_signature(name: str, thing: Any) -> str:
    """Return a signature without annotations, and with the defaults that a dataclass makes anew each time."""
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    made = {field.name: field.default_factory() for field in fields if callable(field.default_factory)}
    parameters = [
        each.replace(annotation=each.empty, default=made.get(each.name, each.default))
        for each in inspect.signature(thing).parameters.values()
        if each.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def _render_config(path: Path) -> Iterator[str]:
    """Yield the blocks on one config file: what it is for, and a table of its keys."""
    text, receiver = path.read_text(), _find_receiver(path)
    if header := HEADER.match(text):
        yield _join_comment(header[1])
    elif path.parent != CONFIGS:
        yield _extract_prose(receiver).partition("\n\n")[0]

    if path.parent.name == "experiment":  # it sets options, and has none of its own
        return

    arguments = {name: meaning for names, meaning in _parse_arguments(receiver).items() for name in names}
    rows = []
    for comment, key, default in _find_options(text):
        meaning = _join_comment(comment) or arguments.get(key)
        if not meaning:
            raise ValueError(f"{path} needs a comment above {key}, or its `_target_` a docstring for it")
        rows.append(f"| `{key}` | `{default}` | {meaning[0].upper()}{meaning[1:]} |")
    if rows:
        yield "\n".join(["| Option | Default | Meaning |", "|---|---|---|", *rows])


def _find_options(text: str) -> Iterator[tuple[str, str, str]]:
    """Yield the comment, the name and the default of each option of a config file."""
    yield from OPTION.findall(text)
    for block, body in BLOCK.findall(text):
        for comment, key, default in OPTION.findall(textwrap.dedent(body)):
            yield comment, f"{block}.{key}", default


def _find_receiver(path: Path) -> Any:
    """Return the function or class that the config's keys go to. A config with no keys has that of the whole run."""
    name = path.relative_to(CONFIGS).with_suffix("").as_posix()
    target = TARGET.search(path.read_text())
    if target and name not in RECEIVERS:
        return get_object(target[1])
    return RECEIVERS.get(name, tc.complete)


def _join_comment(comment: str) -> str:
    return " ".join(line.removeprefix("# ") for line in comment.splitlines())
