"""The tensor trace norm by generalised conditional gradient: Algorithm 1 of Cheng, Yu, Zhang, Xing and Schuurmans,
"Scalable and sound low-rank tensor learning", 2016."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Solver, State, require_form
from tensorcomp.models.forms import CP, Form
from tensorcomp.observations import Observations, assemble, get_pattern, is_sharded, weigh
from tensorcomp.observations.shards import sum_over_processes
from tensorcomp.solvers.shared.factors import Coupling, solve_rows
from tensorcomp.solvers.shared.ranks import find_atoms, find_rank_at_gap
from tensorcomp.support.errors import require_flag

# Slices that the accelerated oracle tries, beside its spectral starts.
SLICES = 16
# Iterations of L-BFGS in a step of the paper's local search.
QUASI_NEWTON_STEPS = 15
# Quadratic bounds minimised in the two-variable step; one is exact for the square loss.
BOUNDS = 3
# An atom below this share of the shrinkage is tried for removal.
NEGLIGIBLE = 0.1
# Two atoms with a cosine above this are tried for merging.
ALIKE = 0.8
# A weight counts as at least this share of the shrinkage, which keeps its ridge finite.
LEAST_WEIGHT = 1e-6
# The pace doubles when carrying a sweep on helps, and halves when it does not, within these bounds.
SLOWEST_PACE = 0.25
FASTEST_PACE = 8


@dataclass(frozen=True)
class GCGState(State):
    """An iterate of `GCG`."""

    atoms: CP  # columns of length 1 and positive weights, whose sum bounds the trace norm
    pace: float  # how far the next sweep is carried on


@dataclass(kw_only=True, eq=False)
class GCG(Solver[GCGState]):
    """Adds the rank-one tensors that best fit the gradient, and refines them all by local search. Gives CP factors.

    Minimises loss(X) + strength * the tensor trace norm of X, which is the least sum of the weights of unit rank-one
    tensors that add up to X (Cheng, Yu, Zhang, Xing and Schuurmans 2016).

    Args:
        accelerated: the oracle also starts from the residual's spectrum and may add several atoms, and the local
            search is reweighted least squares. False is the paper's algorithm: every slice, one atom, and L-BFGS.

    Example:
        >>> round(float(tc.complete(x, tc.GCG(strength=0.01)).fill(x)[2, 3]))
        12
    """

    accelerated: bool = True
    max_iter: int = 3000

    patience: ClassVar[int] = 2
    # An offset would become a component of its own, and the components are what this solver is for.
    centres_beyond: ClassVar[float] = 10.0
    shards: ClassVar[bool] = True
    takes_counts: ClassVar[bool] = True
    takes_graphs: ClassVar[bool] = True

    def check(self, data: Observations) -> None:
        super().check(data)
        require_flag("accelerated", self.accelerated)
        if is_sharded(data) and not self.accelerated:
            raise ValueError(
                "the paper's oracle reads every slice on one process, so sharded data need accelerated=True"
            )

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        return math.sqrt(data.density) * sum(map(math.sqrt, data.shape))

    def start(self, problem: Problem) -> GCGState:
        return self._make_state(problem, CP.zero(self._get_sizes(problem), problem.data.values))

    def resume(self, problem: Problem, form: Form) -> GCGState:
        return self._make_state(problem, require_form(form, CP).normalise())

    def penalty(self, problem: Problem, state: GCGState) -> Tensor:
        return problem.strength * state.atoms.weights.sum(dtype=torch.float64)

    def grow(self, problem: Problem, state: GCGState) -> GCGState | None:
        rank = state.atoms.rank
        wanted = max(2, rank // 2) if self.accelerated else 1
        room = min(wanted, (self.max_rank or math.inf) - rank)
        if room <= 0:
            return None
        descent = -problem.loss.gradient(state.predicted, problem.data)
        found = self._run_oracle(problem, assemble(get_pattern(problem.data), descent, None), state.atoms)  # line 3
        grown = state
        for atom in range(min(found.rank, int(room))):
            grown = self._add_atom(problem, grown, found.select([atom]))  # lines 4 and 5
        return None if grown is state else grown

    def prune(self, problem: Problem, state: GCGState) -> GCGState | None:
        weights, order = state.atoms.weights.sort(descending=True, stable=True)
        rank = find_rank_at_gap(weights)
        if rank == state.atoms.rank:
            return None
        return self._make_state(problem, state.atoms.select(order[:rank]))

    def step(self, problem: Problem, state: GCGState) -> GCGState:
        if state.atoms.rank == 0:
            return state
        searched = self._sweep(problem, state) if self.accelerated else self._run_quasi_newton(problem, state)  # line 6
        simpler = _simplify_atoms(searched.atoms, NEGLIGIBLE * self._get_shrinkage(problem))
        rivals = [searched, state]  # the old state, should rounding have spoilt the search
        if simpler.rank < searched.atoms.rank:
            rival = self._make_state(problem, simpler, searched.pace)
            rivals.insert(0, self._sweep(problem, rival) if simpler.rank else rival)
        return self.choose_best(problem, rivals)

    def _add_atom(self, problem: Problem, state: GCGState, atom: CP) -> GCGState:
        """Return the best a * state + b * atom with a, b >= 0, which is `state` itself if b is 0."""
        atom = CP(torch.ones_like(atom.weights), atom.factors)
        forms = state.form, self._expand_atoms(atom)
        columns = torch.stack([state.predicted, forms[1].values(problem.data.indices)]).double()
        smooth = columns.new_tensor([[float(problem.smoothing.inner(one, two)) for one in forms] for two in forms])
        costs = problem.strength * columns.new_tensor([float(state.atoms.weights.sum()), 1.0])
        amounts = columns.new_tensor([1.0, 0.0])
        shard = get_pattern(problem.data).shard
        for _ in range(BOUNDS):
            bound = problem.loss.majorise((amounts @ columns).to(state.predicted), problem.data)
            weighted = weigh(columns, bound)
            curvature = sum_over_processes(weighted @ columns.T, shard)
            pull = sum_over_processes(weighted @ bound.values.double(), shard)
            amounts = _solve_non_negative_pair(curvature + smooth, pull - costs)
            if bound is problem.data:
                break
        old, new = amounts.tolist()
        return self._make_state(problem, state.atoms.plus(atom, old, new)) if new > 0 else state

    def _sweep(self, problem: Problem, state: GCGState) -> GCGState:
        """Minimise over each factor in turn, with each weight w bounded by (w^2 / current + current) / 2."""
        data = problem.loss.majorise(state.predicted, problem.data)
        atoms = state.atoms
        for mode in range(data.order):
            ridge = torch.diag(problem.strength / atoms.weights.clamp(min=LEAST_WEIGHT * self._get_shrinkage(problem)))
            fitted = self._fit_factor(problem, data, atoms, mode, ridge)
            atoms = atoms.with_factor(mode, fitted, torch.ones_like(atoms.weights)).normalise()
        swept = self._make_state(problem, atoms, state.pace / 2)
        if swept.atoms.rank < state.atoms.rank:
            return swept
        # Alternation crawls when components are alike, in a steady direction.
        pace = min(2 * state.pace, FASTEST_PACE)
        ahead = self._make_state(problem, state.atoms.lerp(atoms, 1 + state.pace).normalise(), pace)
        return self.choose_best(problem, [swept, ahead])

    def _fit_factor(self, problem: Problem, data: Observations, atoms: CP, mode: int, ridge: Tensor) -> Tensor:
        """Return the least-squares factor (size, rank) of one mode, under the `ridge` and the graphs."""
        coupling = None
        for other, term in problem.smoothing.modes.items():
            if other == mode:
                coupling = Coupling(term, atoms.multiply_grams(mode), atoms.factors[mode] * atoms.weights)
            else:
                rough = problem.smoothing.project(other, atoms.factors[other])
                ridge = ridge + rough * atoms.multiply_grams(mode, other)
        return solve_rows(data, kernels.make_cp_design(self._expand_atoms(atoms).factors, mode), mode, ridge, coupling)

    def _run_quasi_newton(self, problem: Problem, state: GCGState) -> GCGState:
        """Minimise equation 14 by L-BFGS, and return the state there."""
        data = problem.data
        ones = torch.ones_like(state.atoms.weights)
        factors = [(factor * state.atoms.weights ** (1 / data.order)).contiguous() for factor in state.atoms.factors]
        optimiser = torch.optim.LBFGS(
            factors, max_iter=QUASI_NEWTON_STEPS, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
        )

        def evaluate() -> float:
            model = CP(ones, tuple(factors))
            predicted = model.values(data.indices)
            gradient = assemble(get_pattern(data), problem.loss.gradient(predicted, data), None)
            total = problem.loss.value(predicted, data) + problem.smoothing.inner(model, model) / 2
            smooth = problem.smoothing.compute_gradients(model)
            for mode, factor in enumerate(factors):
                lengths = factor.norm(dim=0)
                total += problem.strength / data.order * lengths.double().pow(data.order).sum()
                slope = kernels.compute_mttkrp(gradient, factors, mode) + sum(
                    part.compute_mttkrp(factors, mode) for part in smooth
                )
                factor.grad = (slope + problem.strength * lengths ** (data.order - 2) * factor).contiguous()
            return float(total)

        optimiser.step(evaluate)
        return self._make_state(problem, CP(ones, tuple(factor.detach() for factor in factors)).normalise())

    def _make_state(self, problem: Problem, atoms: CP, pace: float = 1.0) -> GCGState:
        atoms = atoms.select(atoms.weights != 0)
        form = self._expand_atoms(atoms)
        return GCGState(form, form.values(problem.data.indices), atoms, max(pace, SLOWEST_PACE))

    # Multitask regression changes only these, and `_fit_factor`.

    def _get_shrinkage(self, problem: Problem) -> float:
        return problem.shrinkage

    def _get_sizes(self, problem: Problem) -> tuple[int, ...]:
        """Return the shape of the tensor that the atoms make."""
        return problem.data.shape

    def _expand_atoms(self, atoms: CP) -> CP:
        """Return the tensor whose entries are observed."""
        return atoms

    def _run_oracle(self, problem: Problem, descent: Observations, atoms: CP) -> CP:
        """Return the atoms that correlate best with the objective's direction of `descent`, the best first."""
        smooth = problem.smoothing.compute_gradients(atoms, -1)
        slices = None  # all of them
        if self.accelerated:
            slices = SLICES if descent.order > 2 else 0  # a matrix's spectrum is its best slice
        return find_atoms(descent, problem.generator, slices, self.accelerated, smooth)


def _solve_non_negative_pair(curvature: Tensor, pull: Tensor) -> Tensor:
    """Return the x >= 0 that minimises x @ curvature @ x / 2 - pull @ x, in two dimensions."""
    inside = torch.linalg.solve_ex(curvature, pull)[0]
    points = torch.cat([torch.diag(pull / curvature.diagonal()), inside[None]]).nan_to_num(0, 0, 0).clamp(min=0)
    return points[((points @ curvature / 2 - pull) * points).sum(1).argmin()]


def _simplify_atoms(atoms: CP, floor: float) -> CP:
    """Drop the negligible atoms, and merge the most alike pair: the trace norm does not mind a split atom."""
    atoms = atoms.select(atoms.weights > floor)
    if atoms.order == 2:
        return atoms.as_svd(floor)
    cosines = atoms.multiply_grams().triu(1)
    if atoms.rank < 2 or cosines.max() < ALIKE:
        return atoms
    first, second = divmod(int(cosines.argmax()), atoms.rank)
    pair = atoms.select([first, second])
    means = [factor @ (pair.weights * (factor.T @ factor[:, 0]).sign()) for factor in pair.factors]
    merged = CP(pair.weights.sum(0, keepdim=True), tuple((mean / mean.norm())[:, None] for mean in means))
    return atoms.select([atom for atom in range(atoms.rank) if atom not in (first, second)]).plus(merged)
