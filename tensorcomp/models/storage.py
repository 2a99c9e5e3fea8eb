"""Model files. See docs/architecture.md."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp.models.calibration import Calibration
from tensorcomp.models.coding import Coding
from tensorcomp.models.forms import Form
from tensorcomp.models.rows import RowModel
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.summary import Outlier, Record, Summary, Trial
from tensorcomp.observations import Axis
from tensorcomp.observations.variables import Variable
from tensorcomp.support.files import Container
from tensorcomp.support.packing import get_saved_names, pack, unpack

MODEL_FILE = Container("tensorcomp.model", 3)
OPTIONAL = ("coding", "rows", "unobserved", "left_out")  # the parts that came with version 3
DTYPES = {"float32": torch.float32, "float64": torch.float64}


class FittedParts(NamedTuple):
    """All that a model is made of."""

    form: Form
    scaling: Scaling
    summary: Summary
    calibration: Calibration
    axes: tuple[Axis, ...] | None = None
    coding: Coding | None = None
    rows: RowModel | None = None  # of the coded table, in its own units
    unobserved: Tensor | None = None  # marks the places that no frame of a stack has, and broadcasts over the frames
    left_out: Tensor | None = None  # the indices of the gross outliers, which were not fitted


def write(path: str | os.PathLike[str], contents: FittedParts) -> None:
    MODEL_FILE.write(path, *describe_model(contents))


def read(path: str | os.PathLike[str]) -> FittedParts:
    with MODEL_FILE.reading(path) as (description, tensors):
        return restore_model(description, tensors)


def describe_model(contents: FittedParts) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A model as JSON and tensors."""
    layout, tensors = pack(contents.form)
    calibration, calibration_tensors = pack(contents.calibration, "spread")
    tensors |= calibration_tensors
    scaling = {saved: getattr(contents.scaling, name) for name, saved in get_saved_names(Scaling).items()}
    scaling["dtype"] = str(contents.scaling.dtype).removeprefix("torch.")
    if contents.axes is not None:  # a tensor, since the header of a safetensors file is limited in size
        text = json.dumps([_plain(axis) for axis in contents.axes])
        tensors["axes"] = torch.frombuffer(bytearray(text, "ascii"), dtype=torch.uint8)
    description = {"layout": layout, "scaling": scaling, "summary": asdict(contents.summary), "spread": calibration}
    for name in OPTIONAL:
        description[name], own = pack(getattr(contents, name), name)
        tensors |= own
    return description, tensors


def restore_model(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> FittedParts:
    """The inverse of `describe_model`, for every version of the format."""
    form = unpack(description["layout"], tensors)
    scaling = _scaling(description["scaling"])
    summary = _summary(description["summary"])
    if "spread" not in description:  # version 1 kept no residuals
        deviation = (summary.valid_error or summary.train_error) / scaling.scale
        return FittedParts(form, scaling, summary, Calibration.normal(form.shape, deviation, form.like))
    axes = None
    if "axes" in tensors:
        axes = tuple(_axis(fields) for fields in json.loads(tensors["axes"].numpy().tobytes()))
    optional = (unpack(description.get(name), tensors) for name in OPTIONAL)
    return FittedParts(form, scaling, summary, unpack(description["spread"], tensors), axes, *optional)


def _scaling(fields: dict[str, Any]) -> Scaling:
    names = {saved: name for name, saved in get_saved_names(Scaling).items()}
    options = {names[saved]: value for saved, value in fields.items()}
    options["dtype"] = DTYPES[fields["dtype"]]
    return Scaling(**options)


def _plain(axis: Axis) -> dict[str, Any]:
    fields: dict[str, Any] = {"name": axis.name, "kind": axis.kind}
    if axis.variables is not None:
        fields["variables"] = [[variable.kind, variable.levels] for variable in axis.variables]
    if isinstance(axis.labels, range):
        return fields | {"range": [axis.labels.start, axis.labels.stop]}
    return fields | {"labels": axis.labels}


def _axis(fields: dict[str, Any]) -> Axis:
    labels = range(*fields["range"]) if "range" in fields else tuple(fields["labels"])
    variables = tuple(Variable(kind, tuple(levels)) for kind, levels in fields.get("variables", ()))
    return Axis(fields["name"], labels, fields["kind"], variables or None)


def _summary(fields: dict[str, Any]) -> Summary:
    fields["history"] = tuple(Record(**record | {"ranks": tuple(record["ranks"])}) for record in fields["history"])
    fields["trials"] = tuple(Trial(**trial) for trial in fields.get("trials", ()))
    fields["outliers"] = tuple(Outlier(**each | {"index": tuple(each["index"])}) for each in fields.get("outliers", ()))
    fields["notes"] = tuple(fields.get("notes", ()))
    return Summary(**fields)
