"""What the modes of a tensor stand for, as far as a method can use it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Timeline:
    """A mode whose slices are even steps of time. It may hold several members of a panel, one after another."""

    mode: int
    length: int  # the steps of one member
    cycles: tuple[int, ...] = ()  # in steps, the shortest first
    within: int | None = None  # a mode of times of day, if `mode` is of days

    @property
    def modes(self) -> tuple[int, ...]:
        return (self.mode,) if self.within is None else (self.mode, self.within)


@dataclass(frozen=True)
class Arrangement:
    """With no field set, the slices of every mode are only labels."""

    time: Timeline | None = None
    plane: tuple[int, int] | None = None  # the two modes of a picture or a map
    variable_mode: int | None = None  # whose slices may each behave in their own way
    records: bool = False  # whether the first mode is the rows of a table, and the second its columns
    # For each column, the first one of its category if it is one of several indicators, and otherwise itself.
    leaders: tuple[int, ...] | None = None

    @property
    def ordered_modes(self) -> tuple[int, ...]:
        """Those in which an empty slice is filled from its neighbours."""
        return (*(self.plane or ()), *(self.time.modes if self.time else ()))


PLAIN = Arrangement()
