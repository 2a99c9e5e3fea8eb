"""The elementwise losses of `torch.nn`, as losses of this package."""

import copy
import inspect
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from tensorcomp.losses.base import Loss
from tensorcomp.losses.links import Link, LogLink
from tensorcomp.losses.standard import Logistic, Square
from tensorcomp.support.packing import parse_setting


def convert_loss(given: Any) -> Any:
    """Return the loss that a torch module, or the text of a saved call, stands for. Anything else is left as it is."""
    given = parse_setting(given, Loss, nn.modules.loss._Loss)
    if not isinstance(given, nn.Module):
        return given
    if any(getattr(given, name, None) is not None for name in ("weight", "pos_weight")):
        raise ValueError(f"{type(given).__name__} must have no weights of its own. Give the Observations weights.")
    if type(given) is nn.MSELoss:
        return Square()
    if type(given) in (nn.BCELoss, nn.BCEWithLogitsLoss, nn.SoftMarginLoss):
        return Logistic()
    module = copy.deepcopy(given).requires_grad_(False)
    if hasattr(module, "reduction"):
        module.reduction = "none"  # type: ignore[assignment]
    _require_elementwise(module)
    if isinstance(module, nn.PoissonNLLLoss):
        return PoissonModuleLoss(module)
    return ModuleLoss(module)


@dataclass(frozen=True, repr=False)
class ModuleLoss(Loss):
    """A module of a prediction and a target. It sees both in the user's units, as it would in a network."""

    module: nn.Module
    offset: float = 0.0
    scale: float = 1.0

    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        # float64: a large offset would swallow the digits that vary.
        pair = (each.double() * self.scale + self.offset for each in (predicted, values))
        losses = self.module(*torch.broadcast_tensors(*pair))
        return (losses / self.scale).to(predicted.dtype)

    def with_link(self, link: Link) -> Self:
        return replace(self, offset=link.offset, scale=link.scale)

    def __repr__(self) -> str:
        names = inspect.signature(type(self.module)).parameters
        options = (f"{name}={value!r}" for name, value in vars(self.module).items() if name in names)
        return f"{type(self.module).__name__}({', '.join(options)})"


class PoissonModuleLoss(ModuleLoss):
    """`PoissonNLLLoss`. The model predicts the rate, whether the module takes that or its logarithm."""

    link = LogLink()
    smoothness = 15.0  # few rates are more than this many times the mean

    def pointwise(self, predicted: Tensor, values: Tensor) -> Tensor:
        return self.link.expect(predicted) - values * predicted


def _require_elementwise(module: nn.Module) -> None:
    """Raise unless the module maps two vectors to a third, each of whose numbers depends on its own place alone."""
    predicted, values = torch.tensor([[0.2, 0.9, 0.4], [0.7, 0.1, 0.5]], dtype=torch.float64, device="cpu")
    try:
        together = module(predicted, values)
        apart = torch.cat([module(*pair) for pair in zip(predicted[:, None], values[:, None], strict=True)])
        is_elementwise = together.shape == apart.shape == (3,) and torch.allclose(together, apart)
    except (TypeError, ValueError, RuntimeError, IndexError, AttributeError):
        is_elementwise = False
    if not is_elementwise:
        raise TypeError(
            f"loss must give one number for each prediction and its target, as torch.nn.L1Loss() does. "
            f"{type(module).__name__} does not."
        )
