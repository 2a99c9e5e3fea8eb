"""A form as a JSON layout and a flat set of named tensors, and back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from tensorcomp.models.blend import Blend
from tensorcomp.models.cp import CP
from tensorcomp.models.forms import Dense, Form, Tucker, UnfoldedSum, WithOffsets
from tensorcomp.models.spread import Spread

# The names that forms have in files.
FORMS: dict[str, type] = {
    "blend": Blend,
    "cp": CP,
    "dense": Dense,
    "spread": Spread,
    "tucker": Tucker,
    "unfolded_sum": UnfoldedSum,
    "with_offsets": WithOffsets,
}


def pack(form: Form | Spread, *prefix: str) -> tuple[Any, dict[str, Tensor]]:
    tensors: dict[str, Tensor] = {}

    def describe(part: Any, path: tuple[str, ...]) -> Any:
        if isinstance(part, Tensor):
            name = "_".join(path)
            tensors[name] = part
            return {"tensor": name}
        if isinstance(part, tuple):
            return [describe(element, (*path, str(place))) for place, element in enumerate(part)]
        if dataclasses.is_dataclass(part):
            names = [field.name for field in dataclasses.fields(part)]
            kind = next(name for name, known in FORMS.items() if type(part) is known)
            return {"form": kind, "fields": {name: describe(getattr(part, name), (*path, name)) for name in names}}
        return part

    return describe(form, prefix), tensors


def unpack(layout: Any, tensors: Mapping[str, Tensor]) -> Any:
    if isinstance(layout, list):
        return tuple(unpack(element, tensors) for element in layout)
    if not isinstance(layout, dict):
        return layout
    if "form" in layout:
        return FORMS[layout["form"]](**{name: unpack(part, tensors) for name, part in layout["fields"].items()})
    return tensors[layout["tensor"]]
