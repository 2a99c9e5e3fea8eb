"""Model files. See docs/architecture.md."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp.containers import Container
from tensorcomp.models.forms import Form
from tensorcomp.models.packing import pack, unpack
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.spread import Spread
from tensorcomp.models.summary import Record, Summary, Trial
from tensorcomp.observations import Axis

MODEL_FILE = Container("tensorcomp.model", 2)
DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Contents(NamedTuple):
    form: Form
    scaling: Scaling
    summary: Summary
    spread: Spread
    axes: tuple[Axis, ...] | None = None


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    MODEL_FILE.write(path, *described(contents))


def read(path: str | os.PathLike[str]) -> Contents:
    with MODEL_FILE.reading(path) as (description, tensors):
        return restored(description, tensors)


def described(contents: Contents) -> tuple[dict[str, Any], dict[str, Tensor]]:
    (layout, tensors), (errors, more) = pack(contents.form), pack(contents.spread, "spread")
    units = asdict(contents.scaling) | {"dtype": str(contents.scaling.dtype).removeprefix("torch.")}
    if contents.axes is not None:  # a tensor, since the header of a safetensors file is limited in size
        more["axes"] = torch.frombuffer(
            bytearray(json.dumps(list(map(_plain, contents.axes))), "ascii"), dtype=torch.uint8
        )
    return {"layout": layout, "scaling": units, "summary": asdict(contents.summary), "spread": errors}, tensors | more


def restored(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Contents:
    units = description["scaling"]
    scaling = Scaling(**units | {"dtype": DTYPES[units["dtype"]]})
    form, summary = unpack(description["layout"], tensors), _summary(description["summary"])
    if "spread" in description:
        axes = tuple(map(_axis, json.loads(tensors["axes"].numpy().tobytes()))) if "axes" in tensors else None
        return Contents(form, scaling, summary, unpack(description["spread"], tensors), axes)
    deviation = (summary.valid_error or summary.train_error) / scaling.scale  # version 1 kept no residuals
    return Contents(form, scaling, summary, Spread.normal(form.shape, deviation, form.like))


def _plain(axis: Axis) -> dict[str, Any]:
    labels = axis.labels
    listed = {"range": [labels.start, labels.stop]} if isinstance(labels, range) else {"labels": labels}
    return {"name": axis.name, "kind": axis.kind, **listed}


def _axis(fields: dict[str, Any]) -> Axis:
    return Axis(
        fields["name"], range(*fields["range"]) if "range" in fields else tuple(fields["labels"]), fields["kind"]
    )


def _summary(fields: dict[str, Any]) -> Summary:
    fields["history"] = tuple(Record(**record | {"ranks": tuple(record["ranks"])}) for record in fields["history"])
    fields["trials"] = tuple(Trial(**trial) for trial in fields.get("trials", ()))
    fields["notes"] = tuple(fields.get("notes", ()))
    return Summary(**fields)
