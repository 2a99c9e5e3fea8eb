"""The differentiable layer: its options, the checks of its input, and the scaling around the fit."""

import math

import torch
from torch import Tensor, nn

from tensorcomp.nn.optimum import find_optimum
from tensorcomp.nn.ridge_cp import RidgeCP, expand_factors, multiply_members
from tensorcomp.support.devices import compute_exactly
from tensorcomp.support.errors import require_integer, require_number


class Completion(nn.Module):
    """Completes each matrix or tensor of a batch with a CP model of a fixed rank, inside a network.

    Each tensor is scaled to a weighted root mean square of 1, and its factors then minimise
    sum(weights * |value - fit|^2) + strength * sum(|factors|^2). Gradients reach the values, the weights and the
    strength by implicit differentiation, so memory does not grow with the iterations. There are no second derivatives.

    Args:
        rank: the number of components.
        order: the number of modes of one tensor. The dimensions before those are the batch.
        strength: the first value of the ridge. It is learned as the parameter `log_strength`.
        tol: the fit has converged when further iterations change it by less than this share of the values' size.

    Raises:
        TypeError: if an option is of the wrong type.
        ValueError: if an option is out of range.

    Example:
        >>> layer = tc.nn.Completion(rank=1, order=2, strength=1e-3)
        >>> layer(x)[2].round().tolist()
        [3.0, 6.0, 9.0, 12.0, 15.0]
    """

    def __init__(self, rank: int, order: int, strength: float = 0.1, tol: float = 1e-6) -> None:
        super().__init__()
        require_integer("rank", rank, at_least=1)
        require_integer("order", order, at_least=2)
        require_number("strength", strength, above=0)
        require_number("tol", tol, at_least=0)
        self.rank, self.order, self.tol = int(rank), int(order), float(tol)
        self.log_strength = nn.Parameter(torch.tensor(math.log(strength)))  # so that no step makes it negative

    @property
    def strength(self) -> Tensor:
        """The ridge as it now stands, a tensor of one element."""
        return self.log_strength.exp()

    def forward(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        """Fit each tensor of the batch. One with no entry gives zeros.

        Args:
            x: (*batch, *sizes), real or complex, with NaN in its gaps. A gap's gradient is 0.
            weights: real numbers that broadcast to `x`, such as inverse variances. A weight of 0 makes a gap, and
                the weight of a gap is not looked at.

        Returns:
            The fit in every cell, the observed ones too, with the shape, the device and the precision of `x`.

        Raises:
            TypeError: if `x` or `weights` is not a dense tensor, or the weights are complex.
            ValueError: if `x` has too few dimensions or an infinite value, or a weight is negative or not finite.
        """
        if torch.compiler.is_compiling():  # the number of iterations depends on the data
            return torch.compiler.disable(self._complete)(x, weights)
        return self._complete(x, weights)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, order={self.order}, tol={self.tol:g}"

    @compute_exactly
    def _complete(self, x: Tensor, weights: Tensor | None) -> Tensor:
        _require_dense("x", x)
        if x.ndim < self.order:
            raise ValueError(f"x must have at least order={self.order} dimensions, got shape {tuple(x.shape)}")
        if not (x.is_floating_point() or x.is_complex()):
            x = x.to(torch.get_default_dtype())
        if x.numel() == 0:
            return x.clone()
        sizes = x.shape[-self.order :]
        values, weights = (each.reshape(-1, *sizes) for each in _mask_gaps(x, weights))
        scales = _measure_scales(values, weights)
        problem = RidgeCP(values / scales, weights, self.log_strength.to(weights).exp())
        rank = min(self.rank, math.prod(sizes) // max(sizes))  # no tensor of these sizes has more components
        fits = expand_factors(find_optimum(problem, rank, self.tol)) * scales
        return fits.reshape(x.shape).to(x.dtype)


def _mask_gaps(x: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the values and their weights in at least single precision, both with zeros in the gaps."""
    values = x.to(torch.promote_types(x.dtype, torch.float32))
    observed = ~values.isnan()
    if weights is None:
        weights = observed.to(values.real.dtype)
    else:
        weights = torch.where(observed, _broadcast_weights(weights, values), 0)
        _require_everywhere(weights.isfinite() & (weights >= 0), "weights must be finite and not negative", weights)
    _require_everywhere(~values.isinf(), "x must be finite, with NaN in its gaps", values)
    return torch.where(observed, values, 0), weights


def _broadcast_weights(weights: Tensor, values: Tensor) -> Tensor:
    _require_dense("weights", weights)
    if weights.is_complex():
        raise TypeError(f"weights must be real, got {weights.dtype}")
    try:
        return weights.to(values.real).expand(values.shape)
    except RuntimeError:
        raise ValueError(f"weights must broadcast to x's {tuple(values.shape)}, got {tuple(weights.shape)}") from None


def _measure_scales(values: Tensor, weights: Tensor) -> Tensor:
    """Return each tensor's weighted root mean square (batch, 1, ...), or 1 for one of nothing but zeros and gaps."""
    modes = tuple(range(1, values.ndim))
    peaks = (values.detach().abs() * (weights > 0)).amax(modes, keepdim=True)  # which keep the squares within range
    has_size = peaks > 0
    peaks = peaks.where(has_size, 1)
    squares = multiply_members([weights * values / peaks], [values / peaks]).view_as(peaks)
    totals = weights.sum(modes, keepdim=True)
    return peaks * (squares.where(has_size, 1) / totals.where(has_size, 1)).sqrt()


def _require_dense(name: str, given: object) -> None:
    if not isinstance(given, Tensor):
        raise TypeError(f"{name} must be a torch tensor, got {type(given).__name__}")
    if given.layout != torch.strided:
        raise TypeError(f"{name} must be dense. For a sparse tensor, use tensorcomp.complete.")


def _require_everywhere(holds: Tensor, rule: str, values: Tensor) -> None:
    if not holds.all():
        place = tuple((~holds).nonzero()[0].tolist())
        raise ValueError(f"{rule}, but the entry at {place} has {values[place].item()}")
