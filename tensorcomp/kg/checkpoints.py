"""The files from which a fit of a graph goes on. Each method has one, and refuses that of another task."""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor

from tensorcomp.kg.runs import Setup
from tensorcomp.support.files import Container

CHECKPOINT_FILE = Container("tensorcomp.kg-checkpoint", 3)
# The options of `N3` that came after version 1, at the values that an earlier search had in effect.
ADDED_OPTIONS = {"effort": 1.0, "paths": None, "average": True}

Contents = tuple[dict[str, Any], dict[str, Tensor]]


class Checkpoint:
    """The file of one method's state, for one graph, seed and set of options. With no path, nothing is kept."""

    def __init__(self, path: Path | None, options: Mapping[str, Any], setup: Setup) -> None:
        self._path = path
        graph = setup.graph
        sums = [zlib.crc32(facts.numpy().tobytes()) for facts in (graph.train, graph.valid)]
        self._task = {"graph": [len(graph.entities), *sums], "seed": setup.seed, **options}

    @property
    def exists(self) -> bool:
        """Whether there is a state to go on from."""
        return self._path is not None and self._path.exists()

    def write(self, contents: Contents) -> None:
        """Write a state, which is JSON and tensors."""
        if self._path is not None:
            CHECKPOINT_FILE.write_checkpoint(self._path, contents[0] | {"task": self._task}, contents[1])

    @contextmanager
    def open_contents(self) -> Iterator[Contents]:
        """Yield the state. Raise a ValueError if it is of another task, or the block cannot make sense of it."""
        assert self._path is not None
        with CHECKPOINT_FILE.open_contents(self._path) as (description, tensors):
            task = ADDED_OPTIONS | description["task"]
            changed = [name for name, value in self._task.items() if task.get(name, value) != value]
            if not changed:
                yield description, tensors
                return
        raise ValueError(f"{self._path} is the checkpoint of a fit with another {changed[0]}. Give another folder.")
