"""Pictures of class codes, such as maps of land cover, in which a number between two codes means nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.losses.links import IdentityLink
from tensorcomp.methods.base import Context, Fit, InterpolatingMethod, Method
from tensorcomp.models.draws import Field, densify_or_blank
from tensorcomp.models.folding import NewSlices, combine_slices
from tensorcomp.models.forms import Blend, Dense, WithOffsets
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Axis, Observations, densify, get_axes, thin_entries
from tensorcomp.structures.pictures.gaps import from_planes, to_planes
from tensorcomp.structures.pictures.smooth import fill_smoothly
from tensorcomp.structures.pictures.structure import SHORTEST, SPARSEST, Picture, mark_unobserved
from tensorcomp.transforms.base import Transform

# A picture is taken for classes if it has at most so many values. One that is said to be may have the second.
MOST_FOUND = 32
MOST_CLASSES = 256
# So many entries rule most data out.
SAMPLED = 2000
# This share of the neighbours must have the same code.
ALIKE = 0.7
# Of the others, this share must differ by more than one step. The levels of a rounded field are passed in order.
SKIPPING = 0.15


class ClassMap(Picture, tag="structure.classes"):
    """Planes of patches that each hold one code."""

    method_names = ("votes",)

    @classmethod
    def detect(cls, data: Observations) -> Self | None:
        long = [mode for mode, size in enumerate(data.shape) if size > 1]
        if len(long) < 2 or get_axes(data)[-1].variables is not None or data.density < SPARSEST:
            return None
        some = thin_entries(data, SAMPLED).values
        plane = long[-2], long[-1]
        if min(data.shape[mode] for mode in plane) < SHORTEST or not (some == some.round()).all():
            return None
        if len(some.unique()) > MOST_FOUND or not 2 < len(codes := data.values.unique()) <= MOST_FOUND:
            return None
        dense = densify(data)
        ranks = torch.bucketize(dense, codes).to(dense).where(~dense.isnan(), torch.nan)
        for mode in plane:
            steps = ranks.diff(dim=mode).abs_()
            pairs, unlike, skipping = ((steps >= least).sum() for least in (0, 1, 2))
            if unlike >= (1 - ALIKE) * pairs or skipping <= SKIPPING * unlike:
                return None
        return cls(plane, mark_unobserved(data, plane))

    @classmethod
    def impose(cls, data: Observations) -> Self:
        picture = Picture.impose(data)
        if len(data.values.unique()) > MOST_CLASSES:
            raise ValueError(f'a picture of classes has at most {MOST_CLASSES} codes. Pass "picture" for other values.')
        return cls(picture.plane, picture.unobserved)

    def describe(self, axes: Sequence[Axis]) -> str:
        return super().describe(axes).replace("a picture", "a picture of class codes", 1)

    @property
    def fixed_blend(self) -> Mapping[str, float]:
        return {Votes.name: 1.0}

    def build_transforms(self, data: Observations) -> Sequence[Transform]:
        return (Codes(data.values.unique()),)

    def build_methods(self) -> Sequence[Method]:
        return (Votes(self.plane),)

    def fold_in(self, parts: FittedParts, new: NewSlices) -> FittedParts:
        combined = combine_slices(parts, new)._replace(structure=ClassMap(self.plane))
        if new.entries is None:
            return Codes(parts.form.dense().unique()).invert(combined)
        filled = Dense(count_votes(densify(new.entries), self.plane).to(parts.form.like), combined.form.ranks)
        return combined._replace(form=Blend((filled,), (1.0,), combined.form.smooth))

    def draw(self, parts: FittedParts, entries: Observations | None, generator: torch.Generator) -> Field:
        """Each gap takes a class with the probability of its share of the votes."""
        if entries is None:
            return lambda indices: parts.link.mean(parts.form.values(indices))
        drawn = count_votes(densify_or_blank(entries, parts.form), self.plane, generator)
        return lambda indices: drawn[tuple(indices)].to(parts.link.dtype)


@dataclass(frozen=True)
class Votes(InterpolatingMethod):
    """The class whose indicator has the highest smooth fill."""

    plane: tuple[int, int]

    name = "votes"

    def fit(self, data: Observations, context: Context) -> Fit:
        form = Dense(count_votes(densify(data), self.plane), data.shape)
        context.record(data, form)
        return Fit(form)


def count_votes(tensor: Tensor, plane: tuple[int, int], generator: torch.Generator | None = None) -> Tensor:
    """Return the tensor with the likeliest class in each gap; or with a `generator`, a random one."""
    planes = to_planes(tensor, plane)
    gaps, filled = planes.isnan(), planes.clone()
    best = torch.full_like(planes[gaps], -torch.inf)
    for code in planes[~gaps].unique():
        indicators = (planes == code).to(planes).masked_fill_(gaps, torch.nan)
        for indicator in indicators.split(1):  # one at a time, since the frames of a stack need not be alike
            fill_smoothly(indicator)
        votes = indicators[gaps]
        if generator is not None:  # the largest vote over an exponential number wins in proportion to its size
            races = torch.empty(votes.shape, device="cpu").exponential_(generator=generator)
            votes = votes.clamp(min=0) / races.to(votes)
        filled[gaps] = torch.where(votes > best, code, filled[gaps])
        best = best.maximum(votes)
    return from_planes(filled, tensor.shape, plane).contiguous()


@dataclass(frozen=True)
class Codes(Transform):
    """Changes no entry, and gives the model the exact codes, which scaling has rounded."""

    codes: Tensor  # in rising order

    def apply(self, data: Observations) -> Observations:
        return data

    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        return earlier

    def invert(self, fitted: FittedParts) -> FittedParts:
        link, form = fitted.link, fitted.form
        values = link.mean(form.dense())
        nearest = self.codes[torch.bucketize(values.to(self.codes), (self.codes[1:] + self.codes[:-1]) / 2)]
        offsets = tuple(form.like.new_full((size,), link.offset / len(form.shape)) for size in form.shape)
        base = WithOffsets(form.smooth.scale_slices(0, form.like.new_full(form.shape[:1], link.scale)), offsets)
        calibration = replace(fitted.calibration, quantiles=fitted.calibration.quantiles * link.scale)
        form = Blend((Dense(nearest.to(form.like), form.ranks),), (1.0,), base)
        return fitted._replace(form=form, link=IdentityLink(dtype=link.dtype), calibration=calibration)
