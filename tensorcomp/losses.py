"""How far a prediction is from an observed value."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from tensorcomp.errors import require_integer, require_number
from tensorcomp.graphs import Graph, from_affinity
from tensorcomp.observations import Observations, assemble, pattern_of, total

__all__ = ["CappedL1", "Huber", "Laplacian", "Logistic", "Square"]

# The standard deviation of normal noise over the median of its absolute value.
MEDIAN_TO_DEVIATION = 1.4826
# A robust loss scores a held-out residual up to this many scales: 3 leaves normal noise nearly untouched.
CLIP = 3.0
# The least share of its scale that a robust loss keeps from one stage to the next, and the share that is no change.
SLOWEST_FALL = 0.25
SETTLED = 0.9
CAP, LEAST_LEVEL, NO_CAP = 8.0, 2.0, 1e12  # see CappedL1


class Loss(ABC):
    """A function of one prediction and one value, summed over the entries with their weights."""

    smoothness: ClassVar[float] = 1.0  # a bound on the second derivative of a term
    measure: ClassVar[str] = "RMSE"  # what `error` gives
    # Changes are judged against the mean loss plus this. Labels that can be separated have no least loss.
    baseline: ClassVar[float] = 0.0

    @abstractmethod
    def terms(self, predicted: Tensor, values: Tensor) -> Tensor:
        """The loss of each entry."""

    @abstractmethod
    def slope(self, predicted: Tensor, values: Tensor) -> Tensor:
        """The derivative of each term in its prediction."""

    @abstractmethod
    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        """Targets and weights of a least-squares problem that bounds the loss and touches it at `predicted`."""

    def value(self, predicted: Tensor, data: Observations) -> Tensor:
        return total(weigh(self.terms(predicted, data.values), data), data)

    def gradient(self, predicted: Tensor, data: Observations) -> Tensor:
        return weigh(self.slope(predicted, data.values), data)

    def misfits(self, predicted: Tensor, data: Observations) -> Tensor:
        """One number an entry, by whose mean fits are compared."""
        return weigh((predicted - data.values).square(), data)

    def error(self, predicted: Tensor, data: Observations) -> float:
        """The figure to report, for weights of mean 1."""
        return math.sqrt(total(self.misfits(predicted, data), data) / data.count)

    def tightened(self, current: Self | None, predicted: Tensor, data: Observations) -> Self:
        """This loss with what it leaves open set for the next stage, given that of the `current` one."""
        return current or self

    def settled(self, current: Self) -> Self:
        """This loss for the final fit, with what it leaves open taken from the `current` one."""
        return self


@dataclass(frozen=True)
class Square(Loss):
    """(prediction - value)^2 / 2."""

    def terms(self, predicted: Tensor, values: Tensor) -> Tensor:
        return (predicted - values).square().mul_(0.5)

    def slope(self, predicted: Tensor, values: Tensor) -> Tensor:
        return predicted - values

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        return data


@dataclass(frozen=True)
class Logistic(Loss):
    """log(1 + exp(-label * (prediction + intercept))), for labels -1 and 1, 0 and 1, or False and True.

    The model predicts the probability of the larger label. An `intercept` of None is the log-odds of the labels.
    """

    intercept: float | None = None

    smoothness: ClassVar[float] = 0.25
    measure: ClassVar[str] = "log loss"
    baseline: ClassVar[float] = 0.3

    def __post_init__(self) -> None:
        if self.intercept is not None:
            require_number("intercept", self.intercept)

    def terms(self, predicted: Tensor, values: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(values * self._scores(predicted))

    def slope(self, predicted: Tensor, values: Tensor) -> Tensor:
        return -values * torch.sigmoid(-values * self._scores(predicted))

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        # The bound of Jaakkola and Jordan, which is far tighter than `smoothness` at large scores.
        sizes = self._scores(predicted).abs().clamp(min=1e-4)
        curvatures = torch.tanh(sizes / 2) / (2 * sizes)
        targets = data.values / (2 * curvatures) - (self.intercept or 0)
        return assemble(pattern_of(data), targets, weigh(curvatures, data))

    def misfits(self, predicted: Tensor, data: Observations) -> Tensor:
        return weigh(self.terms(predicted, data.values), data)

    def error(self, predicted: Tensor, data: Observations) -> float:
        return float(total(self.misfits(predicted, data), data)) / data.count

    def _scores(self, predicted: Tensor) -> Tensor:
        return predicted + (self.intercept or 0)


@dataclass(frozen=True, kw_only=True)
class Huber(Loss):
    """The square loss up to a residual of threshold * scale, and a straight line beyond.

    `scale` is the size of an ordinary residual, for data scaled to a size of 1. None estimates it from the median
    residual, and lowers it as the fit improves: the smoothing of Algorithm 3 in Yao et al. 2022.
    """

    threshold: float = 1.345  # loses 5% of the efficiency on normal noise
    scale: float | None = None

    measure: ClassVar[str] = "clipped RMSE"

    def __post_init__(self) -> None:
        require_number("threshold", self.threshold, above=0)
        if self.scale is not None:
            require_number("scale", self.scale, above=0)

    @property
    def knee(self) -> float:
        return self.threshold * (self.scale or 1)

    def terms(self, predicted: Tensor, values: Tensor) -> Tensor:
        return self._of_size((predicted - values).abs())

    def slope(self, predicted: Tensor, values: Tensor) -> Tensor:
        return (predicted - values).clamp_(-self.knee, self.knee)

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        return assemble(pattern_of(data), data.values, weigh(self._trust((predicted - data.values).abs()), data))

    def misfits(self, predicted: Tensor, data: Observations) -> Tensor:
        return weigh((predicted - data.values).abs_().clamp_(max=CLIP * (self.scale or 1)).square_(), data)

    def tightened(self, current: Self | None, predicted: Tensor, data: Observations) -> Self:
        last = 1.0 if current is None else current.scale or 1.0
        goal = self.scale or max(robust_scale(predicted - data.values), torch.finfo(data.dtype).eps)
        return replace(self, scale=max(goal, SLOWEST_FALL * last) if goal < SETTLED * last or self.scale else last)

    def settled(self, current: Self) -> Self:
        return replace(self, scale=self.scale or current.scale)

    def _of_size(self, sizes: Tensor) -> Tensor:
        inner = sizes.clamp(max=self.knee)
        return inner * (sizes - inner / 2)

    def _trust(self, sizes: Tensor) -> Tensor:
        """slope / residual: the weight in reweighted least squares."""
        return self.knee / sizes.clamp(min=self.knee)


@dataclass(frozen=True, kw_only=True)
class CappedL1(Huber):
    """`Huber`, but level beyond a residual of cap * scale, so that outliers have no pull at all.

    This is equation 41 of Yao et al. 2022, times its delta. A `cap` of None is 8, but never levels off below twice
    the data's size: real residuals have heavy tails, and one that the signal itself could explain is no gross error.
    """

    cap: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cap is not None:
            require_number("cap", self.cap, above=self.threshold)

    def slope(self, predicted: Tensor, values: Tensor) -> Tensor:
        return super().slope(predicted, values) * ((predicted - values).abs() < self._level)

    def tightened(self, current: Self | None, predicted: Tensor, data: Observations) -> Self:
        # Before the final fit, the cap would shut out for good the entries that it has yet to reach.
        return replace(super().tightened(current, predicted, data), cap=NO_CAP)

    def _of_size(self, sizes: Tensor) -> Tensor:
        return super()._of_size(sizes.clamp(max=self._level))

    def _trust(self, sizes: Tensor) -> Tensor:
        return super()._trust(sizes) * (sizes < self._level)

    @property
    def _level(self) -> float:
        scale = self.scale or 1
        return max(CAP * scale, LEAST_LEVEL, self.knee) if self.cap is None else self.cap * scale


PerMode = float | Mapping[int, float] | None


@dataclass(frozen=True, eq=False)
class Laplacian:
    """Another loss, plus weight * density * trace(X^T (L + decay * I)^power X) / 2 for some modes' unfoldings X.

    L is the graph's Laplacian, scaled to a mean degree of 1. Equation 43 of Yao et al. 2022 has decay 0 and power 1.
    The last three options are one number or a mapping from mode to number; None chooses on held-out entries.

    Args:
        graphs: a mapping from mode to an affinity matrix, or to a graph from `tensorcomp.graphs`.
        loss: the loss of the entries.
        weight: how much neighbouring slices must agree.
        decay: how fast a slice far from any observation returns to the mean.
        power: 1 penalises slopes along the graph, and 2 curvature.
    """

    graphs: Mapping[int, Any]
    loss: Loss = field(default_factory=Square)
    weight: PerMode = None
    decay: PerMode = None
    power: PerMode = None

    def __post_init__(self) -> None:
        if not isinstance(self.graphs, Mapping) or not self.graphs:
            raise TypeError(f"graphs must map modes to graphs, as in {{0: affinity}}, got {type(self.graphs).__name__}")
        if not isinstance(self.loss, Loss):
            raise TypeError(f"Laplacian wraps a loss such as tensorcomp.losses.Square(), got {self.loss!r}")
        for mode in self.graphs:
            require_integer("each mode in graphs", mode, at_least=0)
            for name in ("weight", "decay", "power"):
                if (value := self.option(name, mode)) is not None:
                    require_number(name, value, at_least=0)
            if self.option("power", mode) not in (None, 1, 2):
                raise ValueError(f"power must be 1 or 2, got {self.power!r}")
        graphs = {mode: each if isinstance(each, Graph) else from_affinity(each) for mode, each in self.graphs.items()}
        object.__setattr__(self, "graphs", graphs)

    def option(self, name: str, mode: int) -> float | None:
        value = getattr(self, name)
        return value.get(mode) if isinstance(value, Mapping) else value

    def check(self, shape: tuple[int, ...]) -> None:
        for mode, graph in self.graphs.items():
            if mode >= len(shape):
                raise ValueError(f"there is a graph for mode {mode}, but the data have modes 0 to {len(shape) - 1}")
            if graph.size != shape[mode]:
                raise ValueError(
                    f"the graph for mode {mode} has {graph.size} nodes, but the mode has size {shape[mode]}"
                )


def entry_loss(loss: Loss | Laplacian) -> Loss:
    return loss.loss if isinstance(loss, Laplacian) else loss


def weigh(terms: Tensor, data: Observations) -> Tensor:
    """One number an entry, times the entry's weight."""
    return terms if data.weights is None else terms * data.weights


def robust_scale(residuals: Tensor) -> float:
    """The standard deviation of the residuals that are not outliers."""
    return MEDIAN_TO_DEVIATION * float(residuals.abs().median())
