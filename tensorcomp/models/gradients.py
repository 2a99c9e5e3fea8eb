"""A form's entries in plain torch, which autograd can follow. The kernels are faster, and it cannot follow them."""

import math
from functools import reduce
from operator import mul

import torch
from torch import Tensor

from tensorcomp.models.blend import Blend
from tensorcomp.models.cp import CP
from tensorcomp.models.forms import Form, Tucker, UnfoldedSum, WithOffsets


def differentiable_values(form: Form, indices: Tensor) -> Tensor:
    match form:
        case CP(weights, factors):
            return reduce(mul, (each[index] for each, index in zip(factors, indices, strict=True))) @ weights
        case Tucker(core, factors):
            rows = factors[0][indices[0]] @ core.flatten(1)
            for mode in range(1, core.ndim):
                rows = rows.view(len(rows), core.shape[mode], math.prod(core.shape[mode + 1 :]))
                rows = torch.einsum("er,erc->ec", factors[mode][indices[mode]], rows)
            return rows[:, 0]
        case UnfoldedSum(sizes, modes, lefts, rights):
            terms = []
            for mode, left, right in zip(modes, lefts, rights, strict=True):
                others = [other for other in range(len(sizes)) if other != mode]
                columns = right.reshape(*(sizes[other] for other in others), right.shape[1])[tuple(indices[others])]
                terms.append((left[indices[mode]] * columns).sum(1))
            return torch.stack(terms).sum(0)
        case WithOffsets(base, offsets):
            shifts = (offset[index] for offset, index in zip(offsets, indices, strict=True))
            return sum(shifts, differentiable_values(base, indices))
        case Blend(parts, shares):
            terms = [share * differentiable_values(part, indices) for part, share in zip(parts, shares, strict=True)]
            return torch.stack(terms).sum(0)
    return form.dense()[tuple(indices)]
