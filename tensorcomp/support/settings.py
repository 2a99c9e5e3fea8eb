"""Options as plain data, for summaries and checkpoints, and back.

An object among the options, such as a loss, is kept as the call that makes it: "Huber(threshold=1.345, scale=None)".
That text may come from a file, so it is parsed and never run, and it can name only classes that are already defined.
"""

import ast
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any


class Configurable:
    """An object whose public attributes are its constructor's arguments. Its repr is the call that makes it."""

    def __repr__(self) -> str:
        options = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(options)})"


def export_settings(options: Any) -> dict[str, Any]:
    """The fields of a dataclass, as values that JSON can hold."""
    return {field.name: _export_value(getattr(options, field.name)) for field in dataclasses.fields(options)}


def find_subclass(name: str, *bases: type) -> type | None:
    """The subclass of any of `bases` with this name. Of a class that was defined again, the latest."""
    found = {}
    pending = list(bases)
    while pending:
        kind = pending.pop(0)
        pending.extend(kind.__subclasses__())
        if kind.__name__ == name:
            found[kind.__module__] = kind
    if len(found) > 1:
        raise ValueError(f"{name} is defined in both {' and '.join(found)}. Pass the object, not its name.")
    return next(iter(found.values()), None)


def parse_setting(option: Any, *bases: type) -> Any:
    """The object that `option` describes, if it is the text of a call to a subclass of `bases`; else `option`."""
    if not isinstance(option, str):
        return option
    try:
        call = ast.parse(option, mode="eval").body
    except SyntaxError:
        return option
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or call.args:
        return option
    kind = find_subclass(call.func.id, *bases)
    if kind is None:
        raise ValueError(f"{option} names a class that is not defined. Import its module first, or pass the object.")
    try:
        arguments = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    except ValueError:
        raise ValueError(f"{option} cannot be rebuilt from its text. Pass the object.") from None
    return kind(**arguments)


def _export_value(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if hasattr(value, "tolist"):  # NumPy and torch
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _export_value(each) for key, each in value.items()}
    if isinstance(value, Iterable):
        return [_export_value(each) for each in value]
    if hasattr(value, "settings"):  # a solver among the entrants of a race
        options = (f"{name}={each!r}" for name, each in value.settings().items())
        return f"{type(value).__name__}({', '.join(options)})"
    return repr(value)
