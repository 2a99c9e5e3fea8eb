"""What a solver is asked to minimise: a loss on the entries, at a strength, with the quadratic term of any graphs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from tensorcomp.graphs import Graph
from tensorcomp.linalg.multilinear import broadcast_along
from tensorcomp.losses import Loss, Square
from tensorcomp.models.forms import Form
from tensorcomp.observations import Observations
from tensorcomp.support.devices import require_memory

# Errors below this many roundings of a scaled value are noise of the arithmetic.
ROUNDINGS = 30
# Keeps the system for the empty slices regular where some have no path to an observed one.
LEAST_DECAY = 1e-12
# Beyond this share of non-zeros, a dense product is faster than a sparse one.
DENSE_SHARE = 0.05

F = TypeVar("F", bound=Form)


class GraphOptions(NamedTuple):
    """A value for each option of `Laplacian`, and the bandwidth of a graph that has distances."""

    weight: float
    decay: float
    power: float
    bandwidth: float | None


@dataclass(frozen=True)
class Roughness:
    """The penalty trace(X^T matrix X) / 2 on one unfolding X."""

    matrix: Tensor  # (observed, observed), sparse or dense
    diagonal: Tensor
    bounds: Tensor  # each row's sum of sizes: a diagonal matrix that is no smaller
    norm: float  # a bound on the largest eigenvalue
    extension: Tensor | None  # (size, observed): every slice from the observed ones; None if all are


@dataclass(frozen=True)
class Smoothing:
    """The Laplacian loss's quadratic term, on the observed slices alone. With no modes, it is zero.

    The best value of a slice with no observation is a linear function of the others. So such slices are eliminated
    from the graph before a fit (Kron reduction) and put back after it, and no solver has to find them by iteration.
    """

    modes: Mapping[int, Roughness] = field(default_factory=dict)

    @property
    def norm(self) -> float:
        """A bound on the curvature of the term."""
        return sum(term.norm for term in self.modes.values())

    def compute_gradients(self, form: F, scale: float = 1.0) -> list[F]:
        """Return forms that add up to the gradient at `form`, times `scale`."""
        return [cast(F, form.mixed(mode, partial(_multiply, term.matrix, scale))) for mode, term in self.modes.items()]

    def inner(self, left: Form, right: Form) -> Tensor | float:
        """Return the symmetric bilinear form whose value on (X, X) is twice the penalty."""
        return sum(left.inner(gradient) for gradient in self.compute_gradients(right))

    def project(self, mode: int, factor: Tensor) -> Tensor:
        """Return the penalty's matrix in the basis of a factor's columns, of shape (rank, rank)."""
        return factor.T @ (self.modes[mode].matrix @ factor)

    def predict_from_neighbours(self, mode: int, form: Form) -> Form:
        """Return `form` with each slice of `mode` as it would be predicted if it alone had no observation."""
        term = self.modes[mode]
        inverse = torch.where(term.diagonal > 0, 1 / term.diagonal, 0)

        def mix(slices: Tensor) -> Tensor:
            return slices - broadcast_along(inverse, 0, slices.ndim) * _multiply(term.matrix, 1.0, slices)

        return form.mixed(mode, mix)

    def extend(self, form: Form) -> Form:
        """Return `form` with the slices that have no observation put back."""
        for mode, term in self.modes.items():
            if term.extension is not None:
                form = form.mixed(mode, partial(_multiply, term.extension, 1.0))
        return form


def get_resolution(data: Observations) -> float:
    """Return the least error that can be told from rounding, for scaled data."""
    return ROUNDINGS * torch.finfo(data.dtype).eps


@dataclass(frozen=True)
class Problem:
    """One stage of a fit: an objective with nothing left open.

    Attributes:
        data: the scaled entries, with weights of mean 1.
        strength: the weight of the penalty, lambda.
        generator: the source of all the solver's randomness, on the CPU.
        loss: what a prediction's distance from each entry costs.

    Example:
        >>> problem = tc.extend.Problem(tc.Observations.from_dense(x), 0.5, torch.Generator())
        >>> problem.data.count, problem.strength, problem.loss
        (29, 0.5, Square())
    """

    data: Observations
    strength: float
    generator: torch.Generator
    loss: Loss = field(default_factory=Square)
    smoothing: Smoothing = field(default_factory=Smoothing)

    @property
    def shrinkage(self) -> float:
        """How much the nuclear norm shrinks a singular value: the strength over the loss's mean curvature."""
        return self.strength / (self.data.density * self.loss.smoothness)

    @cached_property
    def largest_curvature(self) -> float:
        """A bound on the second derivative of any entry's weighted loss."""
        if self.data.weights is None:
            return self.loss.smoothness
        return self.loss.smoothness * float(self.data.weights.max())

    @property
    def lipschitz(self) -> float:
        """A bound on the curvature of the loss with its graphs."""
        return self.largest_curvature + self.smoothing.norm

    def bound_rounding(self, objective: float) -> float:
        """Return how far rounding alone can move an objective of this size."""
        tiny = get_resolution(self.data) / 10
        return self.data.count * tiny**2 + tiny * (objective + math.sqrt(objective))


def build_roughness(graph: Graph, options: GraphOptions, observed: Tensor, density: float, like: Tensor) -> Roughness:
    """Build the term for one mode, whose `observed` slices are marked. That is done once, with SciPy, on the CPU."""
    from scipy import sparse

    matrix = graph.build_laplacian(options.bandwidth) + options.decay * sparse.eye_array(graph.size)
    if options.power != 1:
        matrix = matrix @ matrix
    matrix = matrix.tocsr()
    kept = observed.cpu().numpy()
    extension = None
    if not kept.all():
        extension = _build_extension(matrix, kept)
        matrix = matrix[np.flatnonzero(kept)] @ extension
    matrix = matrix * (options.weight * density)
    sizes = abs(matrix).sum(1)
    diagonal, bounds = (torch.from_numpy(each).to(like) for each in (matrix.diagonal(), sizes))
    if extension is not None:
        extension = _to_torch(extension, like)
    return Roughness(_to_torch(matrix, like), diagonal, bounds, float(sizes.max()), extension)


def _build_extension(matrix: Any, kept: np.ndarray) -> Any:
    """Return the sparse matrix (size, kept) that gives the smoothest value of every slice from the `kept` ones."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    seen, empty = np.flatnonzero(kept), np.flatnonzero(~kept)
    across = matrix[empty][:, seen].tocsc()
    border = np.flatnonzero(np.diff(across.indptr))  # only observed slices next to an empty one matter
    purpose = f"Predicting {len(empty):,} empty slices from {len(border):,} neighbours"
    require_memory(64 * len(border) * (len(empty) + len(border)), torch.device("cpu"), purpose, "Use a sparser graph.")
    inner = matrix[empty][:, empty] + LEAST_DECAY * sparse.eye_array(len(empty))
    block = sparse.coo_array(-splu(inner.tocsc()).solve(across[:, border].toarray()))
    rows, columns = np.append(seen, empty[block.row]), np.append(np.arange(len(seen)), border[block.col])
    return sparse.csr_array((np.append(np.ones(len(seen)), block.data), (rows, columns)), (len(kept), len(seen)))


def _to_torch(matrix: Any, like: Tensor) -> Tensor:
    """Convert a SciPy matrix to a dense or a sparse tensor, whichever multiplies faster."""
    if matrix.nnz > DENSE_SHARE * matrix.shape[0] * matrix.shape[1]:
        return torch.from_numpy(matrix.toarray()).to(like)
    entries = matrix.tocoo()
    indices, values = torch.from_numpy(np.stack(entries.coords)).long(), torch.from_numpy(entries.data).to(like)
    return torch.sparse_coo_tensor(indices, values, matrix.shape, device=like.device, check_invariants=False).coalesce()


def _multiply(matrix: Tensor, scale: float, slices: Tensor) -> Tensor:
    """Return `scale` times the product of `matrix` with `slices` along their first axis."""
    flat = slices.reshape(len(slices), slices[0].numel())
    return (matrix @ flat).mul_(scale).reshape(len(matrix), *slices.shape[1:])
