"""Models as TensorLy's `CPTensor` and `TuckerTensor`, and back."""

from typing import Any

import tensorly
import torch
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor
from torch import Tensor

from tensorcomp.linalg.multilinear import multiply_mode, unfold
from tensorcomp.losses.links import IdentityLink, Link
from tensorcomp.models import Model
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import CP, Form, Tucker, WithOffsets
from tensorcomp.models.model import get_parts
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.summary import Summary
from tensorcomp.observations import checks
from tensorcomp.structures import PlainTensor


def to_tensorly(model: Model) -> CPTensor | TuckerTensor:
    """Convert a model to TensorLy's factors, on its current back end. An offset becomes one more component.

    Args:
        model: from `complete` or `load`.

    Returns:
        A `CPTensor` or a `TuckerTensor` that equals `model.to_dense()`. What is neither a CP nor a Tucker model, such
        as a blend, comes as the exact Tucker form of its dense tensor.

    Example:
        >>> round(float(tc.integrations.to_tensorly(model).to_tensor()[2, 3]))
        12
    """
    form, link = get_parts(model)[:2]
    is_linear = link.is_linear and not link.is_bounded
    if isinstance(form, WithOffsets) and isinstance(form.base, CP):
        form = form.base.plus(CP.from_offsets(form.offsets))
    if is_linear and isinstance(form, CP):
        constant = CP.constant(form.shape, form.weights.new_tensor(link.offset))
        rank = form.rank + 1 if link.offset or not form.rank else form.rank
        whole = form.plus(constant, link.scale).select(list(range(rank)))
        return CPTensor((_to_backend(whole.weights), [_to_backend(factor) for factor in whole.factors]))
    if is_linear and isinstance(form, Tucker):
        tucker = _absorb_link(form, link)
    else:
        tucker = _decompose_exactly(model.to_dense())
    return TuckerTensor((_to_backend(tucker.core), [_to_backend(factor) for factor in tucker.factors]))


def from_tensorly(tensor: CPTensor | TuckerTensor) -> Model:
    """Convert TensorLy's factors to a model.

    Args:
        tensor: a `CPTensor` or a `TuckerTensor`.

    Returns:
        A model that predicts that tensor. It has seen no data, so its intervals have no width.

    Raises:
        TypeError: if the tensor is of another kind.

    Example:
        >>> from tensorly.random import random_cp
        >>> tc.integrations.from_tensorly(random_cp((4, 3, 2), rank=2)).shape
        (4, 3, 2)
    """
    if not isinstance(tensor, CPTensor | TuckerTensor):
        raise TypeError(f"from_tensorly takes a CPTensor or a TuckerTensor, got {type(tensor).__name__}")
    middle, factors = tensor
    middle, *factors = (checks.as_floats(checks.as_tensor(part, "each factor")) for part in (middle, *factors))
    kind = CP if isinstance(tensor, CPTensor) else Tucker
    form: Form = kind(middle.to(factors[0]), tuple(factor.to(factors[0]) for factor in factors))
    summary = Summary("TensorLy", {}, "converged", 0, 0.0, 0.0, None, ())
    summary = summary.add_note("Not fitted here, so no error is known.")
    calibration = Calibration.normal(form.shape, 0.0, form.like)
    return Model(FittedParts(form, IdentityLink(dtype=form.like.dtype), PlainTensor(), calibration, summary))


def _absorb_link(form: Tucker, link: Link) -> Tucker:
    """Return the form in the data's units: with the link's scale in its core, and its offset as one more component."""
    if link.offset == 0 and form.core.numel():
        return Tucker(form.core * link.scale, form.factors)
    core = torch.nn.functional.pad(form.core * link.scale, (0, 1) * form.core.ndim)
    core[(-1,) * core.ndim] = link.offset
    return Tucker(core, tuple(torch.nn.functional.pad(factor, (0, 1), value=1) for factor in form.factors))


def _decompose_exactly(core: Tensor) -> Tucker:
    """Return the higher-order SVD of a dense tensor, with nothing cut off."""
    factors = []
    for mode in range(core.ndim):
        factors.append(torch.linalg.svd(unfold(core, mode), full_matrices=False)[0])
        core = multiply_mode(core, factors[-1].T, mode)
    return Tucker(core, tuple(factors))


def _to_backend(tensor: Tensor) -> Any:
    """Return the tensor as one of TensorLy's current back end."""
    return tensor.clone() if tensorly.get_backend() == "pytorch" else tensorly.tensor(tensor.cpu().numpy())
