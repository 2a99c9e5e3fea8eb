"""Gibbs sampling from the base model, within a budget."""

import math
from dataclasses import replace
from functools import partial

from tensorcomp.engine.loop import Loop
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.stopping import Iterate, Outcome, StoppingRule
from tensorcomp.losses import Loss
from tensorcomp.methods.base import Fit, Method
from tensorcomp.methods.context import Context
from tensorcomp.methods.kriging.screening import has_local_detail
from tensorcomp.methods.penalised.entrants import is_tensor
from tensorcomp.methods.sampling.gibbs import Gibbs, GibbsState, sweep_work
from tensorcomp.methods.variational.base_model import base_model
from tensorcomp.observations import Observations

# Multiplications at an effort of 1: of a whole chain; of one sweep, which bounds the rank; and what a sweep's
# overhead is worth, however small it is.
CHAIN_WORK = 1.5e10
SWEEP_WORK = 4e8
OVERHEAD = 5e7
# A shorter chain does not leave its start, and a longer one gains little.
FEWEST_SWEEPS = 50
MOST_SWEEPS = 140
# The share of the sweeps that are discarded. The chain starts at the base model, so it need not be large.
BURN_IN = 0.1
# The samples that are kept, and the numbers in all of them, which bound the size of the model.
MOST_SAMPLES = 40
MOST_NUMBERS = 3e7
# The samples that are averaged before it can be dropped.
PROBATION = 10


class Sampling(Method):
    """The posterior mean of a CP model, by Gibbs sampling (Salakhutdinov and Mnih 2008).

    The prediction is (1 / S) sum over samples s and components r of the product of U_n^(s)[i_n, r] over the modes n.
    The variational fit drops each component that it cannot pin down; an average keeps what the samples have in common.
    """

    name = "sampling"

    def takes(self, loss: Loss) -> bool:
        return loss.gaussian

    def is_promising(self, data: Observations, context: Context) -> bool:
        base = base_model(data, context)
        if base.is_pinned_down or base.is_outrun:
            return False
        # A matrix with nothing ordered has a posterior that the approximation fits well.
        if not (is_tensor(data) or has_local_detail(data, context) or context.effort > 2):
            return False
        return _most_samples(data, _rank(data, context), context) > 1

    def fit(self, data: Observations, context: Context) -> Fit:
        rank = _rank(data, context)
        affordable = CHAIN_WORK * context.effort / context.folds / (sweep_work(data, rank) + OVERHEAD)
        sweeps = round(min(max(affordable, FEWEST_SWEEPS), MOST_SWEEPS * context.effort / context.folds))
        problem = Problem(data, 0.0, context.generator)
        state = Gibbs(max_rank=rank).resume(problem, base_model(data, context).form)
        trial = sweeps if context.valid is None else sweeps // 2  # a trial need only tell if the method is of use
        iterate, status, _ = _sample(problem, state, trial, context)
        return Fit(iterate.state.form, status, refit=partial(_refit, iterate, sweeps))


def _refit(start: Iterate, sweeps: int, data: Observations, context: Context) -> Fit:
    problem = replace(start.problem, data=data)
    outcome = _sample(problem, Gibbs().move_state(problem, start.state), sweeps, context)
    return Fit(outcome.iterate.state.form, outcome.status)


def _sample(problem: Problem, state: GibbsState, sweeps: int, context: Context) -> Outcome:
    """Evenly spaced samples after the burn-in, the last at the last of so many sweeps."""
    sweeps = max(sweeps, 1)
    most = max(_most_samples(problem.data, state.drawn[0].shape[1], context), 1)
    thinning = math.ceil(sweeps * (1 - BURN_IN) / most)
    kept = range(sweeps, math.ceil(BURN_IN * sweeps) - 1, -thinning)
    solver = Gibbs(burn_in=kept[-1], thinning=thinning)
    loop = Loop(solver, problem, context.valid, context.limited(len(kept), PROBATION).monitor, state)
    outcome = loop.run(StoppingRule(context.phase, tol=-math.inf, early_stopping=False))
    if outcome.status == "max_iter":
        return outcome._replace(status="converged")
    return outcome


def _rank(data: Observations, context: Context) -> int:
    """Well above the base model's, as far as the budget allows, so that there is room for weak components."""
    least = base_model(data, context).form.rank
    rank = int(min(2 * least + 8, context.max_rank or math.inf))
    while rank > least and sweep_work(data, rank) > context.effort * SWEEP_WORK:
        rank -= 1
    return rank


def _most_samples(data: Observations, rank: int, context: Context) -> int:
    return min(MOST_SAMPLES, int(MOST_NUMBERS / (context.folds * sum(data.shape) * max(rank, 1))))
