"""The objective that NORT, CoreNORT, ADMM and GHOI share: a loss plus a penalty on each unfolding's singular values."""

from collections.abc import Sequence
from dataclasses import dataclass

from tensorcomp.observations import Observations
from tensorcomp.solvers.shared.shrinkage import S, ShrinkageSolver
from tensorcomp.support.errors import require_integer, require_number


@dataclass(kw_only=True, eq=False)
class OverlappedSolver(ShrinkageSolver[S]):
    """A solver for equation 14 of Yao et al. 2022, where lambda_i is `strength` times mode i's share.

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

    def shares(self, shape: Sequence[int]) -> dict[int, float]:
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
