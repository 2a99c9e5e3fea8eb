"""Linear regression for many related tasks, whose weights form a low-rank tensor (Cheng et al. 2016, section 6.2)."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from tensorcomp import kernels, models
from tensorcomp.engine.monitor import Progress
from tensorcomp.engine.problem import Problem
from tensorcomp.linalg.factorisations import compute_eigenpairs, compute_gram, run_conjugate_gradient
from tensorcomp.linalg.subspace import draw_gaussian
from tensorcomp.losses.links import IdentityLink
from tensorcomp.methods.penalised.method import SolverMethod
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import CP
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.summary import Summary
from tensorcomp.observations import Observations, assemble, checks, get_pattern, weigh
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.planning.plans import convert_solver_fit, make_plan
from tensorcomp.planning.request import Request
from tensorcomp.selection.tasks import state_errors
from tensorcomp.solvers.gcg import GCG, GCGState
from tensorcomp.solvers.shared.ranks import ascend, drop_repeated_atoms
from tensorcomp.structures import PlainTensor
from tensorcomp.support.devices import compute_exactly
from tensorcomp.transforms.empty_slices import EmptySlices

__all__ = ["MultitaskModel", "fit", "load"]

# The oracle's problem has local maxima, so it climbs from this many starts.
ORACLE_STARTS = 16
# It climbs for only this many rounds, since the local search refines the atom afterwards.
ORACLE_ROUNDS = 10
# The steps of conjugate gradients for the features' factor. They need not converge, since the next sweep goes on.
FEATURE_STEPS = 15
# The ridges that are tried for the pooled model, as multiples of the number of samples.
POOLED_RIDGES = [10 ** (half / 2) for half in range(-10, 5)]


@dataclass(kw_only=True, eq=False)
class MultitaskGCG(GCG):
    """GCG whose atoms make a tensor of weights (features, tasks...).

    Each sample is one entry, which is indexed by (sample, task...).
    """

    features: Tensor = field(repr=False)  # (samples, features), standardised

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("strength", "max_rank", "max_iter", "tol")}

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        tasks = data.shape[1:]
        return math.sqrt(data.count / math.prod(tasks)) * sum(map(math.sqrt, (self.features.shape[1], *tasks)))

    def _get_shrinkage(self, problem: Problem) -> float:
        return problem.shrinkage / len(self.features)

    def _get_sizes(self, problem: Problem) -> tuple[int, ...]:
        return self.features.shape[1], *problem.data.shape[1:]

    def _expand_atoms(self, atoms: CP) -> CP:
        return atoms.with_factor(0, self.features @ atoms.factors[0], atoms.weights)

    def _run_oracle(self, problem: Problem, descent: Observations, atoms: CP) -> CP:
        def contract(factors: Sequence[Tensor], mode: int) -> Tensor:
            pull = kernels.compute_mttkrp(descent, [self.features @ factors[0], *factors[1:]], mode)
            return pull if mode else self.features.T @ pull

        starts = [
            draw_gaussian(size, ORACLE_STARTS, self.features, problem.generator) for size in self._get_sizes(problem)
        ]
        for start in starts:
            start[:, 0] = 1  # what all the tasks share
        return drop_repeated_atoms(ascend(contract, starts, ORACLE_ROUNDS))

    def _fit_factor(self, problem: Problem, data: Observations, atoms: CP, mode: int, ridge: Tensor) -> Tensor:
        if mode:
            return super()._fit_factor(problem, data, atoms, mode, ridge)
        features = self.features[data.indices[0]]
        tasks = torch.stack([factor[index] for factor, index in zip(atoms.factors[1:], data.indices[1:], strict=True)])
        tasks = tasks.prod(0)
        start = atoms.factors[0] * atoms.weights

        def project(coefficients: Tensor) -> Tensor:
            return features.T @ (tasks * weigh(coefficients, data)[:, None])

        def apply_hessian(factor: Tensor) -> Tensor:
            return project((features @ factor * tasks).sum(1)) + factor @ ridge

        diagonal = features.square().T @ tasks.square() + ridge.diagonal()
        descent = project(data.values) - apply_hessian(start)
        return start + run_conjugate_gradient(apply_hessian, descent, lambda block: block / diagonal, FEATURE_STEPS)


class MultitaskModel:
    """One linear model for each task. A task that had no samples gets the mean of the others along its mode."""

    def __init__(self, weights: models.Model) -> None:
        # (features + 1, tasks + 1, ...): the last feature is the constant, and the last task is the mean one.
        self._weights = weights

    @property
    def rank(self) -> int:
        """The number of components in the tensor of weights."""
        return self._weights.ranks[0]

    @property
    def summary(self) -> Summary:
        """How the model was fitted."""
        return self._weights.summary

    @property
    def weights(self) -> Tensor:
        """The weights (features, tasks...), in the data's units."""
        return self._compute_known_tasks()[:-1] - self._weights.offset

    @property
    def intercepts(self) -> Tensor:
        """The intercept of each task: (tasks...)."""
        return self._compute_known_tasks()[-1]

    @compute_exactly
    def predict(self, features: Any, tasks: Any) -> Tensor:
        """Predict the target of each sample.

        Args:
            features, tasks: as for `fit`.

        Returns:
            The targets (samples,), in float64.

        Raises:
            ValueError: if the number of features, or of modes of tasks, is not the model's.

        Example:
            >>> features, tasks = torch.linspace(-1, 1, 40)[:, None], torch.arange(40) % 2
            >>> fitted = tc.multitask.fit(features, tasks, features[:, 0] * (2 + tasks), strength=0.01)
            >>> fitted.predict([[1.0], [1.0]], [0, 1]).round().tolist()
            [2.0, 3.0]
        """
        first, *factors = self._weights.factors
        matrix = _convert_features(features).to(first)
        indices = _convert_tasks(tasks, len(matrix)).to(first.device)
        if (matrix.shape[1], len(indices)) != (len(first) - 1, len(factors)):
            raise ValueError(
                f"the model has {len(first) - 1} features and {len(factors)} modes of tasks, "
                f"got {matrix.shape[1]} and {len(indices)}"
            )
        terms = matrix @ first[:-1] + first[-1]
        for factor, index in zip(factors, indices, strict=True):
            terms *= factor[index.clamp(max=len(factor) - 1)]
        return terms.sum(1) + self._weights.offset

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file for `multitask.load`.

        Raises:
            OSError: if the file cannot be written.

        Example:
            >>> features, tasks = torch.linspace(-1, 1, 40)[:, None], torch.arange(40) % 2
            >>> fitted = tc.multitask.fit(features, tasks, features[:, 0] * (2 + tasks), strength=0.01)
            >>> fitted.save("tasks.safetensors")
        """
        self._weights.save(path)

    def _compute_known_tasks(self) -> Tensor:
        """Return the weights (features + 1, tasks...), with the constant's last, and without the mean task."""
        return self._weights.to_dense()[(slice(None), *(slice(size - 1) for size in self._weights.shape[1:]))]


@compute_exactly
def fit(
    features: Any,
    tasks: Any,
    targets: Any,
    *,
    strength: float | None = None,
    max_rank: int | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    time_limit: float | None = None,
    progress: Progress | bool | None = None,
) -> MultitaskModel:
    """Fit all tasks at once, under the tensor trace norm of their weights.

    Args:
        features: (samples, features). They are standardised, and a constant is added.
        tasks: each sample's task, from 0: (samples,), or (modes, samples) where tasks form a grid such as
            customer x aspect. (samples, modes) is taken too.
        targets: (samples,).
        strength, max_rank: as for `GCG`.
        seed, device, time_limit, progress: as for `complete`.

    Returns:
        A `MultitaskModel`, with a weight for each feature and task.

    Raises:
        ValueError: if the shapes do not agree, a feature is not finite, or an option is out of range.

    Example:
        >>> features, tasks = torch.linspace(-1, 1, 40)[:, None], torch.arange(40) % 2
        >>> fitted = tc.multitask.fit(features, tasks, features[:, 0] * (2 + tasks), strength=0.01)
        >>> fitted.weights.round().tolist()
        [[2.0, 3.0]]
    """
    request = Request(seed, device, time_limit, progress, torch.float32)
    matrix = _convert_features(features)
    indices = _convert_tasks(tasks, len(matrix))
    indices = torch.cat([torch.arange(len(matrix), device=indices.device)[None], indices])
    data = request.convert_entries(Observations(indices, targets, (indices.amax(1) + 1).tolist()))
    link = IdentityLink().fit(data, centres_beyond=0)
    seen = {mode: get_pattern(data).count_slice_entries(mode) > 0 for mode in range(1, data.order)}
    # One more slice in each mode, which nothing observes, becomes the mean task.
    axes = make_counting_axes([len(matrix), *(size + 1 for size in data.shape[1:])])
    slices = EmptySlices.keep({mode: torch.nn.functional.pad(marks, (0, 1)) for mode, marks in seen.items()}, axes)
    data = link.encode_entries(slices.apply(data), request.dtype)

    matrix = matrix.to(data.device)
    means, spreads = matrix.mean(0), matrix.std(0, correction=0)
    gains = torch.where(spreads > 1e-12 * means.abs(), 1 / spreads, 0)
    standard = torch.nn.functional.pad((matrix - means) * gains, (0, 1), value=1).to(request.dtype)
    solver = MultitaskGCG(features=standard, strength=strength, max_rank=max_rank)
    plan = make_plan(solver, data)

    # The trace norm shrinks what all the tasks share as much as the rest, so it is also tried around a pooled model.
    starts = [(standard.new_zeros((standard.shape[1], 0)), data)]
    if strength is None and max_rank is None:
        starts.append(_fit_pooled(standard, data))
        request = replace(request, time_limit=time_limit and time_limit / 2)
    rivals = []
    for shared, remainder in starts:
        context = request.make_context(plan, remainder).with_link(link, None)
        result = SolverMethod(solver).fit(remainder, context)
        assert isinstance(result.state, GCGState)
        ones = [shared.new_ones((size, shared.shape[1])) for size in data.shape[1:]]
        atoms = result.state.atoms.plus(CP(ones[0][0], (shared, *ones)))
        summary = plan.summarise(convert_solver_fit(result, remainder), remainder, context)
        rivals.append((atoms, state_errors(summary, plan.loss, link, result.form, remainder, result.held_out)))
    atoms, summary = min(rivals, key=lambda rival: rival[1].valid_error or 0)

    # The weights are for standardised features, and are now put in the user's units.
    first, *others = (factor.double() for factor in atoms.factors)
    slopes = first[:-1] * gains[:, None]
    form = CP(atoms.weights.double(), (torch.cat([slopes, first[-1:] - means @ slopes]), *others))
    whole = slices.invert_form(form)
    calibration = Calibration.normal(whole.shape, 0.0, whole.like)
    parts = FittedParts(whole, replace(link, dtype=torch.float64), PlainTensor(), calibration, summary)
    return MultitaskModel(models.Model(parts))


def _fit_pooled(features: Tensor, data: Observations) -> tuple[Tensor, Observations]:
    """Fit one ridge regression to all tasks, with the ridge that has the least leave-one-out error.

    Returns:
        Its weights (features, 1), and the entries with its leave-one-out residuals as their values.
    """
    squares, vectors = compute_eigenpairs(compute_gram(features))
    rotated, targets = features.double() @ vectors, data.values.double()
    gains = 1 / (squares.clamp(min=0)[:, None] + len(targets) * squares.new_tensor(POOLED_RIDGES))
    weights = gains * (targets @ rotated)[:, None]
    residuals = (targets[:, None] - rotated @ weights) / (1 - rotated.square() @ gains)
    best = residuals.square().sum(0).argmin()
    remainder = assemble(get_pattern(data), residuals[:, best].to(data.dtype), None)
    return (vectors @ weights[:, best, None]).to(data.dtype), remainder


def load(path: str | os.PathLike[str]) -> MultitaskModel:
    """Read a model that `MultitaskModel.save` wrote.

    Returns:
        The model, on the CPU.

    Raises:
        ValueError: if the file is damaged, or holds another kind of model.

    Example:
        >>> features, tasks = torch.linspace(-1, 1, 40)[:, None], torch.arange(40) % 2
        >>> fitted = tc.multitask.fit(features, tasks, features[:, 0] * (2 + tasks), strength=0.01)
        >>> fitted.save("tasks.safetensors")
        >>> tc.multitask.load("tasks.safetensors").weights.shape
        torch.Size([1, 2])
    """
    weights = models.load(path)
    if weights.summary.solver != MultitaskGCG.__name__:
        raise ValueError(f"{path} holds a completed tensor, not a multitask model. Use tensorcomp.load.")
    return MultitaskModel(weights)


def _convert_features(features: Any) -> Tensor:
    """Check the user's features, and return them in float64: (samples, features)."""
    matrix = checks.as_tensor(features, "features").double()
    if matrix.ndim != 2 or matrix.shape[0] == 0:
        raise ValueError(f"features must have shape (samples, features), got {tuple(matrix.shape)}")
    if not matrix.isfinite().all():
        raise ValueError(f"features must be finite, but {(~matrix.isfinite()).nonzero()[0].tolist()} is not")
    return matrix


def _convert_tasks(tasks: Any, samples: int) -> Tensor:
    """Check the user's tasks, and return them as indices (modes, samples)."""
    indices = checks.as_tensor(tasks, "tasks")
    if indices.ndim not in (1, 2) or samples not in indices.shape:
        raise ValueError(f"tasks must have shape ({samples},) or (modes, {samples}), got {tuple(indices.shape)}")
    indices = torch.atleast_2d(indices)
    if indices.shape[1] != samples:
        indices = indices.T
    return checks.check_indices(indices, (checks.MAX_INDEX,) * len(indices)).long()
