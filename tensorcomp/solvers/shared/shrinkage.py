"""What the solvers that penalise singular values share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

from torch import Tensor

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.scoring import read_all
from tensorcomp.engine.solver import Solver, State
from tensorcomp.linalg.operators import unfolded_shape
from tensorcomp.observations import Observations
from tensorcomp.regularizers import LSP, Penalty, Regularizer
from tensorcomp.support.errors import require_instance, require_number
from tensorcomp.support.settings import parse_setting


@dataclass(frozen=True)
class ShrinkageState(State):
    """A state with the singular values that its penalty is on."""

    spectra: dict[int, Tensor]  # mode -> singular values, descending


S = TypeVar("S", bound=ShrinkageState)


@dataclass(kw_only=True, eq=False)
class ShrinkageSolver(Solver[S]):
    """Minimises the loss plus a penalty on the singular values of some unfoldings.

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
        require_number("the regularizer's derivative at zero", self.regularizer.steepest, above=0)

    def shares(self, shape: Sequence[int]) -> dict[int, float]:
        """Each penalised mode's share of the strength."""
        return {0: 1.0}

    def max_strength(self, data: Observations, ranks: tuple[int, ...]) -> float:
        # The spectral norm of sparse noise is about the norm of a row plus that of a column.
        return sum(
            share * sum(math.sqrt(data.count / size) for size in unfolded_shape(data.shape, mode))
            for mode, share in self.shares(data.shape).items()
        )

    def penalty(self, problem: Problem, state: S) -> Tensor:
        penalty, total = self.penalty_for(problem), state.predicted.new_zeros(()).double()
        for mode, share in self.shares(problem.data.shape).items():
            total += share * penalty.value(state.spectra[mode])
        return total

    def penalty_for(self, problem: Problem) -> Penalty:
        """The regularizer at the problem's strength, in the units of its singular values."""
        return Penalty(self.regularizer, problem.strength, problem.shrinkage)

    def proximal_values(self, problem: Problem, singular_values: Tensor, step: float) -> Tensor:
        """The singular values after a proximal step. Those that did not survive are zeros at the end."""
        return self.penalty_for(problem).prox(singular_values, step)[: self.max_rank]


def surviving(spectra: Sequence[Tensor]) -> list[Tensor]:
    """Each without the zeros at its end."""
    ranks = read_all([each.count_nonzero() for each in spectra])
    return [each[: int(rank)] for each, rank in zip(spectra, ranks, strict=True)]
