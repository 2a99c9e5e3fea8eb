"""What `decompose` returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import Any

from torch import Tensor

from tensorcomp.decomposition.search import RankTrial
from tensorcomp.models import Model
from tensorcomp.observations import Axis
from tensorcomp.support.errors import require_number


@dataclass(frozen=True, eq=False, repr=False)
class Components:
    """A tensor as the sum over components r of weights[r] times the outer product of the factors' columns r.

    It unpacks as `weights, factors`, and printing it shows the figures of each rank that was tried.

    Attributes:
        weights: (rank,), in the data's units, the largest first.
        factors: one (size, rank) matrix a mode, with columns of length 1 whose largest numbers are positive, as far as
            the component's sign allows.
        model: the same tensor as a `Model`, which fills, gives intervals and saves.
        trials: a `RankTrial` for each rank that was tried.
        nonnegative: the modes whose factors were held to be non-negative.

    Example:
        >>> parts = tc.decompose(x, rank=1)
        >>> [tuple(factor.shape) for factor in parts.factors]
        [(6, 1), (5, 1)]
    """

    weights: Tensor
    factors: tuple[Tensor, ...]
    model: Model
    trials: tuple[RankTrial, ...]
    nonnegative: tuple[int, ...]
    _measure_errors: Callable[[], tuple[Tensor, ...]] = field(kw_only=True)

    @property
    def rank(self) -> int:
        """The number of components."""
        return len(self.weights)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Each mode's `name`, and the `labels` of its factor's rows."""
        return self.model.axes

    def interval(self, level: float = 0.9) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """Bound each number of the factors, given that the rank is right.

        The first call refits the model to thirty random reweightings of the entries, and takes their spread.

        Args:
            level: the share of the true numbers that the bounds should hold.

        Returns:
            The lower bounds and the upper bounds, each in the shape of `factors`.

        Raises:
            ValueError: if the level is not between 0 and 1.

        Example:
            >>> lows, highs = tc.decompose(x, rank=1).interval(0.9)
            >>> bool((lows[0] <= highs[0]).all())
            True
        """
        require_number("level", level, above=0)
        if level >= 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.9, got {level!r}")
        reach, lows, highs = NormalDist().inv_cdf((1 + level) / 2), [], []
        for mode, (factor, errors) in enumerate(zip(self.factors, self._errors, strict=True)):
            lows.append((factor - reach * errors).clamp(min=0 if mode in self.nonnegative else -1))
            highs.append((factor + reach * errors).clamp(max=1))
        return tuple(lows), tuple(highs)

    def to_frames(self) -> dict[str, Any]:
        """Return each factor as a pandas DataFrame, by the name of its mode.

        Returns:
            Frames with the slices' labels as their index, and the columns "component 1", "component 2" and so on.

        Raises:
            ImportError: if pandas is not installed.

        Example:
            >>> tc.decompose(x, rank=1).to_frames()["mode 1"].columns.tolist()
            ['component 1']
        """
        import pandas as pd

        columns, frames = [f"component {number + 1}" for number in range(self.rank)], {}
        for mode, (axis, factor) in enumerate(zip(self.axes, self.factors, strict=True)):
            index = pd.Index(axis.labels if isinstance(axis.labels, range) else list(axis.labels), name=axis.name)
            if axis.kind == "number" and not isinstance(axis.labels, range):
                index = pd.Index(pd.to_numeric(index), name=axis.name)
            name = f"{axis.name} ({mode})" if axis.name in frames else axis.name
            frames[name] = pd.DataFrame(factor.cpu().numpy(), index, columns)
        return frames

    def to_tensorly(self) -> Any:
        """Convert the components to TensorLy's form, on its current back end.

        Returns:
            A `CPTensor` with the same weights and factors.

        Example:
            >>> tc.decompose(x, rank=1).to_tensorly().rank
            1
        """
        import tensorly
        from tensorly.cp_tensor import CPTensor

        def convert(tensor: Tensor) -> Any:
            return tensor.clone() if tensorly.get_backend() == "pytorch" else tensorly.tensor(tensor.cpu().numpy())

        return CPTensor((convert(self.weights), [convert(factor) for factor in self.factors]))

    @cached_property
    def _errors(self) -> tuple[Tensor, ...]:
        return self._measure_errors()

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __repr__(self) -> str:
        return f"Components(shape={self.model.shape}, rank={self.rank})"

    def __str__(self) -> str:
        rows = [list_trial_headings(self), *(format_trial(trial, self.rank) for trial in self.trials)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, *self.model.summary.notes])


def list_trial_headings(parts: Components) -> list[str]:
    """Return the headings of the table of ranks."""
    return ["rank", "fit", "split-half agreement", "core consistency", f"held-out {parts.model.summary.measure}", ""]


def format_trial(trial: RankTrial, chosen: int) -> list[str]:
    """Return one row of the table of ranks."""
    verdict = ""
    if trial.rank == chosen:
        verdict = "chosen"
    elif not trial.is_real:
        verdict = "adds too little"
    elif not trial.is_supported:
        verdict = "does not replicate"
    consistency = "" if trial.core_consistency is None else f"{max(trial.core_consistency, -999):.0f}%"
    error = "" if trial.valid_error is None else f"{trial.valid_error:.4g}"
    return [str(trial.rank), f"{trial.fit:.3%}", f"{trial.agreement:.3f}", consistency, error, verdict]
