"""The leading singular values and vectors of any form's unfolding, from its fibres."""

import math

import torch
from torch import Tensor

from tensorcomp.linalg.multilinear import unfold
from tensorcomp.models.forms import Form

# A larger tensor is judged by a sample of its fibres.
WHOLE, SAMPLED_VALUES, FEWEST_FIBRES, MOST_FIBRES = 2**23, 2**20, 16, 2048
MOST_VALUES = 40


def compute_spectrum(form: Form, mode: int) -> tuple[Tensor, Tensor]:
    """Values up to a common factor, without those of rounding's size; and vectors (size, count)."""
    count = min(max(SAMPLED_VALUES // form.shape[mode], FEWEST_FIBRES), MOST_FIBRES)
    fibres = unfold(form.dense(), mode) if math.prod(form.shape) <= WHOLE else sample_fibres(form, mode, count)
    sketch = torch.randn(
        fibres.shape[1],
        min(2 * MOST_VALUES, *fibres.shape),
        generator=torch.Generator("cpu").manual_seed(0),
        device="cpu",
    )
    basis = torch.linalg.qr(fibres @ sketch.to(fibres))[0]
    rotation, values, _ = torch.linalg.svd(basis.T @ fibres, full_matrices=False)
    kept = int((values[:MOST_VALUES] > 1e-5 * values[0]).sum())
    return values[:kept], basis @ rotation[:, :kept]


def sample_fibres(form: Form, mode: int, count: int) -> Tensor:
    """(size, count), the same in every call."""
    size, generator = form.shape[mode], torch.Generator("cpu").manual_seed(0)
    places = torch.stack([torch.randint(each, (count,), generator=generator, device="cpu") for each in form.shape])
    indices = places.int().to(form.like.device).repeat(1, size)
    indices[mode] = torch.arange(size, device=indices.device).repeat_interleave(count)
    return form.values(indices).view(size, count)
