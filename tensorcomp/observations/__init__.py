"""Validated entries in coordinate form, and their cached orderings."""

from tensorcomp.observations.axes import Axis
from tensorcomp.observations.entries import (
    Observations,
    Rows,
    as_observations,
    assemble,
    extremes,
    forget_orderings,
    pattern_of,
    rows_of,
    subset,
    total,
    whole,
    with_axes,
)
from tensorcomp.observations.pattern import Fibres, Pattern

__all__ = [
    "Axis",
    "Fibres",
    "Observations",
    "Pattern",
    "Rows",
    "as_observations",
    "assemble",
    "extremes",
    "forget_orderings",
    "pattern_of",
    "rows_of",
    "subset",
    "total",
    "whole",
    "with_axes",
]
