"""Validated entries in coordinate form."""

from tensorcomp.observations.arrangement import Arrangement, Timeline
from tensorcomp.observations.axes import Axis
from tensorcomp.observations.entries import (
    Observations,
    arranged,
    arrangement_of,
    as_observations,
    assemble,
    convert_like,
    densify,
    forget_orderings,
    gather_shards,
    get_pattern,
    get_sorted_values,
    is_listed,
    is_sharded,
    mark_observed,
    select_entries,
    split_by_cells,
    thin_entries,
    thin_for_scoring,
    with_axes,
)
from tensorcomp.observations.pattern import Pattern
from tensorcomp.observations.totals import average_entries, find_extremes, map_in_chunks, sum_entries, sum_in_chunks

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
    "average_entries",
    "convert_like",
    "densify",
    "find_extremes",
    "forget_orderings",
    "gather_shards",
    "get_pattern",
    "get_sorted_values",
    "is_listed",
    "is_sharded",
    "map_in_chunks",
    "mark_observed",
    "select_entries",
    "split_by_cells",
    "sum_entries",
    "sum_in_chunks",
    "thin_entries",
    "thin_for_scoring",
    "with_axes",
]
