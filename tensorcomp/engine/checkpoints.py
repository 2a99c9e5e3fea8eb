"""Checkpoints of a fit: one file for each run of the loop that took any time.

A fit is determined by its data, options and seed. So it resumes by starting over, and skipping to the saved end of each
run. That serves every solver and every search, and a file that is absent or out of date only costs its time.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Any

from torch import Tensor

from tensorcomp.engine.solver import AnyState, State
from tensorcomp.support.files import Container
from tensorcomp.support.packing import get_saved_names

RUN_FILE = Container("tensorcomp.checkpoint", 2)
# A run is saved at this interval, in seconds.
INTERVAL = 10.0
# At its end it is saved if this many seconds have passed since it began or was saved. Less is cheap to redo.
WORTH_SAVING = 0.2

SavedRun = tuple[dict[str, Any], dict[str, Tensor]]


class Checkpointer:
    """The keeper of one fit's folder of checkpoints.

    Args:
        task: describes the fit. A folder that was written for another is refused.
        writes: whether this process writes the files. The others only read them.
    """

    def __init__(self, folder: str | os.PathLike[str], task: Mapping[str, Any], writes: bool) -> None:
        self.folder = Path(folder).expanduser()
        self.writes = writes
        self.open = True  # until a clock or a user ends a run, after which the fit is no longer the same every time
        self._runs = 0
        self._saved_at = 0.0
        self._following = False
        if (first := self.folder / "task.safetensors").exists():
            with RUN_FILE.open_contents(first) as (description, _):
                changed = [name for name, value in task.items() if description.get(name, value) != value]
            if changed:
                raise ValueError(
                    f"{folder} holds the checkpoint of a fit with another {changed[0]}. Give another folder."
                )
        elif writes:
            RUN_FILE.write(first, task, {})

    def begin_run(self, key: Sequence[Any]) -> SavedRun | None:
        """Begin the next run. Return what was saved of it, or None unless that began as `key` describes."""
        self._runs += 1
        self._saved_at = perf_counter()
        self._following = self.open
        if not (self.open and self._path.exists()):
            return None
        with RUN_FILE.open_contents(self._path) as (description, tensors):
            if description["key"] != list(key):
                return None
            return description, tensors

    def save_if_due(self, describe: Callable[[], SavedRun], ended: bool) -> None:
        """Save the current run, if enough time has passed."""
        interval = WORTH_SAVING if ended else INTERVAL
        if self.writes and self._following and perf_counter() - self._saved_at >= interval:
            RUN_FILE.write_checkpoint(self._path, *describe())
            self._saved_at = perf_counter()

    @property
    def _path(self) -> Path:
        return self.folder / f"run-{self._runs:05}.safetensors"


def encode_state(part: Any, tensors: dict[str, Tensor]) -> Any:
    """Encode a state or a part of one as JSON, and add its tensors to `tensors`."""
    if isinstance(part, Tensor):
        name = str(len(tensors))
        transposed = part.ndim == 2 and part.stride(0) < part.stride(1)  # products round by the layout
        tensors[name] = part.T if transposed else part
        return {"tensor": name, "transposed": transposed}
    if isinstance(part, tuple | list):
        return [encode_state(each, tensors) for each in part]
    if isinstance(part, dict):
        return {"modes": [[mode, encode_state(each, tensors)] for mode, each in part.items()]}
    if is_dataclass(part):
        kept = {saved: encode_state(getattr(part, name), tensors) for name, saved in _get_saved_fields(part).items()}
        return {"kind": type(part).__name__, "fields": kept}
    return part


def decode_state(layout: Any, tensors: Mapping[str, Tensor], like: AnyState, indices: Tensor) -> Any:
    """Decode a state that `encode_state` wrote. `like` is one of the same problem, whose entries are at `indices`."""
    state = _decode(layout, {name: tensor.to(indices.device) for name, tensor in tensors.items()}, like)
    if not isinstance(state, State):
        return state
    return replace(state, predicted=state.form.values(indices))


def _decode(layout: Any, tensors: Mapping[str, Tensor], like: Any) -> Any:
    """Decode a part of a state. `like` is that part of another, which gives the classes and the unsaved fields."""
    match layout:
        case list():
            return tuple(_decode(each, tensors, _get_element(like, place)) for place, each in enumerate(layout))
        case {"tensor": name, "transposed": transposed}:
            return tensors[name].T if transposed else tensors[name]
        case {"modes": pairs}:
            return {mode: _decode(each, tensors, like.get(mode)) for mode, each in pairs}
        case {"fields": parts}:
            names = {saved: name for name, saved in _get_saved_fields(like).items()}
            found = {
                saved: _decode(each, tensors, getattr(like, names.get(saved, ""), None))
                for saved, each in parts.items()
            }
            if hasattr(like, "migrate_fields"):  # its fields have changed since an earlier version
                found = like.migrate_fields(found)
            return replace(like, **{names[saved]: part for saved, part in found.items()})
    return layout


def _get_element(elements: Sequence[Any] | None, place: int) -> Any:
    """Return the element at `place`, or the last one: a saved tuple may be longer than the one that it is like."""
    if not elements:
        return None
    return elements[min(place, len(elements) - 1)]


def _get_saved_fields(part: Any) -> dict[str, str]:
    """Return the saved name of each field that does not follow from the problem."""
    derived = {field.name for field in fields(part) if field.metadata.get("derived")}
    return {name: saved for name, saved in get_saved_names(type(part)).items() if name not in derived}
