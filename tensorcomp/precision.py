"""Keeping float32 products exact on a GPU."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def without_tf32(function: Callable[P, T]) -> Callable[P, T]:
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
