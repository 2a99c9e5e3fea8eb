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
    for_scoring,
    forget_orderings,
    is_listed,
    is_sharded,
    observed_mask,
    parted,
    pattern_of,
    subset,
    thinned,
    whole,
    with_axes,
)
from tensorcomp.observations.pattern import Pattern
from tensorcomp.observations.totals import average, extremes, mapped, total, total_of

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
    "average",
    "cache_of",
    "densified",
    "entries_like",
    "extremes",
    "for_scoring",
    "forget_orderings",
    "is_listed",
    "is_sharded",
    "mapped",
    "observed_mask",
    "parted",
    "pattern_of",
    "subset",
    "thinned",
    "total",
    "total_of",
    "whole",
    "with_axes",
]
