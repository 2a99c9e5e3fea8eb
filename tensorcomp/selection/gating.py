"""Letting a blend's shares depend on the variable and on the surroundings of each gap."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.models.gates import Gate
from tensorcomp.observations import Observations, arrangement_of, get_pattern
from tensorcomp.uncertainty.local import Sample

# The prior deviation of a logit.
FREEDOM = 1.0
# Rprop (Riedmiller and Braun 1993): its steps, the first one's length, and how that changes when a sign holds or turns.
STEPS, FIRST_STEP, FASTER, SLOWER = 40, 0.1, 1.2, 0.5


def variables_at(indices: Tensor, data: Observations) -> Tensor:
    """The variable of each position. Data with no mode of variables have one."""
    mode, leaders = arrangement_of(data).variable_mode, arrangement_of(data).leaders
    if mode is None:
        return torch.zeros_like(indices[0])
    if leaders is None or len(leaders) != data.shape[mode]:
        return indices[mode]
    return indices.new_tensor(leaders)[indices[mode]]


def deviations_of(data: Observations) -> Tensor:
    """Each variable's, or the others' mean where it has none. A category's is that of all its indicators."""
    mode = arrangement_of(data).variable_mode
    if mode is None:
        return data.values.new_ones(1)
    index, counts = data.indices[mode], get_pattern(data).count_slice_entries(mode)
    means = kernels.group_sums(index, data.values, len(counts)) / counts
    squares = kernels.group_sums(index, (data.values - means[index]).square_(), len(counts))
    deviations = (squares / (counts - 1)).sqrt_().nan_to_num_(0, 0, 0)
    deviations = torch.where(counts > 1, deviations, deviations.mean())
    variables = variables_at(torch.arange(len(counts), device=data.device).expand(data.order, -1), data)
    return kernels.group_sums(variables, deviations.square(), len(counts)).sqrt_().clamp_(min=1e-6)


def even_gate(blend: Mapping[str, float], variables: int, features: int, like: Tensor) -> Gate:
    """The same shares everywhere."""
    levels = like.new_tensor([math.log(share) for share in blend.values()]).repeat(variables, 1)
    return Gate(tuple(blend), levels, like.new_zeros((features, len(blend))))


def fitted_gate(even: Gate, errors: Tensor, sample: Sample) -> Gate:
    """The most probable gate near the `even` one, for each method's held-out `errors` (count, methods)."""
    features, variables, weight = sample
    centre, spread = features.mean(0), features.std(0, correction=0).clamp(min=0.2)
    features = (features - centre) / spread
    count = len(even.levels)
    squares = (errors * even.levels[0].softmax(0)).sum(1).square_()
    totals, counts = (kernels.group_sums(variables, each, count) for each in (squares, torch.ones_like(squares)))
    errors = errors * (counts / totals.clamp(min=1e-20)).sqrt_()[variables, None]

    changes = torch.cat([torch.zeros_like(even.levels), even.slopes])
    lengths, signs = torch.full_like(changes, FIRST_STEP), torch.zeros_like(changes)
    for _ in range(STEPS):
        shares = Gate(even.methods, even.levels + changes[:count], changes[count:]).shares(features, variables)
        blended = (shares * errors).sum(1, keepdim=True)
        pulls = weight * blended * shares * (errors - blended)
        by_variable = torch.stack([kernels.group_sums(variables, each.contiguous(), count) for each in pulls.T], 1)
        gradient = torch.cat([by_variable, features.T @ pulls]) + changes / FREEDOM**2
        turns, signs = signs * gradient.sign(), gradient.sign()
        lengths *= torch.where(turns > 0, FASTER, torch.where(turns < 0, SLOWER, 1.0))
        changes -= lengths * signs
    slopes = changes[count:] / spread[:, None]
    return Gate(even.methods, even.levels + changes[:count] - centre @ slopes, slopes)
