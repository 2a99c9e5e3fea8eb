"""The prose and the arguments of a docstring, as Markdown."""

import inspect
import re
import textwrap
from typing import Any

SECTION = re.compile(r"^(?:Args|Attributes):\n((?: {4}.*\n?)+)\n?", re.MULTILINE)
ITEM = re.compile(r"^([\w, ]+): (.*(?:\n {4}.*)*)", re.MULTILINE)
# What Markdown would take for emphasis or a tag, outside of code.
MARKUP = re.compile(r"(`[^`]*`)|(\*(?! )|(?<! )\*|(?<!\w)_|_(?!\w)|<)")


def prose_of(thing: Any) -> str:
    """The docstring without its list of arguments."""
    return _escaped(SECTION.sub("", inspect.getdoc(thing) or "").strip())


def arguments_of(thing: Any) -> dict[tuple[str, ...], str]:
    """The text for each group of names. A class has those of its bases too, after its own."""
    found: dict[tuple[str, ...], str] = {}
    for owner in thing.__mro__ if inspect.isclass(thing) else [thing]:
        if not owner.__module__.startswith("tensorcomp"):
            continue
        for section in SECTION.findall(inspect.cleandoc(owner.__doc__ or "")):
            for names, text in ITEM.findall(textwrap.dedent(section)):
                found.setdefault(tuple(names.split(", ")), _escaped(" ".join(text.split())))
    return found


def _escaped(text: str) -> str:
    return MARKUP.sub(lambda match: match[1] or "\\" + match[2], text)
