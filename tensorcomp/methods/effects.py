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
# Up to so many variables each get effects of their own. The form has a component for each.
MOST_VARIABLES = 64
# Larger data are first fitted on so many entries, and in full only if that comes within this multiple of the best.
PILOT_ENTRIES = 100_000
PROMISING = 1.3


@dataclass
class Term:
    """The effects (slices, variables) of one mode's slices, with a normal prior for each variable."""

    mode: int
    groups: Tensor  # (entries,): the place of each entry's effect among the flattened ones
    effects: Tensor
    variances: Tensor  # (variables,)
    shrinkages: Tensor  # the share of each effect's estimate that the data decide, and not the prior

    def update(self, residuals: Tensor, weights: Tensor, noises: Tensor) -> None:
        """Fit the effects and their variances (MacKay 1992) to the `residuals` of all the terms, which change too."""
        size, shape = self.effects.numel(), self.effects.shape
        precisions = kernels.sum_groups(self.groups, weights, size).view(shape)
        pulls = kernels.sum_groups(self.groups, weights * residuals, size).view(shape) + precisions * self.effects
        effects = pulls / (precisions + 1 / self.variances)
        residuals -= (effects - self.effects).view(-1).index_select(0, self.groups)
        self.effects = effects
        self.shrinkages = precisions / (precisions + 1 / self.variances)
        self.variances = (effects.square().sum(0) + PRIOR_SHARE * noises) / (self.shrinkages.sum(0) + 1)

    def measure_cost(self) -> Tensor:
        """Return the nats by which the effects lower the evidence, in Laplace's approximation."""
        narrowing = -(1 - self.shrinkages).clamp(min=LEAST_NOISE).log()
        return (self.effects.square() / self.variances + narrowing).sum() / 2


class Effects(Method):
    """The mean, plus an effect for each slice that is shrunk by a learned variance. It takes any loss.

    It holds each column's mean. In a tensor with a mode of variables, each variable has effects of its own, so it
    holds each group's mean too, such as that of a patient's height over the visits.
    """

    name = "effects"
    averages_folds = False

    def is_promising(self, data: Observations, context: Context) -> bool:
        if data.count <= 2 * PILOT_ENTRIES:
            return True
        form, _ = fit_effects(thin_entries(data, PILOT_ENTRIES), context.loss, ROUNDS // 3)
        return context.score(form) < PROMISING * context.best_error

    def fit(self, data: Observations, context: Context) -> Fit:
        form, evidence = fit_effects(data, context.loss, ROUNDS)
        context.record(data, form)
        return Fit(form, evidence=evidence)


def fit_effects(data: Observations, loss: Loss, rounds: int) -> tuple[CP, float]:
    """Return the sum of the effects, and the log of its Bayes factor over the mean alone."""
    variable_mode = _find_variable_mode(data)
    variables, width = torch.zeros_like(data.indices[0]), 1
    if variable_mode is not None:
        variables, width = data.indices[variable_mode], data.shape[variable_mode]
    terms = [_start_term(data, mode, variables, width) for mode in range(data.order) if mode != variable_mode]
    counts = kernels.sum_groups(variables, torch.ones_like(data.values), width)
    constant = loss.link.find_constant_score(data)
    means, noises, scores = constant.repeat(width), torch.ones_like(counts), constant.expand_as(data.values)

    for _ in range(rounds):
        squares = loss.majorise(scores, data)
        own_weights = torch.ones_like(scores) if squares.weights is None else squares.weights
        residuals, weights = squares.values - scores, own_weights / noises[variables]
        totals = kernels.sum_groups(variables, weights, width)
        shifts = (kernels.sum_groups(variables, weights * residuals, width) / totals).nan_to_num_(0)
        means, residuals = means + shifts, residuals - shifts[variables]
        for term in terms:
            term.update(residuals, weights, noises)
        scores = squares.values - residuals
        if not loss.has_fixed_scale:
            freedom = (counts - 1 - sum(term.shrinkages.sum(0) for term in terms)).clamp(min=1)
            noises = kernels.sum_groups(variables, own_weights * residuals.square(), width) / freedom
            noises = noises.clamp(LEAST_NOISE, 1e3)

    gain = _measure_gain(loss, data, constant, scores)
    evidence = gain - float(sum(term.measure_cost() for term in terms)) - (width - 1) * math.log(data.count) / 2
    return _assemble_form(terms, means, data.shape, variable_mode), evidence


def _find_variable_mode(data: Observations) -> int | None:
    """Return the mode whose variables get effects of their own. In a matrix, each of those would have one entry."""
    if data.order == 2:
        return None
    modes = (mode for mode, axis in enumerate(get_axes(data)) if axis.kind == "variable")
    return next((mode for mode in modes if data.shape[mode] <= MOST_VARIABLES), None)


def _start_term(data: Observations, mode: int, variables: Tensor, width: int) -> Term:
    effects = data.values.new_zeros((data.shape[mode], width))
    return Term(mode, data.indices[mode] * width + variables, effects, effects.new_ones(width), effects)


def _measure_gain(loss: Loss, data: Observations, constant: Tensor, scores: Tensor) -> float:
    """Return by how many nats the scores raise the likelihood over that of the constant."""
    flat, fitted = (float(loss.value(each, data)) for each in (constant.expand_as(scores), scores))
    if loss.has_fixed_scale:
        return flat - fitted
    least = LEAST_NOISE * data.count
    return data.count / 2 * math.log(max(flat, least) / max(fitted, least))


def _assemble_form(terms: list[Term], means: Tensor, shape: tuple[int, ...], variable_mode: int | None) -> CP:
    """Return the sum of the terms and of each variable's mean, with a component for each term and variable."""
    width = len(means)
    factors = [means.new_ones((size, len(terms) * width)) for size in shape]
    for place, term in enumerate(terms):
        factors[term.mode][:, place * width : (place + 1) * width] = term.effects + means / len(terms)
    if variable_mode is not None:
        factors[variable_mode] = torch.eye(width, dtype=means.dtype, device=means.device).repeat(1, len(terms))
    return CP(means.new_ones(len(terms) * width), tuple(factors))
