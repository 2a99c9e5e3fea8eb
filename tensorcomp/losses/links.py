"""How a model's score becomes a value: the identity, the root, the logit and the logarithm."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from tensorcomp.observations import (
    Observations,
    assemble,
    average_entries,
    checks,
    find_extremes,
    get_pattern,
    map_in_chunks,
    measure_mean,
    normalise_weights,
    replace_values,
    sum_entries,
    weigh,
)
from tensorcomp.observations.splits import HeldOut
from tensorcomp.support.packing import Saved, saved_as

Bounds = tuple[float | None, float | None]

# A log-mean is held within this distance of the data's own, so that no exponential overflows.
LARGEST_LOG = 30.0


@dataclass(frozen=True)
class Link(Saved, ABC, tag=None):
    """The map between a user's values and a model's scores: link(mean) = offset + scale * score.

    A loss names its link in its class attribute `link`. A fit sets the offset and the scale from the data, so that no
    result depends on their units, and the model keeps the link. A new link is a frozen dataclass with a tag. It
    defines `fit`, `encode` and `invert`. If the noise is not added to the scores, it sets `is_additive` to False and
    defines `expect`, `restore`, `measure_errors`, `add_errors` and `linearise` too, as `LogLink` does.

    Attributes:
        offset, scale: the constants above.
        dtype: that of the user's values.
        low, high: bounds on what is predicted, or None.
        is_whole: whether the values are whole numbers, as their intervals and draws then are.

    Example:
        >>> link = tc.extend.IdentityLink(offset=10.0, scale=2.0)
        >>> link.mean(torch.tensor([0.0, 1.5]))
        tensor([10., 13.])
    """

    offset: float = 0.0
    scale: float = 1.0
    dtype: torch.dtype = torch.float32
    low: float | None = None
    high: float | None = None
    is_whole: bool = field(default=False, kw_only=True)

    # Whether an encoded value is its score plus noise. Only then can values be centred, or interpolated.
    is_additive: ClassVar[bool] = True
    # Whether a value is the offset plus the scale times its encoded form.
    is_linear: ClassVar[bool] = False
    # Whether the values are two labels, and a prediction is the probability of the larger.
    predicts_labels: ClassVar[bool] = False

    @abstractmethod
    def fit(self, data: Observations, centres_beyond: float) -> Self:
        """Return the link with an offset and a scale for these entries.

        A link that may subtract the mean does so only if that exceeds `centres_beyond` standard deviations.
        """

    @abstractmethod
    def encode(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        """Map the user's values to those that the loss sees."""

    @abstractmethod
    def invert(self, linked: Tensor) -> Tensor:
        """Apply the inverse of the link function to offset + scale * score."""

    @property
    def unit(self) -> float:
        """The size in the user's units of a difference of 1 between the values that `compare` returns."""
        return self.scale

    @property
    def is_bounded(self) -> bool:
        """Whether there is a bound on either side."""
        return self.low is not None or self.high is not None

    @property
    def changes_errors(self) -> bool:
        """Whether `compare` does anything."""
        return False

    def with_bounds(self, bounds: Bounds | None) -> Self:
        """Return the link with these bounds on its predictions. None leaves them as they are."""
        if bounds is None:
            return self
        low, high = (None if end is None or math.isinf(end) else float(end) for end in bounds)
        return replace(self, low=low, high=high)

    def encode_entries(self, data: Observations, dtype: torch.dtype) -> Observations:
        """Return the entries as a solver sees them: encoded, in its precision, and with weights of mean 1."""
        return normalise_weights(replace_values(data, self.encode(data.values, dtype)))

    def decode(self, scores: Tensor) -> Tensor:
        """Map scores to the user's values, within the bounds. This is right for a quantile or a draw."""
        return self.clamp(self.invert(scores.to(self.dtype) * self.scale + self.offset))

    def mean(self, scores: Tensor) -> Tensor:
        """Return the expected value at each score, which is what a model predicts."""
        return self.decode(scores)

    def clamp(self, values: Tensor) -> Tensor:
        """Move the user's values within the bounds."""
        if not self.is_bounded:
            return values
        return values.clamp(self.low, self.high)

    def restore(self, encoded: Tensor) -> Tensor:
        """Map encoded values back to the user's, whatever the bounds. This is the inverse of `encode`."""
        return self.with_bounds((None, None)).decode(encoded)

    def expect(self, scores: Tensor) -> Tensor:
        """Return the expected encoded value at each score."""
        return scores

    def find_constant_score(self, entries: Observations) -> Tensor:
        """Return the one score that best predicts all of the encoded entries."""
        if not self.is_additive:
            return entries.values.new_zeros(())  # the offset has their mean
        return average_entries(weigh(entries.values, entries), entries)

    def find_perfect_scores(self, encoded: Tensor) -> Tensor:
        """Return the scores at which `expect` gives these encoded values, or as near as a finite score comes."""
        return encoded

    def compare(self, scores: Tensor, entries: Observations) -> tuple[Tensor, Observations]:
        """Return scores and encoded entries, changed so that their errors are in proportion to the user's."""
        return scores, entries

    def remove_bias(self, held_out: HeldOut) -> Self:
        """Return the link with any correction of `mean` that held-out errors call for."""
        return self

    def measure_errors(self, scores: Tensor, encoded: Tensor) -> Tensor:
        """Return the size of each error, on a scale where it does not depend on the score. Intervals are set there."""
        return (scores - encoded).abs()

    def add_errors(self, scores: Tensor, errors: Tensor) -> Tensor:
        """Return the user's values that lie these signed errors, on the scale of `measure_errors`, from the scores."""
        return self.decode(scores + errors)

    def draw(self, scores: Tensor, normal: Tensor, errors: Tensor) -> Tensor:
        """Return random values, given standard normal numbers and the calibrated errors at the same quantiles."""
        return self.add_errors(scores, errors)

    def linearise(self, scores: Tensor, entries: Observations) -> Observations:
        """Return the targets and weights of a least-squares problem whose solution improves these scores."""
        return entries

    def choose_noise_variance(self, held_out_variance: float) -> float:
        """Return the variance of a target of weight 1 from `linearise`, given that of the held-out errors."""
        return held_out_variance


class IdentityLink(Link, tag="link.identity"):
    """The link for real values: value = offset + scale * score. A solver sees values with a root mean square of 1.

    Example:
        >>> data = tc.Observations.from_dense([[9.0, 11.0]])
        >>> link = tc.extend.IdentityLink().fit(data, centres_beyond=0.5)
        >>> link.encode(data.values, torch.float32)
        tensor([-1.,  1.])
    """

    is_linear = True

    def fit(self, data: Observations, centres_beyond: float) -> Self:
        offset, scale = _standardise(data, centres_beyond)
        return replace(self, offset=offset, scale=scale, dtype=data.dtype)

    def encode(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        # float64: a large offset would swallow the digits that vary.
        return map_in_chunks(lambda part: (part.double() - self.offset).div_(self.scale), values, dtype)

    def invert(self, linked: Tensor) -> Tensor:
        return linked

    @property
    def changes_errors(self) -> bool:
        return self.is_bounded

    def compare(self, scores: Tensor, entries: Observations) -> tuple[Tensor, Observations]:
        return _clamp_in_units(scores, self, self.offset / self.scale), entries


@dataclass(frozen=True)
class RootLink(Link, tag="link.root"):
    """The link for values whose variance grows with their size: sqrt(value) = offset + scale * score."""

    # The variance of a scaled root, by which the mean of a square exceeds the square of the mean.
    retransformation_bias: float = field(default=0.0, metadata=saved_as("lift"))

    def fit(self, data: Observations, centres_beyond: float) -> Self:
        offset, scale = _standardise(replace_values(data, data.values.sqrt()), centres_beyond)
        return replace(self, offset=offset, scale=scale, dtype=data.dtype)

    def encode(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        def encode_part(part: Tensor) -> Tensor:
            return (part.double().clamp(min=0).sqrt() - self.offset).div_(self.scale)

        return map_in_chunks(encode_part, values, dtype)

    def invert(self, linked: Tensor) -> Tensor:
        return linked.clamp(min=0).square()

    @property
    def unit(self) -> float:
        return self.scale**2

    @property
    def changes_errors(self) -> bool:
        return True

    def mean(self, scores: Tensor) -> Tensor:
        return self.clamp(self.restore(scores) + self.retransformation_bias * self.scale**2)

    def compare(self, scores: Tensor, entries: Observations) -> tuple[Tensor, Observations]:
        shift = self.offset / self.scale
        squares = self.invert(scores + shift) + self.retransformation_bias
        return _clamp_in_units(squares, self, 0), replace_values(entries, (entries.values + shift).square())

    def remove_bias(self, held_out: HeldOut) -> Self:
        squares = (held_out.predicted - held_out.entries.values).square()
        return replace(self, retransformation_bias=float(weigh(squares, held_out.entries).mean()))


class LogitLink(Link, tag="link.logit"):
    """The link for labels: log-odds = offset + score. A solver sees -1 and 1, and a model predicts probabilities."""

    is_additive = False
    predicts_labels = True

    def fit(self, data: Observations, centres_beyond: float) -> Self:
        positive = float(sum_entries(checks.mark_positive_labels(data.values), data))
        return replace(self, offset=math.log((positive + 0.5) / (data.count - positive + 0.5)), dtype=data.dtype)

    def encode(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        return checks.mark_positive_labels(values).to(dtype) * 2 - 1

    def invert(self, linked: Tensor) -> Tensor:
        return linked.sigmoid()

    def restore(self, encoded: Tensor) -> Tensor:
        return (encoded > 0).to(self.dtype)

    def expect(self, scores: Tensor) -> Tensor:
        return torch.tanh((scores + self.offset) / 2)

    def find_perfect_scores(self, encoded: Tensor) -> Tensor:
        return encoded * LARGEST_LOG

    def measure_errors(self, scores: Tensor, encoded: Tensor) -> Tensor:
        return ((scores + self.offset).sigmoid() - (encoded > 0).to(encoded)).abs()

    def add_errors(self, scores: Tensor, errors: Tensor) -> Tensor:
        return (self.mean(scores) + errors).clamp(0, 1).to(self.dtype)

    def draw(self, scores: Tensor, normal: Tensor, errors: Tensor) -> Tensor:
        return (torch.special.ndtr(normal) < self.mean(scores)).to(self.dtype)

    def linearise(self, scores: Tensor, entries: Observations) -> Observations:
        # The bound of Jaakkola and Jordan, which is far tighter at large scores than that on the second derivative.
        sizes = (scores + self.offset).abs().clamp(min=1e-4)
        curvatures = torch.tanh(sizes / 2) / (2 * sizes)
        targets = entries.values / (2 * curvatures) - self.offset
        return assemble(get_pattern(entries), targets, weigh(curvatures, entries))

    def choose_noise_variance(self, held_out_variance: float) -> float:
        return 1.0


class LogLink(Link, tag="link.log"):
    """The link for values that are not negative: log(mean) = offset + score, with the data's own mean as the offset.

    A solver sees the values over their mean, and exp(score) is what it expects of those. Intervals are set on the
    square roots, where the noise of counts has about the same size everywhere.

    Example:
        >>> data = tc.Observations.from_dense([[2.0, 6.0]])
        >>> link = tc.extend.LogLink().fit(data, centres_beyond=0.5)
        >>> link.encode(data.values, torch.float32)
        tensor([0.5000, 1.5000])
    """

    is_additive = False

    def fit(self, data: Observations, centres_beyond: float) -> Self:
        checks.require_all(data.values >= 0, "under a log link, values must not be negative", data.values, data.indices)
        mean = measure_mean(Tensor.double, normalise_weights(data))
        if mean == 0:
            raise ValueError("under a log link, at least one value must be above zero")
        return replace(self, offset=math.log(mean), dtype=data.dtype)

    def encode(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        return map_in_chunks(lambda part: part.double().clamp(min=0) / self.unit, values, dtype)

    def invert(self, linked: Tensor) -> Tensor:
        return linked.clamp(max=self.offset + LARGEST_LOG).exp()

    @property
    def unit(self) -> float:
        return math.exp(self.offset)

    def restore(self, encoded: Tensor) -> Tensor:
        return encoded.to(self.dtype) * self.unit

    def expect(self, scores: Tensor) -> Tensor:
        return scores.clamp(-LARGEST_LOG, LARGEST_LOG).exp()

    def find_perfect_scores(self, encoded: Tensor) -> Tensor:
        return encoded.log().clamp(min=-LARGEST_LOG)

    def measure_errors(self, scores: Tensor, encoded: Tensor) -> Tensor:
        return (self.expect(scores).sqrt() - encoded.sqrt()).abs()

    def add_errors(self, scores: Tensor, errors: Tensor) -> Tensor:
        return self.clamp(self.restore((self.expect(scores).sqrt() + errors).clamp(min=0).square()))

    def linearise(self, scores: Tensor, entries: Observations) -> Observations:
        # Fisher scoring for a variance in proportion to the mean. The larger weight keeps a step up from overshooting.
        means = self.expect(scores)
        weights = torch.maximum(means, (means + entries.values) / 2)
        return assemble(get_pattern(entries), scores + (entries.values - means) / weights, weigh(weights, entries))

    def choose_noise_variance(self, held_out_variance: float) -> float:
        return 4 * held_out_variance  # a root varies by a quarter of the variance over the mean


def _standardise(data: Observations, centres_beyond: float) -> tuple[float, float]:
    """Return the offset and the scale that give the values a root mean square of 1."""
    least, most = find_extremes(data.values, data)
    if least == most:
        return least, abs(least) or 1.0
    peak = max(-least, most)  # dividing by it keeps squares within range
    data = normalise_weights(data)
    mean = measure_mean(lambda values: values.double() / peak, data)
    spread = math.sqrt(measure_mean(lambda values: (values.double() / peak - mean).square_(), data))
    if abs(mean) > centres_beyond * spread:
        return mean * peak, spread * peak
    return 0.0, math.hypot(mean, spread) * peak


def _clamp_in_units(predicted: Tensor, link: Link, shift: float) -> Tensor:
    """Move predictions within the link's bounds, where a prediction is a value over the link's unit, less `shift`."""
    if link.low is not None:
        predicted = predicted.clamp(min=link.low / link.unit - shift)
    if link.high is not None:
        predicted = predicted.clamp(max=link.high / link.unit - shift)
    return predicted
