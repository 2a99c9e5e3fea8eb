"""The settings that `N3`'s short runs compare, and the order in which they are tried."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from tensorcomp.kg.n3 import N3

# The search starts amid the published strengths, and walks by this factor while that helps, at most so far.
FIRST_STRENGTH, STRIDE, MOST_STRIDES = 0.02, 2.5, 3
# Facts with a time start lower, since a fact that recurs is penalised each time.
FIRST_TIMED_STRENGTH = 0.008


class Setting(NamedTuple):
    """See `N3`."""

    strength: float
    relation_weight: float


def first_setting(solver: N3, timed: bool) -> Setting:
    """What was given, and a guess at the rest."""
    strength = solver.strength
    if strength is None:
        strength = FIRST_TIMED_STRENGTH if timed else FIRST_STRENGTH
    return Setting(strength, solver.relation_weight or 0.0)


def candidates(solver: N3, first: Setting, scores: Mapping[Setting, float]) -> Iterator[Setting]:
    """The caller enters each in `scores` before it asks for the next."""
    if solver.strength is None or solver.relation_weight is None:
        yield first
    if solver.strength is None:
        yield from _walk(first, STRIDE, scores)
        if best_of(scores) == first:
            yield from _walk(first, 1 / STRIDE, scores)
    if solver.relation_weight is None:
        strength = first.strength
        if solver.strength is None:  # a second loss takes a stronger penalty to balance it
            strength = round(best_of(scores).strength * STRIDE, 10)
        yield Setting(strength, 1.0)


def best_of(scores: Mapping[Setting, float]) -> Setting:
    """The first with the highest score."""
    return max(scores, key=scores.__getitem__)


def _walk(first: Setting, factor: float, scores: Mapping[Setting, float]) -> Iterator[Setting]:
    for strides in range(1, MOST_STRIDES + 1):
        tried = first._replace(strength=round(first.strength * factor**strides, 10))
        yield tried
        if best_of(scores) != tried:
            return
