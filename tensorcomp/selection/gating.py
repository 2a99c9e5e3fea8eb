"""A blend with methods that interpolate, in which each gap has shares and an expected error of its own.

Both depend on the gap's variable, and on the features that the data's structure gives it.
"""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.methods.base import Context, Fit
from tensorcomp.models.calibration import Calibration, Gate, LocalErrors
from tensorcomp.models.forms import CP, Blend, Dense, Form, Patched
from tensorcomp.models.structure import GapFeatures, Predictor, Structure
from tensorcomp.observations import Observations, densify, get_axes, get_pattern, mark_observed, thin_entries
from tensorcomp.observations.pattern import unravel_cells
from tensorcomp.selection.blend import Blended, count_deciding
from tensorcomp.selection.folds import Fold
from tensorcomp.support.devices import split_into_chunks

# The prior deviation of each of the gate's logits.
FREEDOM = 1.0
# The gate is fitted by so many steps of Rprop (Riedmiller and Braun 1993), the first of this length.
STEPS = 40
FIRST_STEP = 0.1
# A step grows by the first factor while its sign holds, and shrinks by the second when it turns.
FASTER = 1.2
SLOWER = 0.5
# In the regression of the errors' sizes, the expected slopes are worth so many independent entries.
SLOPE_PRIOR = 30.0
# And each variable's expected level is worth so many.
LEVEL_PRIOR = 2.0
SCORING_ROUNDS = 8
# No error counts as more than this many times its expected size.
LARGEST_RATIO = 8.0
# So many observed cells tell the features of a typical one.
SAMPLED = 10_000
# Further from an observation than any held-out entry, an error's size gains this further power of the distance.
UNTESTED_GROWTH = 0.25
# The data hold few copies of a gap that is long beside their extent, and the blend was chosen on those few. So its size
# gains this multiple of its share of the extent, much as Student's quantiles exceed the normal ones; up to this share.
FEW_TRIALS = 2.5
MOST_EXTENT = 0.5
# No variable's deviation counts as less than this share of their mean, or a nearly constant one would decide alone.
LEAST_DEVIATION = 0.1


class HeldGaps(NamedTuple):
    """Held-out entries, as the gaps that they were when they were predicted."""

    features: Tensor  # (count, features)
    variables: Tensor  # (count,)

    @property
    def weight(self) -> float:
        """What each is worth beside an independent entry. They err together within twice their distance from one."""
        return min(float((-self.features[:, 0].mean()).exp()) / 2, 1.0)


class FittedGate(NamedTuple):
    """A gate, and the size of its errors: exp(the variable's level + features @ slopes)."""

    gate: Gate
    slopes: Tensor
    levels: Tensor
    predicted: Tensor | None = None  # at the held-out entries, if there were any
    held_sizes: Tensor | None = None
    tested: tuple[Tensor, Tensor] | None = None  # the least and the greatest of each feature among those entries

    def compute_shares(self, features: Tensor, variables: Tensor) -> Tensor:
        """Return the shares (count, methods). A gap unlike any that was held out gets those of the nearest kind."""
        if self.tested is not None:
            features = features.clamp(*self.tested)
        return self.gate.compute_shares(features, variables)

    def compute_sizes(self, features: Tensor, extent: float) -> Tensor:
        """Return the sizes of the errors in gaps with these features, without their variables' levels."""
        logs = features @ self.slopes
        if self.tested is not None:
            logs += UNTESTED_GROWTH * (features[:, 0] - self.tested[1][0]).clamp_(min=0)
        return logs.exp_() * (1 + FEW_TRIALS * (features[:, 0].exp() / extent).clamp_(max=MOST_EXTENT))


def learn_gate(
    shares: Mapping[str, float], predictions: Mapping[str, Tensor], folds: Sequence[Fold], data: Observations
) -> FittedGate:
    """Fit a gate near the `shares` to each method's `predictions` for the folds' held-out entries, in turn."""
    structure = folds[0].context.structure
    features, variables, values = [], [], []
    for train, context, _ in folds:
        assert context.valid is not None
        gaps = structure.measure_gaps(train)
        features.append(gaps.at(context.valid.indices))
        variables.append(find_variables(context.valid.indices, train, structure.variable_mode))
        values.append(context.valid.values)
    held = HeldGaps(torch.cat(features), torch.cat(variables))
    table, actual = torch.stack([predictions[name] for name in shares], 1), torch.cat(values)

    deviations = measure_deviations(data, structure.variable_mode)
    gate = make_even_gate(shares, len(deviations), held.features.shape[1], actual)
    if len(shares) > 1:
        gate = fit_gate(gate, table - actual[:, None], held, is_wary=bool(structure.usual_blend))
    predicted = (gate.compute_shares(held.features, held.variables) * table).sum(1)
    slopes, levels = regress_error_sizes(predicted - actual, held, gaps, deviations)
    sizes = (held.features @ slopes + levels[held.variables]).exp_()
    return FittedGate(gate, slopes, levels, predicted, sizes, (held.features.amin(0), held.features.amax(0)))


def reuse_gate(shares: Mapping[str, float], data: Observations, context: Context) -> FittedGate:
    """Return a gate when nothing is held out: that of the model which the fit goes on from, or else an even one."""
    deviations = measure_deviations(data, context.structure.variable_mode)
    expected = context.structure.measure_gaps(data).slopes
    gate = make_even_gate(shares, len(deviations), len(expected), deviations)
    earlier = context.start and context.start.calibration.local
    if not earlier or len(earlier.slopes) != len(expected):
        return FittedGate(gate, deviations.new_tensor(expected), deviations.log())
    if earlier.gate.methods == gate.methods:
        known = min(len(earlier.gate.levels), len(deviations))
        levels = torch.cat([earlier.gate.levels[:known].to(gate.levels), gate.levels[known:]])
        gate = Gate(gate.methods, levels, earlier.gate.slopes.to(levels))
    return FittedGate(gate, earlier.slopes.to(deviations), deviations.log())


def apply_gate(
    fitted: FittedGate,
    fits: Mapping[str, Sequence[Fit]],
    shares: Mapping[str, float],
    interpolating: Set[str],
    base: Form,
    data: Observations,
    structure: Structure,
) -> Blended:
    """Blend each method's mean fit into one dense tensor: the gaps by the gate, and the other cells by `shares`."""
    forms = {
        name: Blend(tuple(fit.form for fit in own), (1 / len(own),) * len(own), base) for name, own in fits.items()
    }
    features, gate, mode = structure.measure_gaps(data), fitted.gate, structure.variable_mode
    gaps = (~mark_observed(data)).view(-1).nonzero()[:, 0]
    fills, sizes = data.values.new_empty((2, len(gaps)))
    for part in split_into_chunks(len(gaps), fills):
        indices = unravel_cells(gaps[part], data.shape)
        own = features.at(indices)
        predictions = torch.stack([forms[name].values(indices) for name in gate.methods], 1)
        fills[part] = (fitted.compute_shares(own, find_variables(indices, data, mode)) * predictions).sum(1)
        sizes[part] = fitted.compute_sizes(own, features.extent)
    typical = features.at(thin_entries(data, SAMPLED).indices).mean(0)
    del features  # they are several times the tensor

    # Methods that interpolate have the entries themselves in the observed cells.
    tensor = densify(data).mul_(sum(share for name, share in shares.items() if name in interpolating))
    for name, share in shares.items():
        if name not in interpolating:
            tensor.add_(forms[name].dense(), alpha=share)
    tensor.view(-1)[gaps] = fills

    slices = torch.arange(data.shape[mode or 0], device=data.device).expand(data.order, -1)
    variables = find_variables(slices, data, mode)
    typical_shares = gate.compute_shares(typical.repeat(len(variables), 1), variables).T
    predictors = {
        name: Predictor(predictor, own)
        for name, own in zip(gate.methods, typical_shares, strict=True)
        if (predictor := fits[name][0].predictor) is not None
    }

    noises = [tensor.new_ones(size) for size in data.shape]
    noises[mode or 0] = (2 * fitted.levels[variables]).exp()
    places = (torch.arange(data.shape[each], dtype=torch.int32, device=data.device) for each in structure.smooth_modes)
    every_size = Patched(CP.constant(data.shape, (typical @ fitted.slopes).exp()), gaps, sizes)
    local = LocalErrors(gate, fitted.slopes, every_size, structure.smooth_modes, tuple(places))
    errors = replace(Calibration.normal(data.shape, 1.0, tensor), noises=tuple(noises), local=local)

    predicted = data.values[:0] if fitted.predicted is None else fitted.predicted
    return Blended(Blend((Dense(tensor, base.ranks),), (1.0,), base), predicted, errors, fitted.held_sizes, predictors)


def find_variables(indices: Tensor, data: Observations, mode: int | None) -> Tensor:
    """Return the variable of each position, along `mode`. Data with no mode of variables have just one."""
    if mode is None:
        return torch.zeros_like(indices[0])
    first_columns = get_axes(data)[mode].first_columns
    if first_columns is None:
        return indices[mode]
    return indices.new_tensor(first_columns)[indices[mode]]


def measure_deviations(data: Observations, mode: int | None) -> Tensor:
    """Return each variable's deviation, but not far less than the others'. A category's spans its indicators."""
    if mode is None:
        return data.values.new_ones(1)
    index, counts = data.indices[mode], get_pattern(data).count_slice_entries(mode)
    means = kernels.sum_groups(index, data.values, len(counts)) / counts
    squares = kernels.sum_groups(index, (data.values - means[index]).square_(), len(counts))
    deviations = (squares / (counts - 1)).sqrt_().nan_to_num_(0, 0, 0)
    deviations = torch.where(counts > 1, deviations, deviations.mean())
    variables = find_variables(torch.arange(len(counts), device=data.device).expand(data.order, -1), data, mode)
    least = (LEAST_DEVIATION * deviations.mean()).clamp(min=1e-6)
    return kernels.sum_groups(variables, deviations.square(), len(counts)).sqrt_().maximum(least)


def make_even_gate(shares: Mapping[str, float], variables: int, features: int, like: Tensor) -> Gate:
    """Return the gate that gives these shares everywhere."""
    levels = like.new_tensor([math.log(share) for share in shares.values()]).repeat(variables, 1)
    return Gate(tuple(shares), levels, like.new_zeros((features, len(shares))))


def fit_gate(even: Gate, errors: Tensor, held: HeldGaps, is_wary: bool = False) -> Gate:
    """Return the most probable gate near the `even` one, for each method's held-out `errors` (count, methods).

    If it `is_wary`, the entries count for less where a few of them hold most of the error.
    """
    variables, weight, count = held.variables, held.weight, len(even.levels)
    centre, spread = held.features.mean(0), held.features.std(0, correction=0).clamp(min=0.2)
    features = (held.features - centre) / spread
    squares = (errors * even.levels[0].softmax(0)).sum(1).square_()
    totals, counts = (kernels.sum_groups(variables, each, count) for each in (squares, torch.ones_like(squares)))
    errors = errors * (counts / totals.clamp(min=1e-20)).sqrt_()[variables, None]
    if is_wary:
        weight *= float(count_deciding((errors @ even.levels[0].softmax(0)).square())) / len(errors)

    changes = torch.cat([torch.zeros_like(even.levels), even.slopes])
    lengths, signs = torch.full_like(changes, FIRST_STEP), torch.zeros_like(changes)
    paces = changes.new_tensor([1.0, FASTER, SLOWER])  # by the product of two signs, where -1 is the last
    for _ in range(STEPS):
        shares = Gate(even.methods, even.levels + changes[:count], changes[count:]).compute_shares(features, variables)
        blended = (shares * errors).sum(1, keepdim=True)
        pulls = weight * blended * shares * (errors - blended)
        by_variable = kernels.add_by_group(torch.zeros_like(even.levels), variables, pulls)
        gradient = torch.cat([by_variable, features.T @ pulls]) + changes / FREEDOM**2
        earlier, signs = signs, gradient.nan_to_num_(0).sign_()
        lengths *= paces[(earlier * signs).long()]
        changes.addcmul_(lengths, signs, value=-1)
    slopes = changes[count:] / spread[:, None]
    return Gate(even.methods, even.levels + changes[:count] - centre @ slopes, slopes)


def regress_error_sizes(errors: Tensor, held: HeldGaps, gaps: GapFeatures, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """Fit E|error| = exp(level + features @ slopes) by Fisher scoring. Return the slopes, and each variable's level.

    The slopes are expected to be those of `gaps`, and the levels to follow the variables' `deviations`.
    """
    variables, weight = held.variables, held.weight
    expected, least = (held.features.new_tensor(each) for each in (gaps.slopes, gaps.least_slopes))
    counts = kernels.sum_groups(variables, torch.ones_like(errors), len(deviations))
    centre = held.features.mean(0)
    features = held.features - centre
    information = weight * features.T @ features + SLOPE_PRIOR * torch.eye(len(expected), device=errors.device)
    errors = (errors.abs() / deviations[variables]).clamp_(min=1e-9)
    slopes, effects = expected, torch.zeros_like(deviations)
    for _ in range(SCORING_ROUNDS):
        ratios = errors / (features @ slopes + effects[variables]).exp_()
        ratios = (ratios / ratios.mean()).clamp_(max=LARGEST_RATIO)
        ratios /= ratios.mean()
        totals = kernels.sum_groups(variables, ratios, len(deviations))
        change = ((weight * totals + LEVEL_PRIOR * (-effects).exp()) / (weight * counts + LEVEL_PRIOR)).log_()
        effects = effects + change
        gradient = weight * features.T @ (ratios / change[variables].exp_() - 1) - SLOPE_PRIOR * (slopes - expected)
        slopes = (slopes + torch.linalg.solve_ex(information, gradient)[0].clamp_(-0.3, 0.3)).maximum(least)
    return slopes, deviations.log() + effects - centre @ slopes
