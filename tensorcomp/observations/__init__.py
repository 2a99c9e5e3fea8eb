"""Validated entries in coordinate form."""

from tensorcomp.observations.axes import Axis
from tensorcomp.observations.entries import (
    Observations,
    as_observations,
    assemble,
    cache_of,
    extremes,
    forget_orderings,
    mapped,
    pattern_of,
    subset,
    total,
    total_of,
    whole,
    with_axes,
)
from tensorcomp.observations.pattern import Pattern

__all__ = [
    "Axis",
    "Observations",
    "Pattern",
    "as_observations",
    "assemble",
    "cache_of",
    "extremes",
    "forget_orderings",
    "mapped",
    "pattern_of",
    "subset",
    "total",
    "total_of",
    "whole",
    "with_axes",
]
