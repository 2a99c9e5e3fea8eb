"""Fitting a vector autoregression to series with no gaps."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.linalg.factorisations import compute_eigenpairs
from tensorcomp.structures.series.arrays import compute_moving_mean
from tensorcomp.structures.series.process import Directions, Innovations, Lags, Process

OWN_LAGS = (1, 2, 3, 4, 6, 9, 14)
CROSS_LAGS = (1, 2, 4)
# A lag is at most this share of the length, so that most steps have their whole past.
LONGEST_LAG = 0.25
# The ridges to choose among, in steps' worth of each regressor. A series' own coefficients are pulled towards those
# of all the series together, and the others towards zero.
OWN_RIDGES = (0.3, 30.0)
CROSS_RIDGES = (0.3, 3.0, 30.0, 300.0, 3000.0, 1e9)
# No other series' regressor counts as smaller, in deviations, or a constant series would get huge coefficients.
LEAST_REGRESSOR = 1e-2
# What a coefficient costs in that choice. Akaike's 2 would trust the filled steps too much.
PENALTY = 3.0
# Each step is weighted by the innovations' size over so many steps around it.
VOLATILITY_STEPS = 7
# The numbers in the regressors that are formed at once.
CHUNK_NUMBERS = 2**22


class Sums(NamedTuple):
    """Sums of products over the steps, in float64. Each series' own regressors end with its target."""

    own: Tensor  # (series, lags + 1, lags + 1)
    mixed: Tensor  # (series, lags + 1, cross regressors)
    cross: Tensor  # (cross regressors, cross regressors)
    steps: int


def choose_lags(cycles: tuple[int, ...], length: int) -> tuple[int, ...]:
    """Return the first few lags and those around each cycle; for the shortest, also around its half and its double."""
    lags = {*OWN_LAGS, *(cycle + offset for cycle in cycles for offset in (-1, 0, 1))}
    for cycle in cycles[:1]:
        lags |= {cycle // 2, cycle - 2, cycle + 2, 2 * cycle - 1, 2 * cycle, 2 * cycle + 1}
    return tuple(sorted(lag for lag in lags if 0 < lag <= max(LONGEST_LAG * length, 1)))


def estimate_process(
    series: Tensor, own_lags: tuple[int, ...], directions: Directions, step_weights: Tensor, generator: torch.Generator
) -> tuple[Process, Tensor]:
    """Return the process of series with no gaps, and new Student-t weights (1, steps) for its steps."""
    cross_lags = tuple(lag for lag in CROSS_LAGS if lag <= own_lags[-1] and len(series) > 1)
    own, cross = _solve_coefficients(_sum_products(series, own_lags, cross_lags, directions, step_weights))
    own = _convert_to_lags(own)
    own[:, 0] += 1
    cross = _convert_to_lags(cross.view(len(series), len(cross_lags), directions.own.shape[1]))
    lags = Lags(own_lags, own.to(series), cross_lags, cross.transpose(0, 1).to(series).contiguous(), directions)

    first, errors = own_lags[-1], lags.compute_innovations(series)
    innovations = Innovations.fit((errors * step_weights)[:, first:], generator)
    sizes = innovations.weigh(errors).mul_(errors).mean(0, keepdim=True).clamp_(min=0)
    sizes[:, :first] = 1
    step_weights = (2 / (1 + compute_moving_mean(sizes, VOLATILITY_STEPS))).sqrt_()
    weights = step_weights.repeat(len(series), 1)
    weights[:, :first] *= lags.weigh_start(series.var(1) / errors[:, first:].square().mean(1).clamp(min=1e-8))
    return Process(lags, innovations, weights), step_weights


def _sum_products(
    series: Tensor, own_lags: tuple[int, ...], cross_lags: tuple[int, ...], directions: Directions, step_weights: Tensor
) -> Sums:
    """Sum the products of the regressors: the last value and the changes from lag to lag, and then the next change.

    Those are far less alike than the lagged values, so float32 products keep their digits.
    """
    (count, length), first = series.shape, own_lags[-1]
    sums, size = directions.project(series), max(CHUNK_NUMBERS // (count * (len(own_lags) + 1)), 16)
    totals: list[Tensor] = []
    for begin in range(first, length, size):
        steps = slice(begin, min(begin + size, length))
        target = _take_lagged(series, steps, 0) - _take_lagged(series, steps, 1)
        own = torch.stack([*_list_changes(series, steps, own_lags), target], 1).mul_(step_weights[:, steps])
        cross = torch.cat([sums[:0, steps], *_list_changes(sums, steps, cross_lags)]).mul_(step_weights[:, steps])
        parts = [(own @ own.mT).double(), (own @ cross.T).double(), (cross @ cross.T).double()]
        totals = [total + part for total, part in zip(totals, parts, strict=True)] if totals else parts
    return Sums(totals[0], totals[1], totals[2], length - first)


def _take_lagged(series: Tensor, steps: slice, lag: int) -> Tensor:
    return series[:, steps.start - lag : steps.stop - lag]


def _list_changes(series: Tensor, steps: slice, lags: tuple[int, ...]) -> list[Tensor]:
    values = [_take_lagged(series, steps, lag) for lag in lags]
    return values[:1] + [later - earlier for later, earlier in itertools.pairwise(values)]


def _convert_to_lags(coefficients: Tensor) -> Tensor:
    """Turn coefficients of `_list_changes`, along dimension 1, into those of the lagged values."""
    lagged = -coefficients
    lagged[:, :1] = coefficients[:, :1]
    lagged[:, :-1] += coefficients[:, 1:]
    return lagged


def _solve_coefficients(sums: Sums) -> tuple[Tensor, Tensor]:
    """Return the own and the cross coefficients, for the pair of ridges with the best penalised likelihood.

    All the series share the cross regressors, so one eigendecomposition eliminates those for every ridge.
    """
    steps, pooled = sums.steps, _pool_coefficients(sums)
    sizes = (sums.cross.diagonal() / steps).sqrt().clamp(min=LEAST_REGRESSOR)
    values, vectors = compute_eigenpairs(sums.cross / sizes / sizes[:, None])
    values, vectors = values.clamp(min=0), vectors / sizes[:, None]
    mixed = sums.mixed @ vectors
    scales = sums.own.diagonal(dim1=1, dim2=2)[:, :-1] / steps + 1e-12

    # The first two dimensions below are those of the cross and the own ridges.
    cross_ridges = values.new_tensor(CROSS_RIDGES if len(values) else CROSS_RIDGES[:1])[:, None, None]
    gains = 1 / (values + cross_ridges[..., None])
    reduced = (sums.own - (mixed * gains) @ mixed.mT)[:, None]
    ridges = values.new_tensor(OWN_RIDGES)[:, None, None] * scales
    inverses = torch.linalg.inv_ex(reduced[..., :-1, :-1] + ridges.diag_embed())[0]
    own = (inverses @ (reduced[..., :-1, -1] + ridges * pooled)[..., None])[..., 0]
    signed = torch.nn.functional.pad(-own, (0, 1), value=1)
    cross = torch.einsum("cosl,sld->cosd", signed, mixed) * gains
    squares = (signed * (reduced @ signed[..., None])[..., 0]).sum(3) - cross_ridges * cross.square().sum(3)
    freedom = (1 - ridges * inverses.diagonal(dim1=3, dim2=4)).sum(3) + (values * gains).sum(3)
    penalty = PENALTY * freedom * steps / (steps - freedom - 1).clamp(min=1e-3)
    best = (steps * squares.clamp(min=1e-12).log() + penalty).sum(2).nan_to_num(torch.inf).flatten().argmin(0, True)
    return own.flatten(0, 1)[best][0], cross.flatten(0, 1)[best][0] @ vectors.T


def _pool_coefficients(sums: Sums) -> Tensor:
    """Return the own coefficients that suit all the series together, with each counting alike."""
    total = (sums.own / sums.own[:, -1:, -1:].clamp(min=1e-6 * sums.steps)).sum(0)
    gram = total[:-1, :-1]
    ridges = gram.diagonal() * (len(gram) / (sums.steps * len(sums.own)) / 10 + 1e-6) + 1e-9
    return torch.linalg.solve_ex(gram + ridges.diag(), total[:-1, -1])[0]
