"""Linear regression for many related tasks, whose weights form a low-rank tensor (Cheng et al. 2016, section 6.2)."""

import os
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tensorcomp import models
from tensorcomp.engine.monitor import Progress
from tensorcomp.linalg.factorisations import eigenpairs, gram
from tensorcomp.losses.links import IdentityLink
from tensorcomp.methods.penalised.method import SolverMethod
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import CP
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.summary import Summary
from tensorcomp.multitask.solver import MultitaskGCG
from tensorcomp.observations import Observations, assemble, checks, get_pattern
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.planning.plans import convert_solver_fit, make_plan
from tensorcomp.planning.request import Request
from tensorcomp.selection.tasks import state_errors
from tensorcomp.solvers.gcg import GCGState
from tensorcomp.structures import PlainTensor
from tensorcomp.transforms.empty_slices import EmptySlices

__all__ = ["MultitaskModel", "fit", "load"]

# As multiples of the number of samples.
POOLED_RIDGES = [10 ** (half / 2) for half in range(-10, 5)]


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
        """How it was fitted."""
        return self._weights.summary

    @property
    def weights(self) -> Tensor:
        """(features, tasks...), in the data's units."""
        return self._known_tasks()[:-1] - self._weights.offset

    @property
    def intercepts(self) -> Tensor:
        """(tasks...)."""
        return self._known_tasks()[-1]

    def predict(self, features: Any, tasks: Any) -> Tensor:
        """The target of each sample: (samples,). The arguments are as for `fit`."""
        first, *factors = self._weights.factors
        matrix = _features(features).to(first)
        indices = _tasks(tasks, len(matrix)).to(first.device)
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
        """Write a safetensors file for `multitask.load`."""
        self._weights.save(path)

    def _known_tasks(self) -> Tensor:
        return self._weights.to_dense()[(slice(None), *(slice(size - 1) for size in self._weights.shape[1:]))]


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
    """
    request, matrix = Request(seed, device, time_limit, progress, torch.float32), _features(features)
    indices = _tasks(tasks, len(matrix))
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
        starts.append(_pooled(standard, data))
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

    first, *others = (factor.double() for factor in atoms.factors)
    slopes = first[:-1] * gains[:, None]
    form = CP(atoms.weights.double(), (torch.cat([slopes, first[-1:] - means @ slopes]), *others))
    whole = slices.invert_form(form)
    calibration = Calibration.normal(whole.shape, 0.0, whole.like)
    return MultitaskModel(
        models.Model(FittedParts(whole, replace(link, dtype=torch.float64), PlainTensor(), calibration, summary))
    )


def _pooled(features: Tensor, data: Observations) -> tuple[Tensor, Observations]:
    """One ridge regression for all tasks, (features, 1), and its leave-one-out residuals, which choose the ridge."""
    squares, vectors = eigenpairs(gram(features))
    rotated, targets = features.double() @ vectors, data.values.double()
    gains = 1 / (squares.clamp(min=0)[:, None] + len(targets) * squares.new_tensor(POOLED_RIDGES))
    weights = gains * (targets @ rotated)[:, None]
    residuals = (targets[:, None] - rotated @ weights) / (1 - rotated.square() @ gains)
    best = residuals.square().sum(0).argmin()
    remainder = assemble(get_pattern(data), residuals[:, best].to(data.dtype), None)
    return (vectors @ weights[:, best, None]).to(data.dtype), remainder


def load(path: str | os.PathLike[str]) -> MultitaskModel:
    """The model that `MultitaskModel.save` wrote."""
    weights = models.load(path)
    if weights.summary.solver != MultitaskGCG.__name__:
        raise ValueError(f"{path} holds a completed tensor, not a multitask model. Use tensorcomp.load.")
    return MultitaskModel(weights)


def _features(features: Any) -> Tensor:
    matrix = checks.as_tensor(features, "features").double()
    if matrix.ndim != 2 or matrix.shape[0] == 0:
        raise ValueError(f"features must have shape (samples, features), got {tuple(matrix.shape)}")
    if not matrix.isfinite().all():
        raise ValueError(f"features must be finite, but {(~matrix.isfinite()).nonzero()[0].tolist()} is not")
    return matrix


def _tasks(tasks: Any, samples: int) -> Tensor:
    indices = checks.as_tensor(tasks, "tasks")
    if indices.ndim not in (1, 2) or samples not in indices.shape:
        raise ValueError(f"tasks must have shape ({samples},) or (modes, {samples}), got {tuple(indices.shape)}")
    indices = torch.atleast_2d(indices)
    indices = indices if indices.shape[1] == samples else indices.T
    return checks.check_indices(indices, (checks.MAX_INDEX,) * len(indices)).long()
