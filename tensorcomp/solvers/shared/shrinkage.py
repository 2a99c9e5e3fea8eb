"""What the solvers that penalise singular values share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

from torch import Tensor

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Solver, State, read_all
from tensorcomp.linalg.multilinear import compute_unfolded_shape
from tensorcomp.observations import Observations
from tensorcomp.regularizers import LSP, Penalty, Regularizer
from tensorcomp.support.errors import require_instance, require_integer, require_number
from tensorcomp.support.packing import parse_setting


@dataclass(frozen=True)
class ShrinkageState(State):
    """A state with the singular values that its penalty is on."""

    spectra: dict[int, Tensor]  # mode -> singular values, descending


S = TypeVar("S", bound=ShrinkageState)


@dataclass(kw_only=True, eq=False)
class ShrinkageSolver(Solver[S]):
    """A solver that minimises the loss plus a penalty on the singular values of some unfoldings.

    Args:
        regularizer: one of `tensorcomp.regularizers`.
    """

    regularizer: Regularizer = field(default_factory=LSP)

    takes_graphs: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.regularizer = parse_setting(self.regularizer, Regularizer)

    def check(self, data: Observations) -> None:
        super().check(data)
        require_instance("regularizer", self.regularizer, Regularizer, "tensorcomp.regularizers.LSP()")
        require_number("the regularizer's derivative at zero", self.regularizer.slope_at_zero, above=0)

    def compute_shares(self, shape: Sequence[int]) -> dict[int, float]:
        """Return each penalised mode's share of the strength."""
        return {0: 1.0}

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        # The spectral norm of sparse noise is about the norm of a row plus that of a column.
        return sum(
            share * sum(math.sqrt(data.count / size) for size in compute_unfolded_shape(data.shape, mode))
            for mode, share in self.compute_shares(data.shape).items()
        )

    def penalty(self, problem: Problem, state: S) -> Tensor:
        penalty = self.scale_penalty(problem)
        total = state.predicted.new_zeros(()).double()
        for mode, share in self.compute_shares(problem.data.shape).items():
            total += share * penalty.value(state.spectra[mode])
        return total

    def scale_penalty(self, problem: Problem) -> Penalty:
        """Return the regularizer at the problem's strength, in the units of its singular values."""
        return Penalty(self.regularizer, problem.strength, problem.shrinkage)

    def shrink_spectrum(self, problem: Problem, singular_values: Tensor, step: float) -> Tensor:
        """Return the singular values after a proximal step. Those that did not survive are zeros at the end."""
        return self.scale_penalty(problem).prox(singular_values, step)[: self.max_rank]


def trim_spectra(spectra: Sequence[Tensor]) -> list[Tensor]:
    """Return each of the `spectra` without the zeros at its end."""
    ranks = read_all([each.count_nonzero() for each in spectra])
    return [each[: int(rank)] for each, rank in zip(spectra, ranks, strict=True)]


@dataclass(kw_only=True, eq=False)
class OverlappedSolver(ShrinkageSolver[S]):
    """A solver for equation 14 of Yao et al. 2022, where lambda_i is `strength` times mode i's share.

    NORT, CoreNORT, ADMM and GHOI share this objective: a loss plus a penalty on each unfolding's singular values.

    Args:
        modes: the modes whose unfoldings are penalised. None means all.
        mode_weights: one positive number for each of those modes; only their ratios matter. None means equal.
    """

    modes: Sequence[int] | None = None
    mode_weights: Sequence[float] | None = None

    def check(self, data: Observations) -> None:
        super().check(data)
        modes = range(data.order) if self.modes is None else _as_list("modes", self.modes)
        for mode in modes:
            require_integer("each of modes", mode, at_least=0)
        if not modes or len(set(modes)) < len(modes) or max(modes) >= data.order:
            raise ValueError(f"modes must be one or more distinct modes from 0 to {data.order - 1}, got {modes}")
        if self.mode_weights is not None:
            weights = _as_list("mode_weights", self.mode_weights)
            for weight in weights:
                require_number("each of mode_weights", weight, above=0)
            if len(weights) != len(modes):
                raise ValueError(f"mode_weights must hold one number for each of {len(modes)} modes, got {weights}")

    def compute_shares(self, shape: Sequence[int]) -> dict[int, float]:
        modes = range(len(shape)) if self.modes is None else [int(mode) for mode in self.modes]
        given = [1.0] * len(modes) if self.mode_weights is None else [float(weight) for weight in self.mode_weights]
        # The unfolding along a mode of size 1 has rank 1 whatever it holds.
        weights = {mode: weight for mode, weight in zip(modes, given, strict=True) if shape[mode] > 1}
        if not weights or sum(size > 1 for size in shape) <= 2:  # a matrix and its transpose are one term
            return {min(weights or modes, key=lambda mode: shape[mode]): 1.0}
        return {mode: weight / sum(weights.values()) for mode, weight in weights.items()}


def _as_list(name: str, values: Sequence[float]) -> list:
    try:
        return values.tolist() if hasattr(values, "tolist") else list(values)
    except TypeError:
        raise TypeError(f"{name} must be a list of numbers, got {values!r}") from None
