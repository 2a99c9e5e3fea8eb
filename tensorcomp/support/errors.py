"""The warnings this package raises, and the checks of options that every layer shares."""

import math
import sys
import warnings
from numbers import Integral, Real
from pathlib import Path
from types import UnionType


class DataWarning(UserWarning):
    """The data can be used, but hold something that their owner should know of."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before it had converged."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into this package, however deep the cause lies."""
    package = Path(__file__).parents[1]
    frame, level = sys._getframe(), 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require_number(name: str, value: object, *, above: float = -math.inf, at_least: float = -math.inf) -> None:
    """Raise unless `value` is a finite number within the bound."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if math.isfinite(value) and float(value) > above and float(value) >= at_least:
        return
    rule = ""
    if above > at_least:
        rule = f" and above {above:g}"
    elif at_least > -math.inf:
        rule = f" and at least {at_least:g}"
    raise ValueError(f"{name} must be finite{rule}, got {value!r}")


def require_integer(name: str, value: object, *, at_least: int) -> None:
    """Raise unless `value` is a whole number within the bound."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value!r}")


def require_flag(name: str, value: object) -> None:
    """Raise unless `value` is True or False."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def require_instance(name: str, value: object, kind: type | UnionType, example: str) -> None:
    """Raise unless `value` is an instance of `kind`, such as the `example`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an object such as {example}, got {value!r}")
