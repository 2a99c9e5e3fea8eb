"""How a message spells an option that it advises, for Python or for the command line."""

import json
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PREFIX: ContextVar[str | None] = ContextVar("prefix", default=None)
# What both a shell and Hydra take as it stands.
PLAIN_WORD = re.compile(r"[\w.:/@%+?-]+")


@contextmanager
def advise_for_command_line(prefix: str = "dataset.") -> Iterator[None]:
    """Make `format_option` use Hydra's grammar within the context, with `prefix` before each name."""
    token = _PREFIX.set(prefix)
    try:
        yield
    finally:
        _PREFIX.reset(token)


def format_option(name: str, value: object) -> str:
    """Return an option as the user would type it: missing="?" in Python, or dataset.missing=? on the command line."""
    prefix = _PREFIX.get()
    if prefix is None:
        return f"{name}={value if isinstance(value, bool) else json.dumps(value, ensure_ascii=False)}"
    text = f"{prefix}{name}={_format_for_hydra(value)}"
    return text if PLAIN_WORD.fullmatch(text.replace("=", "")) else shlex.quote(text)


def _format_for_hydra(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_format_for_hydra, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_format_for_hydra(each)}" for key, each in value.items()) + "}"
    if not isinstance(value, str):
        return json.dumps(value)
    if PLAIN_WORD.fullmatch(value) and value.isascii() and value.lower() not in ("null", "true", "false", "???"):
        return value
    return '"' + value.replace('"', '\\"') + '"'
