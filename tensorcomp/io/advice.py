"""Options as the user would type them, in Python or on the command line."""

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
def for_command_line(prefix: str = "dataset.") -> Iterator[None]:
    """Within it, advice is in Hydra's grammar."""
    token = _PREFIX.set(prefix)
    try:
        yield
    finally:
        _PREFIX.reset(token)


def option(name: str, value: object) -> str:
    """Such as missing="?" or dataset.missing=?."""
    prefix = _PREFIX.get()
    if prefix is None:
        return f"{name}={value if isinstance(value, bool) else json.dumps(value, ensure_ascii=False)}"
    text = f"{prefix}{name}={_for_hydra(value)}"
    return text if PLAIN_WORD.fullmatch(text.replace("=", "")) else shlex.quote(text)


def _for_hydra(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_for_hydra, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_for_hydra(each)}" for key, each in value.items()) + "}"
    if not isinstance(value, str):
        return json.dumps(value)
    if PLAIN_WORD.fullmatch(value) and value.isascii() and value.lower() not in ("null", "true", "false", "???"):
        return value
    return '"' + value.replace('"', '\\"') + '"'
