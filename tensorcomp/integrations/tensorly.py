"""Models as TensorLy's `CPTensor` and `TuckerTensor`, and back."""

from typing import Any

import tensorly
import torch
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor
from torch import Tensor

from tensorcomp.linalg.multilinear import mode_product, unfold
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
    """The same tensor as `model.to_dense()`, on TensorLy's current back end. An offset becomes one more component.

    What is neither a CP nor a Tucker model, such as a blend, comes as the exact Tucker form of its dense tensor.
    """
    form, link = get_parts(model)[:2]
    linear = link.is_linear and not link.is_bounded
    if isinstance(form, WithOffsets) and isinstance(form.base, CP):
        form = form.base.plus(CP.additive(form.offsets))
    if linear and isinstance(form, CP):
        constant = CP.constant(form.shape, form.weights.new_tensor(link.offset))
        whole = form.plus(constant, link.scale).select(list(range(form.rank + bool(link.offset or not form.rank))))
        return CPTensor((_theirs(whole.weights), [_theirs(factor) for factor in whole.factors]))
    tucker = _with_units(form, link) if linear and isinstance(form, Tucker) else _exact_tucker(model.to_dense())
    return TuckerTensor((_theirs(tucker.core), [_theirs(factor) for factor in tucker.factors]))


def from_tensorly(tensor: CPTensor | TuckerTensor) -> Model:
    """A model that predicts that tensor. It has seen no data, so its intervals have no width."""
    if not isinstance(tensor, CPTensor | TuckerTensor):
        raise TypeError(f"from_tensorly takes a CPTensor or a TuckerTensor, got {type(tensor).__name__}")
    middle, factors = tensor
    middle, *factors = (checks.as_floats(checks.as_tensor(part, "each factor")) for part in (middle, *factors))
    kind = CP if isinstance(tensor, CPTensor) else Tucker
    form: Form = kind(middle.to(factors[0]), tuple(factor.to(factors[0]) for factor in factors))
    summary = Summary(
        "TensorLy", {}, "converged", 0, 0.0, 0.0, None, (), notes=("Not fitted here, so no error is known.",)
    )
    return Model(
        FittedParts(
            form,
            IdentityLink(dtype=form.like.dtype),
            PlainTensor(),
            Calibration.normal(form.shape, 0.0, form.like),
            summary,
        )
    )


def _with_units(form: Tucker, link: Link) -> Tucker:
    if link.offset == 0 and form.core.numel():
        return Tucker(form.core * link.scale, form.factors)
    core = torch.nn.functional.pad(form.core * link.scale, (0, 1) * form.core.ndim)
    core[(-1,) * core.ndim] = link.offset
    return Tucker(core, tuple(torch.nn.functional.pad(factor, (0, 1), value=1) for factor in form.factors))


def _exact_tucker(core: Tensor) -> Tucker:
    factors = []
    for mode in range(core.ndim):
        factors.append(torch.linalg.svd(unfold(core, mode), full_matrices=False)[0])
        core = mode_product(core, factors[-1].T, mode)
    return Tucker(core, tuple(factors))


def _theirs(tensor: Tensor) -> Any:
    return tensor.clone() if tensorly.get_backend() == "pytorch" else tensorly.tensor(tensor.cpu().numpy())
