"""How the shares of a blend, and the sizes of its errors, depend on the variable and on what surrounds a gap."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from torch import Tensor

from tensorcomp.models.forms import Form
from tensorcomp.support.packing import Saved


@dataclass(frozen=True)
class Gate(Saved, tag="gate"):
    """The shares are the softmax of the variable's `levels` plus the features times the `slopes`."""

    methods: tuple[str, ...]
    levels: Tensor  # (variables, methods)
    slopes: Tensor  # (features, methods)

    def shares(self, features: Tensor, variables: Tensor) -> Tensor:
        """(count, methods)."""
        return self.levels.to(features).index_select(0, variables).addmm_(features, self.slopes.to(features)).softmax(1)


@dataclass(frozen=True)
class Local(Saved, tag="local"):
    """What held-out entries showed of the surroundings of gaps. A warm start applies it to the new gaps."""

    gate: Gate
    slopes: Tensor  # (features,): of the log of an error's size
    sizes: Form  # which follow from those, in every cell
    ordered_modes: tuple[int, ...] = ()
    places: tuple[Tensor, ...] = ()  # for each of those modes, each slice's place in the order

    def take_slices(self, mode: int, numbers: Tensor) -> Self:
        """For the slices along `mode` that have these numbers."""
        pairs = zip(self.ordered_modes, self.places, strict=True)
        places = tuple(each[numbers] if own == mode else each for own, each in pairs)
        return replace(self, sizes=self.sizes.take_slices(mode, numbers), places=places)


class LocalFit(NamedTuple):
    """What a race hands to the calibration."""

    local: Local
    noises: tuple[Tensor, ...]  # as in `Calibration`
    held_sizes: Tensor | None  # at the held-out entries, as they were surrounded when they were predicted
