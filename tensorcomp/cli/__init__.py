"""The Hydra command line."""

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
from omegaconf import DictConfig
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from tensorcomp.cli.arguments import to_overrides
from tensorcomp.cli.display import Run, show_sweep
from tensorcomp.cli.job import run

INTERRUPTED = 130


def main() -> None:
    """Run the command in `sys.argv`. A user's mistake ends it with one line and exit status 1."""
    arguments, full_errors = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "")
    reporting = nullcontext if full_errors == "1" else _reporting_mistakes

    runs: list[Run] = []

    def job(config: DictConfig) -> None:
        with reporting():  # before Hydra adds lines of its own
            runs.append(run(config))

    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # Hydra would print its notes on fonts
    os.environ["HYDRA_FULL_ERROR"] = "1"  # otherwise Hydra prints tracebacks itself
    try:
        with reporting(), warnings.catch_warnings(), _sparing_the_collector():
            warnings.showwarning = _show_warning
            sys.argv = [arguments[0], *to_overrides(arguments[1:])]
            with _allowing_lazy_help():
                hydra.main("pkg://tensorcomp.configs", "config", version_base="1.3")(job)()
            if len(runs) > 1:
                show_sweep(runs)
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = arguments, full_errors


@contextmanager
def _allowing_lazy_help() -> Iterator[None]:
    """One of Hydra's help texts is an object, which argparse refuses from Python 3.14 on."""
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
def _sparing_the_collector() -> Iterator[None]:
    """Searching the libraries' objects for garbage, during the run and at exit, would take over a second."""
    atexit.register(gc.freeze)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@contextmanager
def _reporting_mistakes() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OSError, MemoryError, ImportError, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"error: {_one_line(error)}")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(INTERRUPTED)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _one_line(error: Exception) -> str:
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
