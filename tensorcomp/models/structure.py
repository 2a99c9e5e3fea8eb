"""How the cells of some data relate. The pipeline and the model ask a structure, and never which one it is."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.models import draws, folding
from tensorcomp.models.overrides import Rule
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Axis, Observations, get_pattern
from tensorcomp.observations.splits import Splits, count_folds, hold_out_like_gaps
from tensorcomp.support.packing import Saved

if TYPE_CHECKING:
    from tensorcomp.methods.base import Method
    from tensorcomp.selection.folds import Pilot
    from tensorcomp.transforms.base import Transform


class GapFeatures(NamedTuple):
    """What is observed around each cell, as a few numbers with no units. The blend and the intervals depend on them.

    The first feature is the log of the distance to an observation.
    """

    at: Callable[[Tensor], Tensor]  # from indices (order, count) to features (count, features)
    slopes: tuple[float, ...]  # what the log of an error's size is expected to gain from each feature
    least_slopes: tuple[float, ...]
    extent: float = math.inf  # how far the observations stretch, in the unit of that distance


class Predictor(NamedTuple):
    """What a method of a race learned that serves new data too, such as a distribution of a table's rows."""

    model: Saved
    shares: Tensor | None  # the method's share of a typical cell of each variable; None if it is not in the blend


@dataclass(frozen=True)
class Structure(Saved, tag=None):
    """How the cells of some data relate: as in a plain tensor, a series, records, a picture or a list.

    A structure owns all that depends on that: its detection, transforms, methods, held-out gaps, features of a gap,
    outliers, `fold_in` and draws. The model keeps it, and saves it. Every method has a default that suits a tensor of
    low rank, so a new structure overrides only what differs, which is often just `build_methods`.

    A new structure is a frozen dataclass of tensors, numbers and tuples, declared with the name that it has in saved
    files. Pass the class, or an instance, as `complete(structure=...)`. Its methods find it in `context.structure`.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Square(tc.extend.Structure, tag="example.square"):
        ...     def check(self, data):
        ...         if data.shape[0] != data.shape[1]:
        ...             raise ValueError("the matrix must be square")
        >>> tc.complete(torch.ones(3, 3).cumsum(0), structure=Square).summary.structure
        'square'
    """

    # The names of the methods that it may build. `Auto(blend=...)` takes them for any data.
    method_names: ClassVar[tuple[str, ...]] = ()
    # Whether a model predicts values. If it only ranks cells, it has no intervals, draws or outliers.
    predicts_values: ClassVar[bool] = True
    # Whether whole numbers from zero up are counts. In a picture they are only rounded.
    may_hold_counts: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """The structure's name in `summary.structure`, which is the last part of its tag."""
        return str(self.tag).rpartition(".")[2]

    def describe(self, axes: Sequence[Axis]) -> str:
        """Return the words that follow "The data were taken for" in the printout."""
        return self.name

    # Recognising the data.

    @classmethod
    def detect(cls, data: Observations) -> Self | None:
        """Return the structure if the entries show it, and otherwise None. That must follow from the entries alone."""
        return None

    @classmethod
    def impose(cls, data: Observations) -> Self:
        """Return the structure for entries that the user says have it. Raise a ValueError if they cannot."""
        return cls.detect(data) or cls()

    def check(self, data: Observations) -> None:
        """Raise a ValueError with advice if the entries cannot be fitted with this structure."""
        return

    @property
    def ordered_modes(self) -> tuple[int, ...]:
        """The modes whose neighbouring slices are alike. Their empty slices stay in the fit."""
        return ()

    @property
    def smooth_modes(self) -> tuple[int, ...]:
        """The ordered modes along which neighbouring gaps err together, in draws too."""
        return self.ordered_modes

    @property
    def variable_mode(self) -> int | None:
        """The mode whose slices may each behave in their own way, and so get a blend of their own."""
        return None

    # Fitting.

    def build_transforms(self, data: Observations) -> Sequence["Transform"]:
        """Return the changes that put the entries in the order which its methods expect."""
        return ()

    def build_methods(self) -> Sequence["Method"]:
        """Return the methods that it adds to the race. They are built anew for each race."""
        return ()

    def hold_out(self, data: Observations, effort: float, generator: torch.Generator) -> Splits:
        """Split the entries into folds whose held-out entries are as hard to predict as the real gaps."""
        return hold_out_like_gaps(data, count_folds(data, effort), generator)

    def find_outliers(self, data: Observations, pilot: "Pilot | None") -> Tensor | None:
        """Return the indices (order, count) of the entries that are gross errors, or None.

        Args:
            data: the entries, before their link encodes them.
            pilot: a first low-rank fit, if the race has no method that interpolates.
        """
        return None

    def measure_gaps(self, data: Observations) -> GapFeatures:
        """Return the features of every cell. By default they tell only how much of the cell's row is missing."""
        cells = math.prod(data.shape[1:])
        missing = 1 - get_pattern(data).count_slice_entries(0).to(data.dtype) / cells
        features = torch.stack([torch.full_like(missing, math.log(0.5)), missing], 1)
        return GapFeatures(lambda indices: features.index_select(0, indices[0]), (0.0, 0.5), (0.0, 0.0))

    def measure_open_share(self, gaps: Tensor, data: Observations) -> float:
        """Return the share of the user's `gaps` (order, count) that its transforms have not filled exactly."""
        return 1.0

    @property
    def usual_blend(self) -> Mapping[str, float]:
        """The shares of its methods on typical data. A blend leaves them only as far as held-out entries show."""
        return {}

    @property
    def fixed_blend(self) -> Mapping[str, float] | None:
        """The shares of its methods, if no others can give valid values. None leaves them to the race."""
        return None

    @property
    def low_rank_lead(self) -> float:
        """The share of the best error so far that a low-rank model must be heading for, if it is to be finished."""
        return 1.0

    def suits_kriging(self, data: Observations) -> bool:
        """Return whether kriging may win even though its own methods have left a low-rank model far behind."""
        return False

    def keep_predictors(self, predictors: Mapping[str, Predictor], data: Observations) -> Self:
        """Return the structure with what it needs, for new data, of what its methods learned from these entries."""
        return self

    def rescale(self, gains: Tensor | float, shifts: Tensor | float, mode: int | None = None) -> Self:
        """Return the structure for the values times `gains` plus `shifts`: numbers, or one for each slice of `mode`."""
        return self

    def find_rules(self, data: Observations, filled: Callable[[], Tensor]) -> Sequence[Rule]:
        """Return the exact rules that the user's entries obey, and their fills must. `filled` gives the dense fit."""
        return ()

    def list_notes(self) -> Sequence[str]:
        """Return sentences for the summary on what it found."""
        return ()

    # Using the model.

    def mark_outside_cells(self) -> Tensor | None:
        """Return marks of the cells that are no gaps but lie outside the data, which broadcast to the model's shape."""
        return None

    def fold_in(self, parts: FittedParts, new: folding.NewSlices) -> FittedParts:
        """Return a model of the new slices. By default each is the likeliest combination of the model's own."""
        return folding.combine_slices(parts, new)

    def draw(self, parts: FittedParts, entries: Observations | None, generator: torch.Generator) -> draws.Field:
        """Return one imputation of the user's entries, as a function from indices to values."""
        return draws.draw_around_predictions(parts, entries, generator)


class Slices(Structure, tag="structure.slices"):
    """New slices that were placed by their features or coordinates, and have none of the old slices' structure."""
