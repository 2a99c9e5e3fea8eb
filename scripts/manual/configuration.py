"""The configuration reference: each key of the Hydra configs, with its default and its meaning.

The meaning is the comment above the key, or else that of the argument which the key is passed as.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra.utils import get_object

import tensorcomp as tc
from manual import ROOT
from manual.docstrings import arguments_of, prose_of

PATH = ROOT / "docs/reference/configuration.md"
CONFIGS = ROOT / "configs"
OPENING = """# Configuration

This page is generated from the Hydra configs. On [the command line](../files.md), choose with `group=name`, and set an
option with `name=value` or `group.name=value`. In the text, None is written `null`. A default of `???` must be given.

## Options of every run"""
GROUPS = ("dataset", "solver", "regularizer", "loss")
# What takes the keys of a config whose `_target_` is absent, or is not public.
RECEIVERS = {
    "config": tc.complete,
    "dataset/file": tc.read,
    "dataset/kg": tc.kg.fit,
    "dataset/shards": tc.read,
    "solver/auto": tc.Auto,
    "loss/laplacian": tc.losses.Laplacian,
}
HEADER = re.compile(r"\A((?:#.*\n)+)\n")  # a comment on the whole file, before an empty line
TARGET = re.compile(r"^_target_: (.*)", re.MULTILINE)
OPTION = re.compile(r"^((?:#.*\n)*)([a-z]\w*): (.*)", re.MULTILINE)


def page() -> str:
    """The whole text."""
    blocks = [OPENING, *_described(CONFIGS / "config.yaml")]
    for group in GROUPS:
        blocks.append(f"## The group `{group}`")
        for path in sorted((CONFIGS / group).glob("*.yaml")):
            blocks += [f"### {group}={path.stem}", *_described(path)]
    return "\n\n".join(blocks) + "\n"


def _described(path: Path) -> Iterator[str]:
    text, receiver = path.read_text(), _receiver(path)
    if header := HEADER.match(text):
        yield _uncommented(header[1])
    elif path.parent != CONFIGS:
        yield prose_of(receiver).partition("\n\n")[0]

    arguments = {name: meaning for names, meaning in arguments_of(receiver).items() for name in names}
    rows = []
    for comment, key, default in OPTION.findall(text):
        meaning = _uncommented(comment) or arguments.get(key)
        if not meaning:
            raise ValueError(f"{path} needs a comment above {key}, or its `_target_` a docstring for it")
        rows.append(f"| `{key}` | `{default}` | {meaning[0].upper()}{meaning[1:]} |")
    if rows:
        yield "\n".join(["| Option | Default | Meaning |", "|---|---|---|", *rows])


def _receiver(path: Path) -> Any:
    """The function or class that the config's keys go to. A config with no keys has that of the whole run."""
    name = path.relative_to(CONFIGS).with_suffix("").as_posix()
    target = TARGET.search(path.read_text())
    if target and name not in RECEIVERS:
        return get_object(target[1])
    return RECEIVERS.get(name, tc.complete)


def _uncommented(comment: str) -> str:
    return " ".join(line.removeprefix("# ") for line in comment.splitlines())
