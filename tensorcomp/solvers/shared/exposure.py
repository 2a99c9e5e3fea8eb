"""What the pattern of the observed entries says of each slice.

Which films a person has rated tells of their taste, and films that are often rated are better liked.
"""

import torch
from torch import Tensor

from tensorcomp.linalg.factorisations import qr
from tensorcomp.observations import Observations, assemble, get_pattern
from tensorcomp.solvers.shared.spectral_start import leading_directions

# A pattern is informative if the slices' counts vary by this many times what chance would give.
UNEVEN = 10.0
# The most features, and the slices that it takes to learn from each.
FEATURES, SLICES_EACH = 16, 30


def exposure(data: Observations, mode: int) -> Tensor:
    """Orthonormal columns of mean zero (size, features): the logarithm of the counts, and the pattern's spectrum."""
    pattern, size = get_pattern(data), data.shape[mode]
    counts, width = pattern.count_slice_entries(mode).to(data.dtype), min(FEATURES, size // SLICES_EACH)
    if width < 2 or counts.var() < UNEVEN * counts.mean():
        return data.values.new_zeros((size, 0))
    ones = assemble(pattern, torch.ones_like(data.values), None)
    spectrum = leading_directions(
        ones, mode, ones.values.new_zeros((size, 0)), width - 1, torch.Generator("cpu").manual_seed(0)
    )
    tastes = spectrum / spectrum.norm(dim=1, keepdim=True).clamp(min=torch.finfo(data.dtype).tiny)
    return qr(torch.cat([torch.ones_like(counts)[:, None], counts.log1p()[:, None], tastes], 1))[0][:, 1:]
