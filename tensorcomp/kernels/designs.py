"""How a model turns an entry's position into a vector: the entry's row of a least-squares design.

A multilinear model is linear in each factor. Its value at an entry is the dot product of that factor's row
with a vector made from everything else, and the kernels differ only in what they do with that vector.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

# Smaller responsibilities become zero, since denormal numbers are slow.
NEGLIGIBLE = 1e-6


class Hadamard(NamedTuple):
    """The elementwise product of one row of each factor, as in a CP model."""

    factors: Mapping[int, Tensor]  # mode -> (size, rank)

    @property
    def rank(self) -> int:
        """The length of an entry's vector."""
        return next(iter(self.factors.values())).shape[1]


class Lookup(NamedTuple):
    """A matrix looked up in `table`, applied to the Kronecker product of one row of each `inner` factor.

    With no inner factors it is a plain row of the table, as in a low-rank unfolding.
    """

    table: Tensor  # (rows, product of the inner ranks, rank)
    strides: tuple[int, ...]  # an entry's row of the table is the dot product of these with its indices
    inner: Mapping[int, Tensor]  # mode -> (size, inner rank); the last varies fastest
    padded: Tensor | None = None  # the table with zeros up to the back end's width, if it was made so

    @property
    def rank(self) -> int:
        """The length of an entry's vector."""
        return self.table.shape[2]


Design = Hadamard | Lookup
D = TypeVar("D", Hadamard, Lookup, Design)


class Rows(NamedTuple):
    """Entries grouped by their index along one mode: the rows of that unfolding."""

    indices: Tensor  # (order - 1, count): along the other modes
    starts: Tensor  # (rows + 1,)
    values: Tensor  # (count,)
    weights: Tensor | None  # (count,)
    within: int | None = None  # how many of the entries lie between the `starts`, if not all do


class Systems(NamedTuple):
    """One positive system for each row x_i of a factor:

    (scale_i gram_i + diag(ridge_i)) x_i = scale_i moment_i + pull_i + couplings * (x_(i - 1) + x_(i + 1))

    None is a scale of 1, or a term left out. Coupled rows take one Gauss-Seidel sweep: the even rows, and then the odd.
    """

    grams: Tensor  # (rows, rank, rank)
    moments: Tensor  # (rows, rank)
    scales: Tensor | None = None  # (rows,)
    ridges: Tensor | None = None  # (rows, rank)
    pulls: Tensor | None = None  # (rows, rank)
    couplings: Tensor | None = None  # (rank,)

    def restrict_to_range(self, part: slice, rows: Tensor) -> "Systems":
        """Return the systems of a `part` of the `rows`, given grams and moments that are of that part alone.

        The rows just outside the part are held fixed.
        """
        if len(self.moments) == len(rows):
            return self
        scales, ridges, pulls = (
            None if each is None else each[part] for each in (self.scales, self.ridges, self.pulls)
        )
        if self.couplings is not None:
            pulls = self.moments.new_zeros(self.moments.shape) if pulls is None else pulls.clone()
            if part.start > 0:
                pulls[0] += self.couplings * rows[part.start - 1]
            if part.stop < len(rows):
                pulls[-1] += self.couplings * rows[part.stop]
        return self._replace(scales=scales, ridges=ridges, pulls=pulls)


class ChainTable(NamedTuple):
    """The terms of an AR(1) prior's cost for a column a of a factor, at each candidate correlation.

    Below, P is the prior's precision at a variance of 1.
    """

    correlations: Tensor  # (candidates,), in float64 as are the others
    quadratic: Tensor  # (candidates, 3): the parts of a P a in the squares, those at the ends, and neighbours' products
    linear: Tensor  # (candidates, 2): those of 1 P a in the rows, and in the ends
    masses: Tensor  # (candidates, 1): 1 P 1 + 1, the precision of the level
    costs: Tensor  # (candidates, 1): of the correlation itself, in nats
    ends: Tensor  # (2, size): it sums all the rows, and those at the ends


class ChainDraws(NamedTuple):
    """The random numbers from which each column's AR(1) prior is drawn."""

    races: Tensor  # (candidates, rank), exponential: they choose the correlation
    normal: Tensor  # (size + 2, rank): the first row is for the level, and the others' squares for the variance


class Chains(NamedTuple):
    """The best AR(1) prior for each column of a factor."""

    parameters: Tensor  # (3, rank): its level, variance and correlation
    costs: Tensor  # (rank,), in float64: the cross-entropy, less a constant


def renumber_modes(design: D, mode: int) -> D:
    """Return the design with its modes numbered as in the `Rows` of `mode`, which leave that mode out."""

    def renumber(factors: Mapping[int, Tensor]) -> dict[int, Tensor]:
        return {other - (other > mode): factor for other, factor in factors.items()}

    if isinstance(design, Hadamard):
        return Hadamard(renumber(design.factors))
    strides = (*design.strides[:mode], *design.strides[mode + 1 :])
    return design._replace(strides=strides, inner=renumber(design.inner))


def measure_footprint(design: Design) -> int:
    """Return how many numbers one entry needs at a time."""
    if isinstance(design, Hadamard):
        return design.rank
    return design.table.shape[1] * design.rank


def compute_strides(shape: Sequence[int], modes: Sequence[int]) -> tuple[int, ...]:
    """Return strides that number the cells of `modes` in row-major order, and ignore the other modes."""
    strides = [0] * len(shape)
    for place, mode in enumerate(modes):
        strides[mode] = math.prod(shape[later] for later in modes[place + 1 :])
    return tuple(strides)


def count_kronecker_columns(inner: Mapping[int, Tensor]) -> int:
    """Return the length of the Kronecker product of one row of each factor."""
    return math.prod(factor.shape[1] for factor in inner.values())


class Picked(NamedTuple):
    """Rows of a contiguous `table`, by their int64 numbers. They may repeat, and come in any order."""

    table: Tensor
    rows: Tensor


class Gaussians(NamedTuple):
    """The components of a mixture."""

    means: Tensor  # (components, width)
    precisions: Tensor  # (components, width, width)
    priors: Tensor  # (components,): the logarithm of each one's weight times its normalising constant


@dataclass(frozen=True)
class GappedRows:
    """A table's rows, and their gaps in row order."""

    known: Tensor  # (rows, width), with zero in the gaps
    is_gap: Tensor
    owners: Tensor  # (gaps,): the row of each
    columns: Tensor
    starts: Tensor  # (rows + 1,): where each row's gaps begin

    @classmethod
    def find(cls, table: Tensor) -> "GappedRows":
        """Return the rows of a table with NaN in its gaps."""
        is_gap = table.isnan()
        owners, columns = is_gap.nonzero().T.contiguous()
        starts = torch.nn.functional.pad(is_gap.sum(1).cumsum(0), (1, 0))
        return cls(table.nan_to_num(0).contiguous(), is_gap, owners, columns, starts)

    @functools.cached_property
    def padded_columns(self) -> Tensor:
        """The columns (rows, most gaps) of each row's gaps. Spare places have distinct numbers from the width on."""
        width, counts = self.known.shape[1], self.starts.diff()
        most = int(torch.nn.functional.pad(counts, (0, 1), value=1).max())  # there may be no row
        places = torch.arange(most, device=counts.device)
        first = (~self.is_gap).to(torch.uint8).argsort(dim=1, stable=True)[:, :most]
        return first.where(places < counts[:, None], width + places)


class ConditionedGaps(NamedTuple):
    """The distribution of the gaps of some rows under each component of a mixture."""

    responsibilities: Tensor  # (rows, components)
    shifts: Tensor  # (gaps, components): the conditional means, less the component's
    variances: Tensor


def weigh_components(priors: Tensor, costs: Tensor) -> Tensor:
    """Return the responsibilities (rows, components) for these costs, which are minus twice the log-likelihoods."""
    return torch.threshold_(priors.add(costs, alpha=-0.5).softmax(1), NEGLIGIBLE, 0)


class PatchGroups(NamedTuple):
    """Groups of similar square patches of some planes, in the order of the rows of their first patches."""

    corners: Tensor  # (groups, members): the flat cell at which each patch begins. Those with gaps come first.
    gapped: Tensor  # (groups,): how many of the patches have gaps
    tops: Tensor  # (groups,): the first patch's row
    side: int
    reach: int  # within which the patches lie of the first, but for those beside the planes' edge
