"""New directions for a mode, from the Gram matrix of an unfolding without its diagonal (Cai et al. 2019)."""

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.subspace import gaussian, leading_eigenvectors
from tensorcomp.observations import Observations, sum_in_chunks
from tensorcomp.support.memory import allocate

# Blocks in the Krylov space that directions come from. Solvers refine them, so they can be rough.
# With less than an entry a fibre, steps are cheap, the spectral gap is narrow, and all depends on the start.
KRYLOV_STEPS = 4
SPARSE_KRYLOV_STEPS = 12


def leading_directions(
    sparse: Observations, mode: int, avoid: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """`count` orthonormal vectors, orthogonal to the orthonormal `avoid`."""
    values, size = sparse.values, sparse.shape[mode]
    typical = (sum_in_chunks(lambda part, _: part.abs(), values, sparse) / sparse.count).clamp(
        min=torch.finfo(values.dtype).tiny
    )
    steps = KRYLOV_STEPS if sparse.density * size >= 1 else SPARSE_KRYLOV_STEPS
    # Products of factors have heavy tails, and the largest entries would each draw an eigenvector to themselves.
    apply = kernels.hollow_gram(
        sparse, mode, lambda entries: torch.div(entries, typical, out=allocate(entries.shape, entries)).tanh_()
    )
    return leading_eigenvectors(apply, gaussian(size, count, values, generator), avoid, steps)
