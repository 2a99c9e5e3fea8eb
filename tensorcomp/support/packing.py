"""Objects as plain data for files, and back.

A `Saved` dataclass, such as a form, becomes a JSON layout and a flat set of named tensors.

Settings become JSON. An object among them, such as a loss, is kept as the call that makes it:
"Huber(threshold=1.345, scale=None)". That text may come from a file, so it is parsed and never run, and it can name
only classes that are already defined.
"""

import ast
import dataclasses
import inspect
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

DTYPES = {"float32": torch.float32, "float64": torch.float64}

_BY_TAG: dict[str, type["Saved"]] = {}
# A plain dictionary, since torch.compile can follow neither `dataclasses.fields` nor `functools.cache`.
_SAVED_NAMES: dict[type, dict[str, str]] = {}


class Saved:
    """A dataclass that files can hold. Its tag and the saved names of its fields never change."""

    tag: ClassVar[str | None]

    def __init_subclass__(cls, tag: str | None = "", **options: Any) -> None:
        """Register a subclass by its tag. A tag of None is for a base class, which is never saved itself."""
        super().__init_subclass__(**options)
        if tag == "":
            raise TypeError(f'{cls.__name__} needs a name for saved files: class {cls.__name__}(Form, tag="...")')
        cls.tag = tag
        if tag is None:
            return
        owner = _BY_TAG.get(tag, cls)
        if (owner.__module__, owner.__qualname__) != (cls.__module__, cls.__qualname__):
            raise ValueError(f'the tag "{tag}" belongs to {owner.__module__}.{owner.__qualname__}. Choose another.')
        _BY_TAG[tag] = cls


S = TypeVar("S", bound=Saved)


@dataclasses.dataclass(frozen=True)
class Words(Saved, tag="words"):
    """Many pieces of text as one tensor of bytes, which neither fills a file's header nor slows `unpack`."""

    text: Tensor

    @classmethod
    def join(cls, words: Iterable[str]) -> "Words":
        """Return the words as bytes."""
        return cls(torch.frombuffer(bytearray(json.dumps(list(words)), "ascii"), dtype=torch.uint8))

    def split(self) -> list[str]:
        """Return the words as text."""
        return list(json.loads(self.text.cpu().numpy().tobytes()))


def saved_as(name: str) -> dict[str, str]:
    """Return the metadata for a field that has another name in files."""
    return {"saved_as": name}


def get_saved_names(kind: type) -> dict[str, str]:
    """Return the name in files of each field of a dataclass."""
    if kind not in _SAVED_NAMES:
        _SAVED_NAMES[kind] = {each.name: each.metadata.get("saved_as", each.name) for each in dataclasses.fields(kind)}
    return _SAVED_NAMES[kind]


def pack(whole: Saved | Tensor | tuple[Saved, ...] | None, *prefix: str) -> tuple[Any, dict[str, Tensor]]:
    """Split an object into its layout and the tensors that the layout names. Their names begin with `prefix`."""
    tensors: dict[str, Tensor] = {}

    def describe(part: Any, path: tuple[str, ...]) -> Any:
        if isinstance(part, Tensor):
            name = "_".join(path)
            tensors[name] = part
            return {"tensor": name}
        if isinstance(part, tuple | list):
            return [describe(element, (*path, str(place))) for place, element in enumerate(part)]
        if isinstance(part, Saved):
            fields = {
                saved: describe(getattr(part, name), (*path, saved))
                for name, saved in get_saved_names(type(part)).items()
            }
            return {"form": part.tag, "fields": fields}
        if isinstance(part, torch.dtype):
            return {"dtype": str(part).removeprefix("torch.")}
        if part is None or isinstance(part, bool | int | float | str):
            return part
        raise TypeError(
            f"{type(whole).__name__} holds a {type(part).__name__} in {path[0]}. "
            "A form may hold only tensors, numbers, text, tuples and other forms."
        )

    return describe(whole, prefix), tensors


def unpack(layout: Any, tensors: Mapping[str, Tensor]) -> Any:
    """Rebuild the object that `pack` has split."""
    if isinstance(layout, list):
        return tuple(unpack(element, tensors) for element in layout)
    if not isinstance(layout, dict):
        return layout
    if "tensor" in layout:
        return tensors[layout["tensor"]]
    if "dtype" in layout:
        return DTYPES[layout["dtype"]]
    if layout["form"] not in _BY_TAG:
        raise ValueError(f'no form has the tag "{layout["form"]}"; import the module that defines it first')
    kind = _BY_TAG[layout["form"]]
    names = {saved: name for name, saved in get_saved_names(kind).items()}
    return kind(**{names[saved]: unpack(part, tensors) for saved, part in layout["fields"].items()})


def convert_tensors(whole: S, convert: Callable[[Tensor], Tensor]) -> S:
    """Return a copy with `convert` applied to each floating-point tensor. The others follow them to their device."""
    layout, tensors = pack(whole)
    floats = {name: convert(tensor) for name, tensor in tensors.items() if tensor.is_floating_point()}
    device = next(iter(floats.values())).device
    others = {name: tensor.to(device) for name, tensor in tensors.items() if name not in floats}
    return unpack(layout, floats | others)


class Configurable:
    """An object whose public attributes are its constructor's arguments. Its repr is the call that makes it."""

    def __repr__(self) -> str:
        options = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(options)})"


def export_settings(options: Any) -> dict[str, Any]:
    """Return the fields of a dataclass as values that JSON can hold."""
    return {field.name: _export_value(getattr(options, field.name)) for field in dataclasses.fields(options)}


def find_subclass(name: str, *bases: type, arguments: list[str] | None = None) -> type | None:
    """Return the subclass of any of `bases` with this name, or None. If it was defined again, return the latest.

    Namesakes, such as a user's own Poisson and ours, are told apart by the names of their `arguments`.
    """
    found = {}
    pending = list(bases)
    while pending:
        kind = pending.pop(0)
        pending.extend(kind.__subclasses__())
        if kind.__name__ == name:
            found[kind.__module__] = kind
    if len(found) > 1 and arguments is not None:
        alike = {
            module: kind for module, kind in found.items() if {*inspect.signature(kind).parameters} == {*arguments}
        }
        found = alike or found
    if len(found) > 1:
        raise ValueError(f"{name} is defined in both {' and '.join(found)}. Pass the object, not its name.")
    return next(iter(found.values()), None)


def parse_setting(option: Any, *bases: type) -> Any:
    """Build the object that `option` describes, if it is the text of a call. Otherwise return `option` itself.

    The call must name a subclass of `bases`, and have only literal keyword arguments.
    """
    if not isinstance(option, str):
        return option
    try:
        call = ast.parse(option, mode="eval").body
    except SyntaxError:
        return option
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or call.args:
        return option
    kind = find_subclass(call.func.id, *bases, arguments=[str(keyword.arg) for keyword in call.keywords])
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
