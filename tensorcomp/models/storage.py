"""Model files, and the migration of those of earlier versions. See docs/architecture.md."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorcomp.models import migrations
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.summary import Outlier, Record, Summary, Trial
from tensorcomp.observations import Axis
from tensorcomp.support.files import Container
from tensorcomp.support.packing import pack, unpack

MODEL_FILE = Container("tensorcomp.model", 4)
# The name in files of each of the parts that are packed beside the form. Their tensors' names begin with it.
SAVED_NAMES = {
    "link": "link",
    "structure": "structure",
    "calibration": "spread",
    "coding": "coding",
    "left_out": "left_out",
    "overrides": "overrides",
    "sides": "sides",
}
# The fields of an axis that are arrays of one number a slice.
AXIS_ARRAYS = ("coordinates", "members")


def write_model(path: str | os.PathLike[str], parts: FittedParts) -> None:
    """Write a model file, which appears whole or not at all."""
    MODEL_FILE.write(path, *describe_model(parts))


def read_model(path: str | os.PathLike[str]) -> FittedParts:
    """Read a model file of any version."""
    with MODEL_FILE.open_contents(path) as (description, tensors):
        return restore_model(description, tensors)


def describe_model(parts: FittedParts) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return a model as a description that JSON can hold, and the tensors that this names."""
    layout, tensors = pack(parts.form)
    description = {"layout": layout, "summary": asdict(parts.summary)}
    for name, saved in SAVED_NAMES.items():
        description[saved], own = pack(getattr(parts, name), saved)
        tensors |= own
    return description, tensors | describe_axes(parts.axes)


def restore_model(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> FittedParts:
    """Return the model that `describe_model` described, in this version of the format or an earlier one."""
    description, tensors = dict(description), dict(tensors)
    if "axes" in tensors:
        description["axes"] = json.loads(tensors["axes"].numpy().tobytes())
    if "link" not in description:
        migrations.upgrade_model(description, tensors)
    axes = tuple(_restore_axis(fields, tensors) for fields in description.get("axes", ()))
    return FittedParts(
        form=unpack(description["layout"], tensors),
        summary=restore_summary(description["summary"]),
        axes=axes or None,
        **{name: unpack(description.get(saved), tensors) for name, saved in SAVED_NAMES.items()},
    )


def describe_axes(axes: tuple[Axis, ...] | None) -> dict[str, Tensor]:
    """Return the axes as tensors. Their JSON is one too, since the header of a safetensors file is limited in size."""
    tensors: dict[str, Tensor] = {}
    if axes is not None:
        text = json.dumps([_describe_axis(axis, f"axis_{mode}", tensors) for mode, axis in enumerate(axes)])
        tensors["axes"] = torch.frombuffer(bytearray(text, "ascii"), dtype=torch.uint8)
    return tensors


def restore_axes(tensors: Mapping[str, Tensor]) -> tuple[Axis, ...] | None:
    """Return the axes that `describe_axes` described."""
    if "axes" not in tensors:
        return None
    return tuple(_restore_axis(fields, tensors) for fields in json.loads(tensors["axes"].numpy().tobytes()))


def _describe_axis(axis: Axis, prefix: str, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Return an axis as plain data, and add its arrays to `tensors` under names that begin with `prefix`."""
    fields: dict[str, Any] = {"name": axis.name, "kind": axis.kind}
    if isinstance(axis.labels, range):
        fields["range"] = [axis.labels.start, axis.labels.stop]
    else:
        fields["labels"] = list(axis.labels)
    fields["variables"], own = pack(axis.variables, prefix)
    tensors |= own
    if axis.long_frame is not None:
        fields["long_frame"], own = pack(axis.long_frame, f"{prefix}_long_frame")
        tensors |= own
    for name in AXIS_ARRAYS:
        if (array := getattr(axis, name)) is not None:  # as bytes, since torch has no type for dates
            fields[name] = {"bytes": f"{prefix}_{name}", "dtype": array.dtype.str}
            tensors[f"{prefix}_{name}"] = torch.frombuffer(bytearray(array.tobytes()), dtype=torch.uint8)
    return fields


def _restore_axis(fields: dict[str, Any], tensors: Mapping[str, Tensor]) -> Axis:
    labels = range(*fields["range"]) if "range" in fields else tuple(fields["labels"])
    arrays: dict[str, Any] = {
        name: np.frombuffer(tensors[fields[name]["bytes"]].numpy(), fields[name]["dtype"])
        for name in AXIS_ARRAYS
        if name in fields
    }
    packed = {name: unpack(fields.get(name), tensors) for name in ("variables", "long_frame")}
    return Axis(fields["name"], labels, fields["kind"], **packed, **arrays)


def restore_summary(fields: dict[str, Any]) -> Summary:
    """Return the summary whose fields have been through JSON."""
    fields["history"] = tuple(Record(**record | {"ranks": tuple(record["ranks"])}) for record in fields["history"])
    fields["trials"] = tuple(Trial(**trial) for trial in fields.get("trials", ()))
    fields["outliers"] = tuple(Outlier(**each | {"index": tuple(each["index"])}) for each in fields.get("outliers", ()))
    fields["notes"] = tuple(fields.get("notes", ()))
    return Summary(**fields)
