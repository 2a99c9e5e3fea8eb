"""The likelihoods of counts, and the links that give their intervals and draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from tensorcomp.losses.base import Loss
from tensorcomp.losses.links import LARGEST_LOG, Link
from tensorcomp.observations import (
    Observations,
    assemble,
    checks,
    find_extremes,
    get_pattern,
    measure_mean,
    normalise_weights,
    thin_entries,
    weigh,
)
from tensorcomp.observations.splits import HeldOut
from tensorcomp.support.errors import require_number

# The dispersions that the likelihood chooses among. The least is as good as Poisson's zero.
DISPERSIONS = tuple(10 ** (step / 2) for step in range(-14, 5))
REFINEMENTS = tuple(10 ** (step / 16) for step in range(-7, 8))
# So many entries tell the dispersion.
SAMPLED = 30_000
# No mean is predicted beyond this multiple of the largest count, since a small error in a logarithm is a large one.
HEADROOM = 2.0
# No rate is less than this share of the mean count, so that every count is possible.
LEAST_RATE = 1e-4
# The normal quantiles that float64 can tell from certainty.
LARGEST_SCORE = 7.0
# Its multiples lie evenly between whole numbers, which spreads each count over its step of the distribution function.
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@dataclass(frozen=True)
class CountLink(Link, tag="link.count"):
    """The link for counts: log(mean) = offset + score. A solver sees the counts as they are.

    An error is measured as a quantile residual (Dunn and Smyth 1996) under a negative binomial distribution, whose
    dispersion comes from held-out entries. So it holds the error of the model too, and intervals and draws are counts.
    """

    dispersion: float = DISPERSIONS[0]
    ceiling: float | None = None  # on the mean

    is_additive = False

    def fit(self, data: Observations, centres_beyond: float) -> Self:
        checks.require_all(data.values >= 0, "counts must not be negative", data.values, data.indices)
        mean = measure_mean(Tensor.double, normalise_weights(data)) or 0.5 / data.count
        ceiling = HEADROOM * find_extremes(data.values, data)[1] + 1
        return replace(self, offset=math.log(mean), dtype=data.dtype, ceiling=ceiling, is_whole=True)

    def encode(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        return values.clamp(min=0).to(dtype)

    def invert(self, linked: Tensor) -> Tensor:
        return linked.clamp(-LARGEST_LOG, math.log(self.ceiling or math.exp(LARGEST_LOG))).exp()

    @property
    def changes_errors(self) -> bool:
        return True

    def restore(self, encoded: Tensor) -> Tensor:
        return encoded.to(self.dtype)

    def expect(self, scores: Tensor) -> Tensor:
        return self.invert(scores * self.scale + self.offset)

    def find_perfect_scores(self, encoded: Tensor) -> Tensor:
        return encoded.log().clamp(min=-LARGEST_LOG) - self.offset

    def compare(self, scores: Tensor, entries: Observations) -> tuple[Tensor, Observations]:
        return self.find_perfect_scores(self.clamp(self.expect(scores))), entries

    def remove_bias(self, held_out: HeldOut) -> Self:
        means = self.expect(held_out.predicted)
        return replace(self, dispersion=estimate_dispersion(means, held_out.entries.values))

    def measure_errors(self, scores: Tensor, encoded: Tensor) -> Tensor:
        from scipy.stats import nbinom

        counts, parameters = encoded.double().round().cpu().numpy(), self._list_parameters(scores)
        steps = (np.arange(len(counts)) + 0.5) * GOLDEN_RATIO % 1
        levels = nbinom.cdf(counts - 1, *parameters) + steps * nbinom.pmf(counts, *parameters)
        return torch.special.ndtri(torch.from_numpy(levels.clip(0, 1))).abs().clamp(max=LARGEST_SCORE).to(scores)

    def add_errors(self, scores: Tensor, errors: Tensor) -> Tensor:
        from scipy.stats import nbinom

        levels = torch.special.ndtr(errors.double().clamp(-LARGEST_SCORE, LARGEST_SCORE)).cpu().numpy()
        counts = nbinom.ppf(levels, *self._list_parameters(scores))
        return self.clamp(torch.from_numpy(counts).to(scores.device, self.dtype))

    def linearise(self, scores: Tensor, entries: Observations) -> Observations:
        return NegativeBinomial(self.dispersion, self.offset).majorise(scores, entries)

    def choose_noise_variance(self, held_out_variance: float) -> float:
        return 1.0

    def _list_parameters(self, scores: Tensor) -> tuple[float, np.ndarray]:
        """Return the distributions as SciPy takes them. torch has no incomplete beta function."""
        means = self.expect(scores.double()).clamp(min=1e-6).cpu().numpy()
        return 1 / self.dispersion, 1 / (1 + self.dispersion * means)


class RateLink(CountLink, tag="link.rate"):
    """The link for counts whose rates are a sum of parts: mean = scale * score, with the mean count as the scale."""

    def fit(self, data: Observations, centres_beyond: float) -> Self:
        link = super().fit(data, centres_beyond)
        return replace(link, offset=0.0, scale=math.exp(link.offset))

    def invert(self, linked: Tensor) -> Tensor:
        return linked.clamp(min=LEAST_RATE * self.scale)

    @property
    def unit(self) -> float:
        return 1.0

    def find_constant_score(self, entries: Observations) -> Tensor:
        return entries.values.new_ones(())

    def find_perfect_scores(self, encoded: Tensor) -> Tensor:
        return encoded / self.scale

    def linearise(self, scores: Tensor, entries: Observations) -> Observations:
        return Rates(self.dispersion, self.scale).majorise(scores, entries)


class CountLoss(Loss):
    """Half the deviance of counts whose variance is mean + dispersion * mean^2. Fits are compared by Poisson's."""

    link: ClassVar[Link] = CountLink()
    measure: ClassVar[str] = "deviance"
    has_fixed_scale: ClassVar[bool] = True
    is_for_counts: ClassVar[bool] = True

    intercept: float | None

    @property
    def smoothness(self) -> float:  # type: ignore[override]
        """The curvature at the mean count. There is no bound on it."""
        mean = math.exp(self.intercept or 0)
        return mean / (1 + self._dispersion * mean)

    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        return compute_half_deviance(self._compute_means(predicted), values, self._dispersion)

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        means = self._compute_means(predicted)
        return (means - values) / (1 + self._dispersion * means)

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        """This is Fisher scoring, with a weight so large that no target lies more than 1 from its prediction."""
        means = self._compute_means(predicted)
        curvatures = means.maximum(data.values - means)
        weights = weigh(curvatures / (1 + self._dispersion * means), data)
        return assemble(get_pattern(data), predicted + (data.values - means) / curvatures, weights)

    def pointwise_error(self, predicted: Tensor, data: Observations) -> Tensor:
        return weigh(2 * compute_half_deviance(self._compute_means(predicted), data.values, 0.0), data)

    def report_error(self, total: float, data: Observations) -> float:
        return max(total, 0.0) / data.count

    def fit_link(self, data: Observations, centres_beyond: float) -> Link:
        link = super().fit_link(data, centres_beyond)
        if self.intercept is None:
            return link
        return replace(link, offset=self.intercept)

    def with_link(self, link: Link) -> Self:
        return replace(self, intercept=link.offset)  # type: ignore[type-var]

    @property
    def _dispersion(self) -> float:
        return 0.0

    def _compute_means(self, predicted: Tensor) -> Tensor:
        return (predicted + (self.intercept or 0)).clamp(-LARGEST_LOG, LARGEST_LOG).exp()


@dataclass(frozen=True)
class Poisson(CountLoss):
    """The likelihood of counts whose variance is their mean, which is exp(prediction + intercept).

    The model predicts the mean, and its intervals and draws are counts. Errors are mean deviances. In `decompose`,
    the components add up to the mean itself.

    Args:
        intercept: a constant that is added to every prediction. None takes the logarithm of the mean count.

    Raises:
        ValueError: if the intercept is not finite.

    Example:
        >>> tc.losses.Poisson().pointwise(torch.tensor([0.0, 0.0]), torch.tensor([1.0, 0.0]))
        tensor([0., 1.])
    """

    intercept: float | None = None

    def __post_init__(self) -> None:
        if self.intercept is not None:
            require_number("intercept", self.intercept)


@dataclass(frozen=True)
class NegativeBinomial(CountLoss):
    """The likelihood of counts that vary more than `Poisson`'s: their variance is mean + dispersion * mean^2.

    Errors are Poisson's mean deviances, so that fits with different dispersions can be compared.

    Args:
        dispersion: None learns it on held-out entries.
        intercept: as for `Poisson`.

    Raises:
        ValueError: if the dispersion is not above zero, or the intercept is not finite.

    Example:
        >>> tc.losses.NegativeBinomial(dispersion=1.0).pointwise(torch.tensor([0.0]), torch.tensor([0.0]))
        tensor([0.6931])
    """

    dispersion: float | None = None
    intercept: float | None = None

    has_stages: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.dispersion is not None:
            require_number("dispersion", self.dispersion, above=0)
        if self.intercept is not None:
            require_number("intercept", self.intercept)

    def tighten(self, current: Self | None, predicted: Tensor, data: Observations) -> Self:
        """The dispersion only falls, as the fit explains more."""
        if self.dispersion is not None:
            return self
        dispersion = estimate_dispersion(self._compute_means(predicted), data.values)
        if current is not None and current.dispersion is not None and dispersion >= current.dispersion:
            return current
        return replace(self, dispersion=dispersion)

    def settle(self, current: Self) -> Self:
        return replace(self, dispersion=self.dispersion or current.dispersion)

    @property
    def _dispersion(self) -> float:
        return self.dispersion or 0.0


@dataclass(frozen=True)
class CountsByRMSE(NegativeBinomial):
    """The likelihood that `Auto` tries on counts unasked. Its errors are RMSEs, as those of the square loss are."""

    measure: ClassVar[str] = "RMSE"
    has_stages: ClassVar[bool] = False  # it is given its dispersion

    def pointwise_error(self, predicted: Tensor, data: Observations) -> Tensor:
        return weigh((self._compute_means(predicted) - data.values).square_(), data)

    def report_error(self, total: float, data: Observations) -> float:
        return math.sqrt(total / data.count)


@dataclass(frozen=True)
class Rates(CountLoss):
    """The likelihood of counts whose mean is `unit` times the prediction, which must not be negative."""

    dispersion: float = 0.0
    unit: float = 1.0

    link: ClassVar[Link] = RateLink()
    intercept: ClassVar[None] = None  # type: ignore[misc]

    def derivative(self, predicted: Tensor, values: Tensor) -> Tensor:
        return super().derivative(predicted, values) * self.unit / self._compute_means(predicted)

    def majorise(self, predicted: Tensor, data: Observations) -> Observations:
        """The curvature is the mean of Newton's and Fisher's. The first is zero at a count of zero."""
        means = self._compute_means(predicted)
        curvatures = (means + data.values) / (2 * means)
        weights = curvatures * self.unit**2 / (means * (1 + self.dispersion * means))
        targets = (means + (data.values - means) / curvatures) / self.unit
        return assemble(get_pattern(data), targets, weigh(weights, data))

    def with_link(self, link: Link) -> Self:
        return replace(self, unit=link.scale)

    @property
    def _dispersion(self) -> float:
        return self.dispersion

    def _compute_means(self, predicted: Tensor) -> Tensor:
        return predicted.clamp(min=LEAST_RATE) * self.unit


def compute_half_deviance(means: Tensor, counts: Tensor, dispersion: float) -> Tensor:
    """Return by how much the log-likelihood of each count falls short of that at a perfect prediction."""
    excess = counts - means
    logs = torch.special.xlog1py(counts, (excess / means).clamp(min=-1 + torch.finfo(means.dtype).eps))
    if dispersion == 0:
        return logs - excess
    return (
        logs - (counts + 1 / dispersion) * (dispersion * excess / (1 + dispersion * means)).clamp(min=-0.999999).log1p()
    )


def estimate_dispersion(means: Tensor, counts: Tensor) -> float:
    """Return the likeliest dispersion of counts with these means: the best of `DISPERSIONS`, and then refined."""
    stride = math.ceil(len(counts) / SAMPLED)
    means, counts = means[::stride].double().clamp(min=1e-12), counts[::stride].double()

    def choose_likeliest(dispersions: Sequence[float]) -> float:
        sizes = 1 / means.new_tensor(dispersions)[:, None]
        likelihoods = (counts + sizes).lgamma() - sizes.lgamma() - sizes * (means / sizes).log1p()
        likelihoods -= counts * (sizes / means).log1p()
        return dispersions[int(likelihoods.sum(1).argmax())]

    rough = choose_likeliest(DISPERSIONS)
    return choose_likeliest([float(f"{rough * factor:.3g}") for factor in REFINEMENTS])


def are_counts(data: Observations) -> bool:
    """Return whether the values are whole numbers from zero up, with more than two of them."""
    least, most = find_extremes(data.values, data)
    if least != 0 or most < 2:
        return False
    some = thin_entries(data, SAMPLED).values
    return bool((some == some.round()).all()) and bool((data.values == data.values.round()).all())
