"""The searches that a user of another library would run. Each tells whether it ended before its deadline."""

import itertools
import time

import numpy as np
import scipy.sparse
import torch
from tensorly.decomposition import parafac

import tensorcomp as tc

# A grid of higher ranks and fewer iterations is used beyond this many cells.
LARGE = 4_000_000


def densified(data: tc.Observations) -> tuple[torch.Tensor, torch.Tensor]:
    dense, mask = torch.zeros((2, *data.shape))
    dense[tuple(data.indices)], mask[tuple(data.indices)] = data.values, 1
    return dense, mask


def tensorly_grid(data: tc.Observations, deadline: float) -> bool:
    dense, mask = (tensor.numpy() for tensor in densified(data))

    def late(*_: object) -> bool:
        return time.perf_counter() > deadline

    ranks, iterations = ((16, 32), 300) if dense.size > LARGE else ((3, 5, 10, 20), 1000)
    for rank in ranks:
        options = {"n_iter_max": iterations, "init": "random", "random_state": 0, "return_errors": True}
        parafac(dense, rank, mask=mask, callback=late, **options)
        if late():
            return False
    return True


def cmfrec_grid(data: tc.Observations, deadline: float) -> bool:
    from cmfrec import CMF

    ratings = scipy.sparse.coo_array((data.values.numpy(), tuple(data.indices.numpy())), data.shape)
    for rank, strength in itertools.product((10, 40), (5.0, 10.0, 20.0, 40.0)):
        if time.perf_counter() > deadline:
            return False
        CMF(k=rank, lambda_=strength, nthreads=torch.get_num_threads(), verbose=False).fit(ratings.astype(np.float32))
    return True
