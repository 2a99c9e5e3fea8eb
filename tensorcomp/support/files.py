"""Writing a file so that it appears whole or not at all, and the container of saved models and checkpoints."""

import json
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from tensorcomp.support.errors import warn

# What opens each format, for the message to someone who tries another.
OPENERS = {
    "tensorcomp.model": "tensorcomp.load",
    "tensorcomp.checkpoint": "tensorcomp.complete(checkpoint=its folder)",
    "tensorcomp.kg-model": "tensorcomp.kg.load_model",
    "tensorcomp.kg-checkpoint": "tensorcomp.kg.fit(checkpoint=its folder)",
}


@contextmanager
def replace_atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a free name of the same suffix, whose file or folder replaces `path` if the block ends with no error."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch, former = (target.with_name(f".{uuid.uuid4().hex}.part{target.suffix}") for _ in range(2))
    try:
        yield scratch
        for file in scratch.iterdir() if scratch.is_dir() else [scratch]:
            with file.open("r+b") as stream:
                os.fsync(stream.fileno())
        if scratch.is_dir() and target.is_dir():
            target.replace(former)
        scratch.replace(target)
    except OSError as error:
        if error.filename and scratch.name not in f"{error.filename} {error.filename2}":
            raise  # it is about another file
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, reason, os.fspath(path)) from error
    finally:
        for left in (scratch, former):
            if left.is_dir():
                shutil.rmtree(left)
            else:
                left.unlink(missing_ok=True)


@contextmanager
def write_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a stream to a file that appears whole or not at all."""
    with replace_atomically(path) as scratch, scratch.open("xb") as stream:
        yield stream


class Container(NamedTuple):
    """A format of safetensors files, and its newest version. Every earlier version can be read too."""

    format: str
    version: int

    def write(self, path: str | os.PathLike[str], description: Any, tensors: Mapping[str, Tensor]) -> None:
        """Write the tensors, with a description that JSON can hold and a checksum of both."""
        plain = {
            name: each.detach().cpu().clone(memory_format=torch.contiguous_format) for name, each in tensors.items()
        }
        text = json.dumps(description)
        header = {
            "format": self.format,
            "version": str(self.version),
            "model": text,
            "crc32": _compute_checksum(text, plain),
        }
        with write_atomically(path) as stream:
            stream.write(safetensors.torch.save(plain, header))

    def write_checkpoint(self, path: str | os.PathLike[str], description: Any, tensors: Mapping[str, Tensor]) -> None:
        """Write as `write` does, but only warn if that fails, since the fit is worth more than its checkpoint."""
        try:
            self.write(path, description, tensors)
        except OSError as error:
            folder = Path(path).parent
            warn(f"a checkpoint was not saved in {folder}: {error.strerror}. The fit goes on.", RuntimeWarning)

    @contextmanager
    def open_contents(self, path: str | os.PathLike[str]) -> Iterator[tuple[Any, dict[str, Tensor]]]:
        """Yield a file's description and tensors. If the block cannot make sense of them, the error names the file."""
        Path(path).open("rb").close()  # the usual errors for a missing file or a folder
        try:
            with safetensors.safe_open(path, "pt") as file:
                header = file.metadata() or {}
                self._check_header(path, header)
                names = file.keys()
                tensors = {name: file.get_tensor(name).clone() for name in names}  # not views of the mapped file
        except safetensors.SafetensorError as error:
            raise ValueError(f"{path} is damaged, or is not a file that tensorcomp saved: {error}") from None
        if header.get("crc32") != _compute_checksum(header.get("model", ""), tensors):
            raise ValueError(f"{path} is damaged: its contents do not match its checksum")
        try:
            yield json.loads(header["model"]), tensors
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} holds something that this release cannot read ({error!r})") from None

    def _check_header(self, path: str | os.PathLike[str], header: Mapping[str, str]) -> None:
        found, version = header.get("format", ""), header.get("version", "")
        if found not in OPENERS:
            raise ValueError(f"{path} is a safetensors file, but not a tensorcomp model")
        if found != self.format:
            raise ValueError(f"{path} is a {found}. Open it with {OPENERS[found]}.")
        if version not in map(str, range(1, self.version + 1)):
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to {self.version}. Upgrade tensorcomp."
            )


def read_format(path: str | os.PathLike[str]) -> str | None:
    """Return a saved file's format, or None if it has none or cannot be read. Opening it then tells why."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            return (file.metadata() or {}).get("format")
    except (OSError, safetensors.SafetensorError):
        return None


def _compute_checksum(description: str, tensors: Mapping[str, Tensor]) -> str:
    total = zlib.crc32(description.encode())
    for name, tensor in sorted(tensors.items()):
        total = zlib.crc32(f"{name} {tuple(tensor.shape)}".encode(), total)
        total = zlib.crc32(tensor.numpy().tobytes(), total)
    return f"{total:08x}"
