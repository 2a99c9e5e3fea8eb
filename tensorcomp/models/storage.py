"""Model files: safetensors, with everything but the tensors as JSON in the header. See docs/architecture.md."""

import json
import os
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from tensorcomp.files import atomic_write
from tensorcomp.models.forms import Form
from tensorcomp.models.packing import pack, unpack
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.spread import Spread
from tensorcomp.models.summary import Record, Summary, Trial

FORMAT = "tensorcomp.model"
VERSION = 2
DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Contents(NamedTuple):
    form: Form
    scaling: Scaling
    summary: Summary
    spread: Spread


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    form, scaling, summary, spread = contents
    (layout, tensors), (errors, more) = pack(form), pack(spread, "spread")
    tensors = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in (tensors | more).items()
    }
    units = asdict(scaling) | {"dtype": str(scaling.dtype).removeprefix("torch.")}
    description = json.dumps({"layout": layout, "scaling": units, "summary": asdict(summary), "spread": errors})
    header = {"format": FORMAT, "version": str(VERSION), "model": description, "crc32": _checksum(description, tensors)}
    with atomic_write(path) as stream:
        stream.write(safetensors.torch.save(tensors, header))


def read(path: str | os.PathLike[str]) -> Contents:
    Path(path).open("rb").close()  # the usual errors for a missing file or a folder
    try:
        with safetensors.safe_open(path, "pt") as file:
            header, names = file.metadata() or {}, file.keys()
            _check_format(path, header)
            tensors = {name: file.get_tensor(name).clone() for name in names}  # not views of the mapped file
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is not a model file: {error}") from None
    if header.get("crc32") != _checksum(header.get("model", ""), tensors):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum")
    try:
        description = json.loads(header["model"])
        units = description["scaling"]
        scaling = Scaling(**units | {"dtype": DTYPES[units["dtype"]]})
        form, summary = unpack(description["layout"], tensors), _summary(description["summary"])
        if "spread" in description:
            return Contents(form, scaling, summary, unpack(description["spread"], tensors))
        deviation = (summary.valid_error or summary.train_error) / scaling.scale  # version 1 kept no residuals
        return Contents(form, scaling, summary, Spread.normal(form.shape, deviation, form.like))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} holds a model that this release cannot read ({error!r})") from None


def _check_format(path: str | os.PathLike[str], header: Mapping[str, str]) -> None:
    if header.get("format") != FORMAT:
        raise ValueError(f"{path} is a safetensors file, but not a tensorcomp model")
    if header.get("version", "") not in map(str, range(1, VERSION + 1)):
        raise ValueError(
            f"{path} has format version {header.get('version')}, and this release reads up to {VERSION}. "
            "Upgrade tensorcomp."
        )


def _checksum(description: str, tensors: Mapping[str, Tensor]) -> str:
    total = zlib.crc32(description.encode())
    for name, tensor in sorted(tensors.items()):
        total = zlib.crc32(f"{name} {tuple(tensor.shape)}".encode(), total)
        total = zlib.crc32(tensor.numpy().tobytes(), total)
    return f"{total:08x}"


def _summary(fields: dict[str, Any]) -> Summary:
    fields["history"] = tuple(Record(**record | {"ranks": tuple(record["ranks"])}) for record in fields["history"])
    fields["trials"] = tuple(Trial(**trial) for trial in fields.get("trials", ()))
    fields["notes"] = tuple(fields.get("notes", ()))
    return Summary(**fields)
