"""The command line: it hands the arguments to Hydra, and turns a user's mistake into one line."""

import argparse
import atexit
import gc
import logging
import os
import re
import sys
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf

from tensorcomp.cli.mistakes import MISTAKES, explain_error
from tensorcomp.cli.runs import run_job
from tensorcomp.cli.sweeps import finish_sweep

# The exit status that shells give to a command that Ctrl-C has ended.
INTERRUPTED = 130
PATH_OPTIONS = (
    *("output", "queries", "exclude", "model", "dataset.path", "dataset.mask", "checkpoint"),
    *("dataset.test", "dataset.valid", "dataset.folder"),
    *("loss.affinity", "loss.edges", "loss.coordinates", "loss.features"),
)
MAPPING_OPTIONS = ("bounds", "below", "above", "features", "coordinates", "dataset.kinds")
# Hydra's flags that take the next argument as their value.
VALUED_FLAGS = (
    *("--cfg", "-c", "--package", "-p", "--info", "-i"),
    *("--config-path", "-cp", "--config-name", "-cn", "--config-dir", "-cd"),
)


def main() -> None:
    """Run the command in `sys.argv`. A user's mistake ends it with one line and exit status 1."""
    arguments = sys.argv
    full_errors = os.environ.get("HYDRA_FULL_ERROR", "")
    report_mistakes = nullcontext if full_errors == "1" else _report_mistakes
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # Hydra would print its notes on fonts
    os.environ["HYDRA_FULL_ERROR"] = "1"  # otherwise Hydra prints tracebacks itself
    try:
        with report_mistakes(), _freeze_collector(), tempfile.TemporaryDirectory() as mailbox:
            sys.argv = [arguments[0], *_to_overrides(arguments[1:])]
            failures = _run_hydra(Path(mailbox), report_mistakes)
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = arguments, full_errors
    if failures:
        sys.exit(1)


def _run_hydra(mailbox: Path, report_mistakes: Callable[[], AbstractContextManager[Any]]) -> int:
    """Run the jobs, and return how many of a sweep's failed. A sweep that is interrupted still gets its table."""

    def run(config: DictConfig) -> None:
        with report_mistakes(), warnings.catch_warnings():  # before Hydra adds lines of its own
            warnings.showwarning = _show_warning
            run_job(config, mailbox)

    is_whole = False
    try:
        with _allow_lazy_help():
            hydra.main(str(_find_configs()), "config", version_base="1.3")(run)()
        is_whole = True
    finally:
        failures = finish_sweep(mailbox, is_whole)
    return failures


def _find_configs() -> Path:
    """Return the folder of the configs: within an installed package, and beside that of a clone."""
    package = Path(__file__).resolve().parents[1]
    return next(folder for folder in (package / "configs", package.parent / "configs") if folder.is_dir())


@contextmanager
def _allow_lazy_help() -> Iterator[None]:
    """Let argparse take the help text of Hydra's that is an object, which it refuses from Python 3.14 on."""
    parser: Any = argparse.ArgumentParser
    check = getattr(parser, "_check_help", None)
    if check is None:
        yield
        return
    parser._check_help = lambda self, action: check(self, action) if isinstance(action.help, str) else None
    try:
        yield
    finally:
        parser._check_help = check


@contextmanager
def _freeze_collector() -> Iterator[None]:
    """Keep the garbage collector from the libraries' objects, which would cost over a second in the run and at exit."""
    atexit.register(_skip_last_collection)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _skip_last_collection() -> None:
    if "triton" not in sys.modules:  # it would print each of its objects as a leak
        gc.freeze()


@contextmanager
def _report_mistakes() -> Iterator[None]:
    """End the process with one line if the block raises what a user may have caused, or is interrupted."""
    try:
        yield
    except MISTAKES as error:
        sys.exit(f"error: {explain_error(error)}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(INTERRUPTED)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _to_overrides(arguments: list[str]) -> list[str]:
    """Return the arguments as Hydra takes them, flags first. A bare FILE becomes `dataset=file dataset.path=FILE`.

    Hydra's grammar rejects spaces, accents, commas and more, so file names get past it through a resolver.
    """
    paths: list[str] = []
    OmegaConf.register_new_resolver("path", paths.__getitem__, replace=True)

    def quote_path(option: str, path: str) -> str:
        paths.append(path)
        return f"{option}=${{path:{len(paths) - 1}}}"

    def needs_quoting(option: str, value: str) -> bool:
        if option not in PATH_OPTIONS or re.match(r"""['"{]|.*\$\{""", value):  # written in Hydra's grammar already
            return False
        return option == "output" or not is_sweep or "," not in value  # a sweep may list several files

    is_sweep = (
        "--multirun" in arguments or "-m" in arguments or any(each.startswith("experiment=") for each in arguments)
    )
    # Hydra first composes a sweep without the groups that vary, whose options it would then refuse.
    swept = tuple(f"{match[1]}." for each in arguments if is_sweep and (match := re.fullmatch(r"(\w+)=.*,.*", each)))
    flags, overrides, files = [], [], []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        option, _, value = argument.partition("=")
        if previous in ("--config-path", "-cp") and Path(argument).is_dir():  # Hydra would look beside this file
            flags.append(str(Path(argument).absolute()))
        elif previous in VALUED_FLAGS or argument.startswith("-"):
            flags.append(argument)
        elif os.path.isfile(argument) or not re.match(r"[+~]*[\w.@/]+=|~\w", argument):  # noqa: PTH113 (never raises)
            files.append(argument)
        elif needs_quoting(option, value):
            overrides.append(quote_path(f"++{option}" if option.startswith(swept) else option, value))
        elif option.startswith(swept) or (option in MAPPING_OPTIONS and value.startswith("{")):
            overrides.append(f"++{argument}")  # its keys are new to the config
        else:
            overrides.append(argument)
    if len(files) > 1:
        raise ValueError(f"give one file, and options as name=value; got {', '.join(files)}")
    if files:
        overrides = ["dataset=file", quote_path("dataset.path", files[0]), *overrides]
    if is_sweep and not any(each.startswith("output=") for each in overrides):
        overrides.append(quote_path("output", _name_sweep(arguments)))
    return flags + overrides


def _name_sweep(arguments: list[str]) -> str:
    """Return an output folder that is the same for the same command, so that it finds its finished runs."""
    decisive = [each for each in arguments if not re.match(r"-m$|--multirun|overwrite=|metric=|hydra[./]", each)]
    name = next((each.partition("=")[2] for each in arguments if re.fullmatch(r"experiment=\w+", each)), "sweep")
    return f"outputs/{name}-{zlib.crc32(repr(decisive).encode()):08x}"
