"""The floor of every race: the mean, plus an effect for each slice."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.losses import Loss
from tensorcomp.methods.base import Context, Fit, Method
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations, get_axes, thin_entries

# The effects of one mode depend on those of the others, and on their variances, so all are updated so many times.
ROUNDS = 15
# A variance is estimated as if one more effect had this share of the noise's, so that few entries cannot make it zero.
PRIOR_SHARE = 0.25
# The least variance of the noise, for values with a mean square of 1.
LEAST_NOISE = 1e-8
# And that of a loss with a scale of its own, such as that of labels, which would otherwise be fitted exactly.
LEAST_FIXED_NOISE = 0.7
# Up to so many variables each get effects of their own. The form has a component for each.
MOST_VARIABLES = 64
# A mode of at most so many slices, such as kinds of event, is taken for variables if no other is.
SHORT = 8
# Data with more entries than this get a brief pilot first. On fewer, its score would be too noisy to go by.
FEW_ENTRIES = 10_000
# The pilot takes at most so many entries.
PILOT_ENTRIES = 100_000
# A brief fit to all the entries follows if the pilot's error is within the first multiple of the best, and the full
# fit if that one's is within the second.
PROMISING = 2.0
NEAR = 1.05


@dataclass
class Term:
    """The effects (slices, variables) of one mode's slices, with a normal prior for each variable."""

    mode: int
    groups: Tensor  # (entries,): the place of each entry's effect among the flattened ones
    effects: Tensor
    variances: Tensor  # (variables,)
    shrinkages: Tensor  # the share of each effect's estimate that the data decide, and not the prior

    @property
    def doubts(self) -> Tensor:
        """The posterior variance of each entry's effect."""
        return (self.variances * (1 - self.shrinkages)).view(-1).index_select(0, self.groups)

    def update(self, residuals: Tensor, weights: Tensor, doubts: Tensor, noises: Tensor) -> None:
        """Fit the effects and their variances (MacKay 1992).

        The `residuals` and the `doubts` are those of all the terms together, and are kept up to date.
        """
        precisions = self._sum_groups(weights)
        pulls = self._sum_groups(weights * residuals) + precisions * self.effects
        effects = pulls / (precisions + 1 / self.variances)
        residuals -= (effects - self.effects).view(-1).index_select(0, self.groups)
        self.effects = effects

        # What the other terms leave in doubt is noise to this one. Without that, their fit would shrink its variance.
        doubts -= self.doubts
        precisions = self._sum_groups(weights / (1 + weights * doubts.clamp_(min=0)))
        self.shrinkages = precisions / (precisions + 1 / self.variances)
        self.variances = (effects.square().sum(0) + PRIOR_SHARE * noises) / (self.shrinkages.sum(0) + 1)
        doubts += self.doubts

    def measure_doubts_without(self, weights: Tensor, doubts: Tensor) -> Tensor:
        """Return the posterior variance that each entry's effect would have without that entry."""
        own = self.doubts
        return own / (1 - own * weights / (1 + weights * (doubts - own))).clamp_(min=LEAST_NOISE)

    def _sum_groups(self, values: Tensor) -> Tensor:
        return kernels.sum_groups(self.groups, values, self.effects.numel()).view(self.effects.shape)


class Effects(Method):
    """The mean, plus an effect for each slice that is shrunk by a learned variance. It takes any loss.

    It holds each column's mean. In a tensor with a mode of variables, or else with a short mode, each slice of that
    has effects of its own too. So it holds each group's mean, such as that of a patient's height over the visits.
    """

    name = "effects"
    averages_folds = False

    def __init__(self) -> None:
        self._errors: dict[Observations, float] = {}

    def get_error(self, data: Observations) -> float:
        """Return its held-out error on a fold, which is infinite if it was not fitted there."""
        return self._errors.get(data, math.inf)

    def is_promising(self, data: Observations, context: Context) -> bool:
        if data.count <= FEW_ENTRIES:
            return True
        pilot = thin_entries(data, PILOT_ENTRIES)
        error = context.score(fit_effects(pilot, context.loss, ROUNDS // 3)[0])
        if pilot is not data and error < PROMISING * context.best_error:
            error = context.score(fit_effects(data, context.loss, ROUNDS // 5)[0])
        self._errors[data] = error
        return error < NEAR * context.best_error

    def fit(self, data: Observations, context: Context) -> Fit:
        form, evidence = fit_effects(data, context.loss, ROUNDS)
        context.record(data, form)
        self._errors[data] = context.score(form)
        return Fit(form, evidence=evidence)


def fit_effects(data: Observations, loss: Loss, rounds: int) -> tuple[CP, float]:
    """Return the sum of the effects, and the nats that it gains over the mean on entries left out one at a time."""
    variable_mode = _find_variable_mode(data)
    variables, width = torch.zeros_like(data.indices[0]), 1
    if variable_mode is not None:
        variables, width = data.indices[variable_mode], data.shape[variable_mode]
    modes = [mode for mode in range(data.order) if mode != variable_mode]
    terms = [_start_term(data, mode, torch.zeros_like(variables), 1) for mode in modes]
    if variable_mode is not None:
        terms += [_start_term(data, mode, variables, width) for mode in modes]
    means, gain = fit_terms(data, loss, terms, variables, width, rounds)
    return _assemble_form(terms, means, data.shape, variable_mode), gain


def fit_terms(
    data: Observations, loss: Loss, terms: list[Term], variables: Tensor, width: int, rounds: int
) -> tuple[Tensor, float]:
    """Fit the terms in place. Return the mean of each of `width` variables, and the gain as `fit_effects` does."""
    constant = loss.link.find_constant_score(data)
    means, noises, scores = constant.repeat(width), constant.new_ones(width), constant.expand_as(data.values)
    doubts = torch.zeros_like(scores)

    for _ in range(rounds):
        squares = loss.majorise(scores, data)
        own_weights = torch.ones_like(scores) if squares.weights is None else squares.weights
        residuals, weights = squares.values - scores, own_weights / noises[variables]
        totals = kernels.sum_groups(variables, weights, width)
        shifts = (kernels.sum_groups(variables, weights * residuals, width) / totals).nan_to_num_(0)
        means, residuals = means + shifts, residuals - shifts[variables]
        for term in terms:
            term.update(residuals, weights, doubts, noises if len(term.variances) > 1 else noises.min())
        scores = squares.values - residuals
        # Labels get a noise level too, as in quasi-likelihood: their whole variance is fixed, so effects lower it.
        growth = _measure_growth(terms, weights, doubts)
        freedom = (kernels.sum_groups(variables, 1 / (1 + growth), width) - 1).clamp(min=1)
        noises = kernels.sum_groups(variables, own_weights * residuals.square(), width) / freedom
        noises = noises.clamp(LEAST_FIXED_NOISE if loss.has_fixed_scale else LEAST_NOISE, 1e3)

    return means, _measure_gain(loss, data, constant, scores - growth * residuals) - (width - 1)


def _find_variable_mode(data: Observations) -> int | None:
    """Return the mode whose variables get effects of their own. In a matrix, each of those would have one entry."""
    if sum(size > 1 for size in data.shape) <= 2:
        return None
    for mode, axis in enumerate(get_axes(data)):
        if axis.kind == "variable" and 1 < len(axis) <= MOST_VARIABLES:
            return mode
    short = [mode for mode, size in enumerate(data.shape) if 1 < size <= SHORT]
    return min(short, key=data.shape.__getitem__, default=None)


def _start_term(data: Observations, mode: int, variables: Tensor, width: int) -> Term:
    effects = data.values.new_zeros((data.shape[mode], width))
    return Term(
        mode, data.indices[mode] * width + variables, effects, effects.new_ones(width), torch.ones_like(effects)
    )


def _measure_growth(terms: list[Term], weights: Tensor, doubts: Tensor) -> Tensor:
    """Return the share by which each entry's residual would be larger in a fit without that entry."""
    return weights * sum(term.measure_doubts_without(weights, doubts) for term in terms)


def _measure_gain(loss: Loss, data: Observations, constant: Tensor, scores: Tensor) -> float:
    """Return by how many nats the scores raise the likelihood over that of the constant."""
    flat, fitted = (float(loss.value(each, data)) for each in (constant.expand_as(scores), scores))
    if loss.has_fixed_scale:
        return flat - fitted
    least = LEAST_NOISE * data.count
    return data.count / 2 * math.log(max(flat, least) / max(fitted, least))


def _assemble_form(terms: list[Term], means: Tensor, shape: tuple[int, ...], variable_mode: int | None) -> CP:
    """Return the sum of the terms and of each variable's mean, with a component for each column of effects."""
    total = CP.zero(shape, means)
    for term in terms:
        width = len(term.variances)
        factors = [means.new_ones((size, width)) for size in shape]
        factors[term.mode] = term.effects + means if term is terms[-1] else term.effects
        if variable_mode is not None and width > 1:
            factors[variable_mode] = torch.eye(width, dtype=means.dtype, device=means.device)
        total = total.plus(CP(means.new_ones(width), tuple(factors)))
    return total
