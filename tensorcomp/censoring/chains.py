"""Models of censored data: regressions for tables and series, a thin plate for pictures, and a CP model for the rest.

The first and the last are fitted by stochastic EM. Each round draws the censored gaps from what the rest says of them,
and fits the model to those draws.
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
from tensorcomp.solvers.variational import VariationalCP, VariationalState
from tensorcomp.structures.pictures.smooth import fill_smoothly

# The rounds at an effort of 1. The second half is averaged.
ROUNDS = 40
FEWEST_ROUNDS = 6
# Large tables get fewer, so that all take about so many multiplications.
WORK = 1e10
# A variable is regressed on so many others, and on its neighbours at these lags along each ordered mode.
MOST_REGRESSORS = 24
LAGS = (1, 2)
# Together they pass on at most this share of a wave, at each of so many frequencies.
MOST_GAIN = 0.9999
FREQUENCIES = 64
# Cells whose indices add up to the same, modulo this, are not each other's regressors, so they are drawn together.
COLOURS = 3
# The ridge, in rows' worth of each regressor; and the least noise, in deviations.
RIDGE = 0.1
LEAST_NOISE = 1e-3
# The draws in a run of gaps hold each other back. So its distance from the limit is uncertain by this further share.
RUN_DOUBT = 0.35
# A plate under tension falls short of a peak, whose height over the limit is uncertain by this share.
PLATE_DOUBT = 0.6
# The rank of the CP model is grown anew before these rounds, and is at most so high.
GROWTHS = (5, 14)
MOST_RANK = 24
GROWTH_SWEEPS = 200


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
    state = _bridge_gaps(state, gaps & (limits.below.isnan() == limits.above.isnan()).view_as(gaps), neighbours)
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
            coefficients, noise = _regress_stably(own, neighbours, others, ~gaps[variable] | is_censored)
            for colour in colours:
                drawn = (gaps[variable] & colour).nonzero()[:, 0]
                means = coefficients @ torch.cat([own[neighbours[..., drawn]].sum(1), others[:, drawn]])
                own[drawn] = own_limits.select(drawn).draw(means, noise, generator)
            if is_averaged:
                means = coefficients @ torch.cat([own[neighbours].sum(1), others])
                sums[variable] += means
                squares[variable] += means.square() + noise.square()
                terms = torch.where(is_censored, own_limits.measure_likelihoods(means, noise), 0)
                likelihoods[variable] += terms.where(gaps[variable], measure_densities(own - means, noise)).sum()
        averaged += is_averaged
        if is_last:
            break
    means = sums.view(-1)[places] / averaged
    variances = squares.view(-1)[places] / averaged - means.square()
    if len(neighbours):
        in_runs = gaps[places // size, neighbours[:: len(LAGS)].flatten(0, 1)[:, places % size]].double().mean(0)
        variances += in_runs * (RUN_DOUBT * (means - chain.limits.choose_sides(means)[0])).square()
    return Cavities(means, variances.sqrt(), likelihoods / averaged)


def run_thin_plate(chain: Chain, planes: Tensor, places: Tensor) -> Cavities:
    """Fill planes smoothly, which carries the slopes on. A chain would take thousands of rounds to raise a peak."""
    bends = (
        planes[:, 1:-1, 1:-1]
        - torch.stack([planes.roll(step, mode) for step in (-1, 1) for mode in (1, 2)]).mean(0)[:, 1:-1, 1:-1]
    )
    noises = bends.square().nanmean((1, 2)).sqrt().nan_to_num(1).clamp(min=LEAST_NOISE)
    likelihoods = measure_densities(bends, noises[:, None, None]).nansum((1, 2))
    gap_shares = torch.nn.functional.avg_pool2d(planes.isnan().to(planes), 3, 1, 1, count_include_pad=False)
    noises = noises[places // planes[0].numel()] * (1 + 2 * gap_shares.view(-1)[places])  # no neighbour holds it back
    fill_smoothly(planes)
    means = planes.view(-1)[places]
    doubts = PLATE_DOUBT * (means - chain.limits.choose_sides(means)[0])
    return Cavities(means, noises.hypot(doubts), likelihoods)


def run_low_rank(chain: Chain, variables: Tensor, cell_variables: Tensor, count: int) -> Cavities:
    """Fit `VariationalCP` to the entries and the drawn gaps. Each lies in one of so many variables."""
    entries, generator = chain.entries, chain.context.generator
    whole = add_entries(entries, chain.cells, chain.first_guesses, entries.shape)
    places = find_positions(chain.cells, whole.indices, whole.shape)
    solver = VariationalCP(max_rank=chain.context.max_rank or MOST_RANK)
    problem = Problem(replace_values(whole, whole.values.float()), 0.0, generator)
    # Gaps at their limits would make components of their own, so the first fit is to the entries alone.
    state = _grow_afresh(solver, replace(problem, data=replace_values(entries, entries.values.float())))

    sums, squares, averaged = torch.zeros_like(chain.first_guesses), torch.zeros_like(chain.first_guesses), 0
    rounds = max(round(ROUNDS * chain.context.effort), FEWEST_ROUNDS)
    for done in range(rounds):
        is_last = chain.is_late and done >= FEWEST_ROUNDS // 2
        if done in GROWTHS and not is_last:
            state = _grow_afresh(solver, problem)
        elif done:
            state = solver.step(problem, solver.move_state(problem, state))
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


def _grow_afresh(solver: VariationalCP, problem: Problem) -> VariationalState:
    *_, outcome = grow_rank(Loop(solver, problem, None, Monitor(GROWTH_SWEEPS)))
    return outcome.iterate.state


def _regress_stably(own: Tensor, neighbours: Tensor, others: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Regress a variable on the sums of its neighbours and on the others, so that no wave grows as gaps are drawn."""
    sums = own[neighbours].sum(1)
    coefficients, noise = _regress(torch.cat([sums, others]), own, used)
    if len(sums) == 0:
        return coefficients, noise
    waves = torch.linspace(0, math.pi, FREQUENCIES, device=own.device).to(own) * own.new_tensor(LAGS)[:, None]
    lagged = coefficients[: len(sums)]
    gain = (lagged.view(-1, len(LAGS)) @ (2 * waves.cos())).amax(1).sum()
    lagged = lagged * (MOST_GAIN / gain.clamp(min=MOST_GAIN))
    coefficients, noise = _regress(others, own - lagged @ sums, used)
    return torch.cat([lagged, coefficients]), noise


def _bridge_gaps(state: Tensor, is_free: Tensor, neighbours: Tensor) -> Tensor:
    """Move the free gaps of the variables (count, positions) towards the mean of their nearest neighbours."""
    variables, places = is_free.nonzero().T
    nearest = neighbours[:: len(LAGS)].flatten(0, 1)[:, places]
    for _ in range(ROUNDS if len(neighbours) else 0):
        state[variables, places] = state[variables, nearest].mean(0)
    return state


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
    """Return the pairs of neighbours (pairs, 2, positions), mirrored at the ends, and each colour's marks."""
    flat = torch.arange(math.prod(shape), device=device).view(shape)
    neighbours, totals = [flat.new_zeros((0, 2, flat.numel()))], torch.zeros_like(flat)
    for mode in range(len(shape) - ordered, len(shape)):
        steps = torch.arange(shape[mode], device=device)
        totals += steps.view(-1, *[1] * (len(shape) - 1 - mode))
        for lag in LAGS if shape[mode] > 2 * max(LAGS) else ():
            before = torch.where(steps >= lag, steps - lag, lag - 1 - steps)
            after = torch.where(steps + lag < shape[mode], steps + lag, 2 * shape[mode] - 1 - steps - lag)
            neighbours.append(torch.stack([flat.index_select(mode, each) for each in (before, after)]).view(1, 2, -1))
    return torch.cat(neighbours), [totals.view(-1) % COLOURS == colour for colour in range(COLOURS if ordered else 1)]
