"""Validated entries in coordinate form."""

from tensorcomp.observations.arrangement import Arrangement, Timeline
from tensorcomp.observations.axes import Axis
from tensorcomp.observations.entries import (
    Observations,
    arranged,
    arrangement_of,
    as_observations,
    assemble,
    cache_of,
    densified,
    entries_like,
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
    "Arrangement",
    "Axis",
    "Observations",
    "Pattern",
    "Timeline",
    "arranged",
    "arrangement_of",
    "as_observations",
    "assemble",
    "cache_of",
    "densified",
    "entries_like",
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
