"""Keeping float32 products exact on a GPU."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def disable_tf32(function: Callable[P, T]) -> Callable[P, T]:
    """A user may have allowed TF32 for a network. Its 10 bits would be most of the error of a thin product."""

    @functools.wraps(function)
    def exactly(*arguments: P.args, **options: P.kwargs) -> T:
        products = torch.backends.cuda.matmul
        name, exact = ("fp32_precision", "ieee") if hasattr(products, "fp32_precision") else ("allow_tf32", False)
        before = getattr(products, name)
        if before in (exact, "none"):
            return function(*arguments, **options)
        setattr(products, name, exact)
        try:
            return function(*arguments, **options)
        finally:
            setattr(products, name, before)

    return exactly


def find_device(name: torch.device | str | None) -> torch.device:
    """The device of that name, if it is there. None is the CPU, and "auto" a GPU if there is one."""
    if name is None:
        return torch.device("cpu")
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f'device must be "auto", "cpu", "cuda" or such as "cuda:1", got {name!r}')
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f'device is "{device}", but torch finds {torch.cuda.device_count()} GPUs here. Use "cpu".')
    return device
