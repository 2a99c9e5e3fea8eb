"""The command line: it hands the arguments to Hydra, and turns a user's mistake into one line."""

import argparse
import atexit
import gc
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from tensorcomp.cli.display import Run, show_sweep
from tensorcomp.cli.tasks import run_job

# The exit status that shells give to a command that Ctrl-C has ended.
INTERRUPTED = 130
PATH_OPTIONS = (
    *("output", "queries", "exclude", "model", "dataset.path", "dataset.mask", "checkpoint"),
    *("loss.affinity", "loss.edges", "loss.coordinates", "loss.features"),
)
MAPPING_OPTIONS = ("bounds", "dataset.kinds")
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
    runs: list[Run] = []

    def run_and_record(config: DictConfig) -> None:
        with report_mistakes():  # before Hydra adds lines of its own
            runs.append(run_job(config))

    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # Hydra would print its notes on fonts
    os.environ["HYDRA_FULL_ERROR"] = "1"  # otherwise Hydra prints tracebacks itself
    try:
        with report_mistakes(), warnings.catch_warnings(), _freeze_collector():
            warnings.showwarning = _show_warning
            sys.argv = [arguments[0], *_to_overrides(arguments[1:])]
            with _allow_lazy_help():
                hydra.main("pkg://tensorcomp.configs", "config", version_base="1.3")(run_and_record)()
            if len(runs) > 1:
                show_sweep(runs)
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = arguments, full_errors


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
    atexit.register(gc.freeze)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@contextmanager
def _report_mistakes() -> Iterator[None]:
    """End the process with one line if the block raises what a user may have caused, or is interrupted."""
    try:
        yield
    except (ValueError, TypeError, OSError, MemoryError, ImportError, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"error: {_explain_error(error)}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(INTERRUPTED)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _explain_error(error: Exception) -> str:
    """Return an error's message in one line, with Hydra's own put in the user's terms."""
    text = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if choice := re.search(r"Could not find '(\w+)/(.*)'\s+Available options in '\w+':\n((?:\t.*\n)+)", text):
        return f"{choice[1]} must be one of {', '.join(choice[3].split())}, got {choice[2]}"
    if unknown := re.match(r"Could not override '(.*)'", text):
        return f"{unknown[1]} is not an option here. See tensorcomp --help"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} must be given"
    if sweep := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{sweep[1]} has several values. Add --multirun to try each, or write a list as [a,b]"
    if isinstance(error, HydraException | OmegaConfBaseException):
        cause = f" ({str(error.__cause__).splitlines()[0]})" if str(error.__cause__ or "") else ""
        return text.splitlines()[0] + cause
    return " ".join(text.splitlines())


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
        return option == "output" or not is_sweep  # a sweep may list several files

    is_sweep = "--multirun" in arguments or "-m" in arguments
    flags, overrides, files = [], [], []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        option, _, value = argument.partition("=")
        if previous in VALUED_FLAGS or argument.startswith("-"):
            flags.append(argument)
        elif os.path.isfile(argument) or not re.match(r"[+~]*[\w.@/]+=|~\w", argument):  # noqa: PTH113 (never raises)
            files.append(argument)
        elif needs_quoting(option, value):
            overrides.append(quote_path(option, value))
        elif option in MAPPING_OPTIONS and value.startswith("{"):
            overrides.append(f"++{argument}")  # its keys are new to the config
        else:
            overrides.append(argument)
    if len(files) > 1:
        raise ValueError(f"give one file, and options as name=value; got {', '.join(files)}")
    if files:
        overrides = ["dataset=file", quote_path("dataset.path", files[0]), *overrides]
    return flags + overrides
