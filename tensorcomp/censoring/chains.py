"""Two models of censored data, both fitted by stochastic EM: regressions for tables and series, and a CP model.

Each round draws the censored gaps from what the rest says of them, and fits the model to those draws.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.censoring.tobit import Cavities, Limits, measure_densities
from tensorcomp.engine.loop import Loop
from tensorcomp.engine.monitor import Monitor
from tensorcomp.engine.problem import Problem
from tensorcomp.methods.base import Context
from tensorcomp.methods.variational.growth import grow_rank
from tensorcomp.models.answers import add_entries
from tensorcomp.observations import Observations, replace_values
from tensorcomp.observations.sorting import find_positions
from tensorcomp.solvers.variational import VariationalCP

# The rounds at an effort of 1. The second half is averaged.
ROUNDS = 40
FEWEST_ROUNDS = 6
# Large tables get fewer, so that all take about so many multiplications.
WORK = 1e10
# A variable is regressed on so many others, and on its neighbours at these lags along each ordered mode.
MOST_REGRESSORS = 24
LAGS = (-2, -1, 1, 2)
# Cells whose indices add up to the same, modulo this, are not each other's regressors, so they are drawn together.
COLOURS = 3
# The ridge, in rows' worth of each regressor; and the least noise, in deviations.
RIDGE = 0.1
LEAST_NOISE = 1e-3
# The rank of the CP model is grown anew before these rounds, and is at most so high.
GROWTHS = (0, 4, 10)
MOST_RANK = 24


@dataclass(frozen=True)
class Chain:
    """Standardised entries, and censored gaps with their limits on the same scale."""

    entries: Observations  # in float64
    cells: Tensor
    limits: Limits
    context: Context
    share: float  # of the time limit, by which it must be done

    @property
    def is_late(self) -> bool:
        """Whether it should end with the rounds that it has."""
        return self.context.monitor.is_late(self.share)

    @property
    def first_guesses(self) -> Tensor:
        """Each gap at its limit, or if it has two, between them."""
        return torch.stack(self.limits).nanmean(0)


def run_regressions(chain: Chain, table: Tensor, places: Tensor, ordered: int, helpers: Tensor) -> Cavities:
    """Regress each variable on the others and on its own neighbours, in turn (van Buuren 2007).

    Args:
        table: (variables, *positions), with NaN in all its gaps.
        places: the flat place of each censored gap in the table.
        ordered: how many of the last modes of the table have an order.
        helpers: (count, positions): further regressors, such as the indicators of categories.
    """
    shape, generator = table.shape[1:], chain.context.generator
    limits = Limits(*(torch.full_like(table.view(-1), torch.nan).index_copy_(0, places, each) for each in chain.limits))
    gaps, size = table.isnan().flatten(1), math.prod(shape)
    state = table.nan_to_num(0).view(-1).index_copy_(0, places, chain.first_guesses).view(len(table), size)
    neighbours, colours = _list_neighbours(shape, ordered, table.device)
    regressors = _choose_regressors(state)
    width = regressors.shape[1] + len(neighbours) + len(helpers) + 1
    rounds = int(max(min(ROUNDS, WORK / (state.numel() * width**2)) * chain.context.effort, FEWEST_ROUNDS))

    sums, squares = torch.zeros_like(state), torch.zeros_like(state)
    likelihoods, averaged = state.new_zeros(len(state)), 0
    for done in range(1, rounds + 1):
        is_last = chain.is_late and done >= FEWEST_ROUNDS // 2
        is_averaged = is_last or 2 * done > rounds
        for variable in gaps.any(1).nonzero()[:, 0].tolist():
            own, others = state[variable], torch.cat([state[regressors[variable]], helpers, torch.ones_like(state[:1])])
            own_limits = limits.select(torch.arange(size, device=table.device) + variable * size)
            is_censored = gaps[variable] & ~(own_limits.below.isnan() & own_limits.above.isnan())
            design = torch.cat([own[neighbours], others])
            coefficients, noise = _regress(design, own, ~gaps[variable] | is_censored)
            for colour in colours:
                drawn = (gaps[variable] & colour).nonzero()[:, 0]
                means = coefficients @ torch.cat([own[neighbours[:, drawn]], others[:, drawn]])
                own[drawn] = own_limits.select(drawn).draw(means, noise, generator)
            if is_averaged:
                means = coefficients @ torch.cat([own[neighbours], others])
                sums[variable] += means
                squares[variable] += means.square() + noise.square()
                terms = torch.where(is_censored, own_limits.measure_likelihoods(means, noise), 0)
                likelihoods[variable] += terms.where(gaps[variable], measure_densities(own - means, noise)).sum()
        averaged += is_averaged
        if is_last:
            break
    means = sums.view(-1)[places] / averaged
    return Cavities(means, (squares.view(-1)[places] / averaged - means.square()).sqrt(), likelihoods / averaged)


def run_low_rank(chain: Chain, variables: Tensor, cell_variables: Tensor, count: int) -> Cavities:
    """Fit `VariationalCP` to the entries and the drawn gaps. Each lies in one of so many variables."""
    entries, generator = chain.entries, chain.context.generator
    whole = add_entries(entries, chain.cells, chain.first_guesses, entries.shape)
    places = find_positions(chain.cells, whole.indices, whole.shape)
    solver = VariationalCP(max_rank=chain.context.max_rank or MOST_RANK)
    problem = Problem(replace_values(whole, whole.values.float()), 0.0, generator)
    state = solver.start(problem)

    sums, squares, averaged = torch.zeros_like(chain.first_guesses), torch.zeros_like(chain.first_guesses), 0
    rounds = max(round(ROUNDS * chain.context.effort), FEWEST_ROUNDS)
    for done in range(rounds):
        is_last = chain.is_late and done >= FEWEST_ROUNDS // 2
        state = solver.step(problem, solver.move_state(problem, state))
        if done in GROWTHS and not is_last:
            *_, outcome = grow_rank(Loop(solver, problem, None, Monitor(2 * ROUNDS), state))
            state = outcome.iterate.state
        doubts = sum(each[index] for each, index in zip(solver.estimate_variances(state), chain.cells, strict=True))
        means = state.form.values(chain.cells).double()
        deviations = ((1 + doubts) / state.precision).sqrt().double().clamp(min=LEAST_NOISE)
        values = problem.data.values.index_copy(0, places, chain.limits.draw(means, deviations, generator).float())
        problem = replace(problem, data=replace_values(whole, values))
        if is_last or 2 * done >= rounds:
            sums, squares, averaged = sums + means, squares + means.square() + deviations.square(), averaged + 1
        if is_last:
            break

    means = sums / averaged
    deviations = (squares / averaged - means.square()).sqrt()
    noise = state.precision.rsqrt().double().clamp(min=LEAST_NOISE)
    densities = measure_densities(entries.values - state.form.values(entries.indices), noise)
    likelihoods = kernels.sum_groups(variables, densities, count)
    likelihoods += kernels.sum_groups(cell_variables, chain.limits.measure_likelihoods(means, deviations), count)
    # One model serves all the variables, so they share its likelihood and the price of its parameters.
    return Cavities(means, deviations, likelihoods - solver.penalty(problem, state) / count)


def _regress(design: Tensor, targets: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ridge coefficients of the `used` targets, and the deviation of a new residual."""
    design, targets = design[:, used], targets[used]
    gram = design @ design.T
    gram.diagonal().add_(RIDGE)
    coefficients = torch.linalg.solve_ex(gram, design @ targets)[0]
    width, count = design.shape
    variance = (targets - coefficients @ design).square().sum() * (count + width) / count / max(count - width, 1)
    return coefficients, variance.sqrt().clamp(min=LEAST_NOISE)


def _choose_regressors(state: Tensor) -> Tensor:
    """Return for each variable the others (variables, count) that go with it most, as far as the positions allow."""
    count = min(MOST_REGRESSORS, len(state) - 1, state.shape[1] // 5)
    unit = torch.nn.functional.normalize(state - state.mean(1, keepdim=True))
    return (unit @ unit.T).abs_().fill_diagonal_(-1).topk(count).indices


def _list_neighbours(shape: torch.Size, ordered: int, device: torch.device) -> tuple[Tensor, list[Tensor]]:
    """Return each position's neighbours (count, positions), mirrored at the ends, and marks of each colour."""
    flat = torch.arange(math.prod(shape), device=device).view(shape)
    neighbours, totals = [flat.view(1, -1)[:0]], torch.zeros_like(flat)
    for mode in range(len(shape) - ordered, len(shape)):
        steps = torch.arange(shape[mode], device=device)
        totals += steps.view(-1, *[1] * (len(shape) - 1 - mode))
        for lag in LAGS if shape[mode] > 2 * max(LAGS) else ():
            moved = torch.where((steps + lag >= 0) & (steps + lag < shape[mode]), steps + lag, steps - lag)
            neighbours.append(flat.index_select(mode, moved).view(1, -1))
    return torch.cat(neighbours), [totals.view(-1) % COLOURS == colour for colour in range(COLOURS if ordered else 1)]
