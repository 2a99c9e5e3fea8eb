"""Checkpoints of a fit: one file for each run of the loop that took any time.

A fit is determined by its data, options and seed. So it resumes by starting over, and skipping to the saved end of each
run. That serves every solver and every search, and a file that is absent or out of date only costs its time.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

from torch import Tensor

from tensorcomp.containers import Container
from tensorcomp.models.packing import FORMS
from tensorcomp.solvers.base import State
from tensorcomp.solvers.chains import Chain
from tensorcomp.solvers.posterior import Posterior

RUN_FILE = Container("tensorcomp.checkpoint", 1)
# A run is saved at this interval, and at its end if the second time has passed since it began or was saved.
INTERVAL, WORTH_SAVING = 10.0, 0.2
PARTS = {kind.__name__: kind for kind in (*FORMS.values(), Chain, Posterior)}

Saved = tuple[dict[str, Any], dict[str, Tensor]]


class Journal:
    """`task` describes the fit. Only a process that `writes` does so."""

    def __init__(self, folder: str | os.PathLike[str], task: Mapping[str, Any], writes: bool) -> None:
        self.folder, self.task, self.writes = Path(folder).expanduser(), task, writes
        self.open = True  # until a clock or a user ends a run, after which the fit is no longer the same every time
        self._runs, self._saved, self._following = 0, 0.0, False
        if (first := self.folder / "task.safetensors").exists():
            with RUN_FILE.reading(first) as (description, _):
                changed = [name for name, value in task.items() if description.get(name, value) != value]
            if changed:
                raise ValueError(
                    f"{folder} holds the checkpoint of a fit with another {changed[0]}. Give another folder."
                )
        elif writes:
            RUN_FILE.write(first, task, {})

    def begin_run(self, key: Sequence[Any]) -> Saved | None:
        """What was saved of the next run, if it began as `key` describes."""
        self._runs, self._saved, self._following = self._runs + 1, perf_counter(), self.open
        if not (self.open and self._path.exists()):
            return None
        with RUN_FILE.reading(self._path) as (description, tensors):
            return (description, tensors) if description["key"] == list(key) else None

    def keep(self, describe: Callable[[], Saved], ended: bool) -> None:
        if self.writes and self._following and perf_counter() - self._saved >= (WORTH_SAVING if ended else INTERVAL):
            RUN_FILE.write(self._path, *describe())
            self._saved = perf_counter()

    @property
    def _path(self) -> Path:
        return self.folder / f"run-{self._runs:05}.safetensors"


def encode(part: Any, tensors: dict[str, Tensor]) -> Any:
    """A state or a part of one as JSON. Its tensors are added to `tensors`."""
    if isinstance(part, Tensor):
        transposed = part.ndim == 2 and part.stride(0) < part.stride(1)  # products round by the layout
        tensors[name := str(len(tensors))] = part.T if transposed else part
        return {"tensor": name, "transposed": transposed}
    if isinstance(part, tuple):
        return [encode(each, tensors) for each in part]
    if isinstance(part, dict):
        return {"modes": [[mode, encode(each, tensors)] for mode, each in part.items()]}
    if is_dataclass(part):
        kept = {each.name: encode(getattr(part, each.name), tensors) for each in fields(part) if not each.metadata}
        return {"kind": type(part).__name__, "fields": kept}
    return part


def decode_state(layout: Any, tensors: Mapping[str, Tensor], like: State, indices: Tensor) -> Any:
    """`like` is a state of the same problem, whose entries are at `indices`."""
    kept = {name: _decode(each, tensors, indices) for name, each in layout["fields"].items()}
    derived = {each.name: getattr(like, each.name) for each in fields(like) if each.metadata}
    return type(like)(**kept, **derived | {"predicted": kept["form"].values(indices)})


def _decode(layout: Any, tensors: Mapping[str, Tensor], like: Tensor) -> Any:
    match layout:
        case list():
            return tuple(_decode(each, tensors, like) for each in layout)
        case {"tensor": name, "transposed": transposed}:
            return tensors[name].to(like.device).T if transposed else tensors[name].to(like.device)
        case {"modes": pairs}:
            return {mode: _decode(each, tensors, like) for mode, each in pairs}
        case {"kind": kind, "fields": parts}:
            return PARTS[kind](**{name: _decode(each, tensors, like) for name, each in parts.items()})
    return layout
