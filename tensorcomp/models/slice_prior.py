"""Predicting slices with no entry: as the typical slice, moved by a regression on their features and coordinates.

The prediction is a weighted average of the model's own slices, so it serves every form.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.models.forms.base import Form, Mix
from tensorcomp.side.basis import Basis, Relevance
from tensorcomp.side.sides import Clues

# The regression's variances are learned on about so many values, in at least and at most so many fibres.
SAMPLED_VALUES = 2**21
FEWEST_FIBRES = 8
MOST_FIBRES = 128
ROUNDS = 20
# Each round inverts a matrix of the functions, so they take about so many multiplications in all, or this many rounds.
ROUNDS_WORK = 6e9
FEWEST_ROUNDS = 5
# The least share of the slices' variance that is left to themselves.
LEAST_RESIDUAL = 1e-6
# Twice the nats that learning the variances may gain on noise: in all, and for each group of functions.
CHANCE = 6.0
CHANCE_A_GROUP = 3.0
# Products over so many slices are made in float32, and added in float64.
SLICES_AT_ONCE = 4096


@dataclass(frozen=True)
class Regression:
    """A ridge regression of the slices, less the typical one, on the functions of a basis."""

    basis: Basis
    design: Tensor  # (size, functions)
    solver: Tensor  # (functions, functions): from the weighted products with the slices to the coefficients
    freedom: float  # the share of the slices that it has used up
    unexplained: float  # the share of their variance that it leaves in a new one
    is_telling: bool  # whether it explains more than chance would
    shares: Tensor  # for each function, the share of that variance which it explains beyond doubt


@dataclass(frozen=True)
class SlicePrior:
    """What to expect of a slice along one mode before any of its entries is seen."""

    weights: Tensor  # each slice's share of the entries: a new entry is likelier to lie in a slice like the full ones
    clues: Clues  # of the model's own slices
    regression: Regression | None = None
    kinship: float = 0.0  # the share of its nearest slices' residuals that a slice has too

    @classmethod
    def fit(cls, form: Form, mode: int, counts: Tensor, clues: Clues) -> Self:
        """Return the prior of the form's slices, which had so many entries and these clues."""
        prior = cls((counts / counts.sum()).to(form.like), clues)
        if clues.features is None and clues.points is None:
            return prior
        fibres = sample_smooth_fibres(form, mode)
        fibres = fibres - prior.weights @ fibres
        deviations = (prior.weights @ fibres.square()).sqrt()
        is_varied = deviations > 1e-6 * deviations.max()
        if not is_varied.any():
            return prior
        fibres = fibres[:, is_varied] / deviations[is_varied]
        prior = replace(prior, regression=_regress(fibres, prior.weights, clues))
        if clues.points is None:
            return prior
        residuals = fibres - prior.make_mix(clues)(fibres)
        neighbours = prior._average_neighbours(clues.points, skipped=1)(residuals)
        kinship = (prior.weights @ (residuals * neighbours)).sum() / (prior.weights @ neighbours.square()).sum()
        return replace(prior, kinship=float(kinship.nan_to_num(0).clamp(0, 1)))

    def make_mix(self, clues: Clues, skipped: int = 0) -> Mix:
        """Return the function from the model's slices to those with these clues.

        The nearest slices lend their residuals, but for the `skipped` nearest of all.
        """
        regression = self.regression
        if regression is None:
            return lambda slices: self._average(slices).expand(clues.size, *slices.shape[1:])
        design = regression.basis.evaluate(clues.features, clues.points, self.weights.new_ones(clues.size))
        lend = None
        if self.kinship and clues.points is not None:
            lend = self._average_neighbours(clues.points, skipped)

        def mix(slices: Tensor) -> Tensor:
            typical = self._average(slices)
            centred = (slices - typical).reshape(len(slices), -1)
            products = _multiply_over_slices(regression.design, self.weights.to(centred)[:, None] * centred)
            coefficients = (regression.solver @ products).to(centred)
            mixed = design.to(centred) @ coefficients
            if lend is not None:
                mixed += self.kinship * lend(centred - regression.design.to(centred) @ coefficients)
            return typical + mixed.view(clues.size, *slices.shape[1:])

        return mix

    def measure_doubt(self, slices: Tensor, is_known: bool) -> Tensor:
        """Return the variance (columns,) of new `slices` around their prediction, with clues or without."""
        if self.regression is None or not is_known:
            return self.weights.to(slices) @ (slices - self._average(slices)).square()
        residuals = slices - self.make_mix(self.clues, skipped=1)(slices)
        return self.weights.to(slices) @ residuals.square() / (1 - self.regression.freedom) ** 2

    def _average(self, slices: Tensor) -> Tensor:
        """Return the typical slice. It is found around the first, so that a large offset swallows no digits."""
        return slices[:1] + torch.tensordot(self.weights.to(slices), slices - slices[:1], 1)

    def _average_neighbours(self, points: Tensor, skipped: int) -> Mix:
        """Return the function that averages the observed slices nearest to each point, by inverse distance."""
        from scipy.spatial import KDTree

        assert self.clues.points is not None
        seen = self.weights.nonzero()[:, 0]
        nearest = range(1 + skipped, 1 + skipped + 2 * points.shape[1])
        found = KDTree(self.clues.points[seen].cpu().numpy()).query(points.nan_to_num(0).cpu().numpy(), nearest)
        distances, places = (torch.from_numpy(each).to(points.device) for each in found)
        shares = 1 / (distances + 1e-12)
        shares = (shares / shares.sum(1, keepdim=True)).nan_to_num(0) * ~points[:, :1].isnan()
        numbers = seen[places.clamp(max=len(seen) - 1)]
        return lambda slices: (shares.to(slices)[..., None] * slices[numbers]).sum(1)


def sample_smooth_fibres(form: Form, mode: int) -> Tensor:
    """Return some fibres (size, count) along `mode`, without any detail that cannot be averaged."""
    count = min(max(SAMPLED_VALUES // form.shape[mode], FEWEST_FIBRES), MOST_FIBRES)
    return sample_fibres(form.averageable, mode, count)


def sample_fibres(form: Form, mode: int, count: int) -> Tensor:
    """Return so many random fibres (size, count) along `mode`. They are the same in every call."""
    size, generator = form.shape[mode], torch.Generator("cpu").manual_seed(0)
    places = torch.stack([torch.randint(each, (count,), generator=generator, device="cpu") for each in form.shape])
    indices = places.int().to(form.like.device).repeat(1, size)
    indices[mode] = torch.arange(size, device=indices.device).repeat_interleave(count)
    return form.values(indices).view(size, count)


def _regress(fibres: Tensor, weights: Tensor, clues: Clues) -> Regression:
    """Learn one set of variances for all the fibres, which have the mean 0 and the variance 1 under the `weights`."""
    basis = Basis.fit(clues.features, clues.points, weights > 0)
    design = basis.evaluate(clues.features, clues.points, weights)
    count = 1 / weights.double().square().sum()  # of slices with equal weights that would tell as much
    gram = _multiply_over_slices(design, design, weights)
    products = _multiply_over_slices(design, fibres, weights)
    one = gram.new_ones(1)
    relevance, residual = Relevance.guess(basis.list_groups(gram.device), one), one / 2
    for _ in range(min(max(int(ROUNDS_WORK / len(gram) ** 3), FEWEST_ROUNDS), ROUNDS)):
        variances = relevance.variances[:, 0]
        ridges = residual / count / variances + LEAST_RESIDUAL * gram.diagonal()
        solver = torch.cholesky_inverse(torch.linalg.cholesky_ex(gram + torch.diag(ridges))[0])
        coefficients, doubts = solver @ products, solver.diagonal() * residual / count
        freedom = ((solver * gram).sum() / count).clamp(max=0.9)
        left = 1 - (coefficients * (2 * products - gram @ coefficients)).sum(0).mean()
        residual = (left / (1 - freedom)).clamp(min=LEAST_RESIDUAL)
        sizes = coefficients.square().mean(1)
        relevance = relevance.update(sizes.sqrt()[:, None], doubts[:, None], one)
    spreads = gram.diagonal() - gram[0].square()
    shares = (sizes - 2 * math.log(len(gram)) * doubts).clamp(min=0) * spreads
    unexplained = residual / (1 - freedom)
    is_telling = -count * unexplained.log() > CHANCE + CHANCE_A_GROUP * len(relevance.levels)
    return Regression(basis, design, solver, float(freedom), float(unexplained), bool(is_telling), shares)


def _multiply_over_slices(left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return left.T @ diag(weights) @ right, in float64."""
    total = left.new_zeros((left.shape[1], right.shape[1]), dtype=torch.float64)
    for first in range(0, len(left), SLICES_AT_ONCE):
        part = slice(first, first + SLICES_AT_ONCE)
        total += left[part].to(right).T @ (right[part] if weights is None else weights[part, None] * right[part])
    return total
