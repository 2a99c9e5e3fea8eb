"""A form as a JSON layout and a flat set of named tensors, and back."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

DTYPES = {"float32": torch.float32, "float64": torch.float64}

_BY_TAG: dict[str, type["Saved"]] = {}


class Saved:
    """A dataclass that files can hold. Its tag and the saved names of its fields never change."""

    tag: ClassVar[str | None]

    def __init_subclass__(cls, tag: str | None = "", **options: Any) -> None:
        """A tag of None is for a base class, which is never saved itself."""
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


def saved_as(name: str) -> dict[str, str]:
    """Metadata for a field that has another name in files."""
    return {"saved_as": name}


def get_saved_names(kind: Any) -> dict[str, str]:
    """For each field of a dataclass, its name in files."""
    return {field.name: field.metadata.get("saved_as", field.name) for field in dataclasses.fields(kind)}


def pack(whole: Saved | Tensor | tuple[Saved, ...] | None, *prefix: str) -> tuple[Any, dict[str, Tensor]]:
    """The layout, and the tensors that it names. Their names begin with `prefix`."""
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
                saved: describe(getattr(part, name), (*path, saved)) for name, saved in get_saved_names(part).items()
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
    """The inverse of `pack`."""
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
    """A copy with `convert` applied to each floating-point tensor. The others follow them to their device."""
    layout, tensors = pack(whole)
    floats = {name: convert(tensor) for name, tensor in tensors.items() if tensor.is_floating_point()}
    device = next(iter(floats.values())).device
    others = {name: tensor.to(device) for name, tensor in tensors.items() if name not in floats}
    return unpack(layout, floats | others)
