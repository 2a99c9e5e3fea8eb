"""What every task does with the resolved config."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tensorcomp import integrations
from tensorcomp.cli import display
from tensorcomp.cli.parts import build

SHARED = ("seed", "device", "time_limit", "checkpoint")
Options = dict[str, Any]


def refuse(options: Options, dataset: str, *names: str) -> None:
    """Raise if any of these options is set."""
    if stray := [name for name in names if options[name]]:
        raise ValueError(f"{stray[0]} is not an option for dataset={dataset}")


def path_of(name: object) -> Path:
    """Hydra reads a name such as 2024 as a number."""
    return Path(str(name)).expanduser()


def title_of(options: Options) -> str:
    """For the report."""
    return Path(str(options["dataset"].get("path", "Completed data"))).name


@contextmanager
def progress_of(options: Options) -> Iterator[Any]:
    """A callback for the progress bar and the logger."""
    log = integrations.log_to if options["logger"] else None  # first, for its advice if lightning is not installed
    logger = build(options["logger"]) if options["logger"] else None
    with display.progress_bar() as show:
        callbacks = [each for each in (show, log and log(logger)) if each]
        yield lambda record: [callback(record) for callback in callbacks]
    if logger is not None:
        logger.finalize("success")
