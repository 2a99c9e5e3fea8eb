import math

import numpy as np
import pytest
import scipy.sparse
import torch

import tensorcomp as tc
from tensorcomp.observations import as_observations, sum_entries
from tensorcomp.observations.sorting import sort_lexicographically

CLEAN = np.array([[1.0, 0.0, 3.0], [4.0, 5.0, 0.0]])
SEEN = np.array([[True, True, False], [False, True, True]])
EXPECTED = {(0, 0): 1, (0, 1): 0, (1, 1): 5, (1, 2): 0}


def entries(data):
    return dict(zip(map(tuple, data.indices.T.tolist()), data.values.tolist(), strict=True))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("array", "mask"),
    [
        (np.where(SEEN, CLEAN, np.nan), None),
        (np.where(SEEN, CLEAN, np.nan), np.ones_like(SEEN)),
        (np.where(SEEN, CLEAN, np.inf), SEEN),
        (np.ma.array(CLEAN, mask=~SEEN), None),
        (np.ma.array(CLEAN.astype(np.uint8), mask=~SEEN), None),
        (CLEAN, SEEN.astype(float)),
        (CLEAN.tolist(), SEEN.tolist()),
        (CLEAN[::-1, ::-1].copy()[::-1, ::-1], SEEN),
        (np.asfortranarray(CLEAN), read_only(SEEN)),
        (read_only(CLEAN), SEEN),
        (torch.tensor(CLEAN.T).T, torch.tensor(SEEN)),
        (torch.tensor(CLEAN).bfloat16(), SEEN),
        *[(CLEAN.astype(kind), SEEN) for kind in ("u1", "u2", "u4", "u8", "i1", "f2", ">f8", np.longdouble)],
    ],
)
def test_every_spelling_of_a_dense_array_gives_the_same_entries(array, mask):
    data = tc.Observations.from_dense(array, mask)
    assert (entries(data), data.shape) == (EXPECTED, (2, 3))


def test_booleans_are_zeros_and_ones():
    assert tc.Observations.from_dense(SEEN).values.tolist() == [1, 1, 0, 0, 1, 1]


def test_the_callers_arrays_are_neither_changed_nor_kept():
    indices, values = torch.tensor([[0, 0, 1, 1], [0, 1, 0, 1]], dtype=torch.int32), torch.tensor([1.0, 2, 3, 4])
    data = tc.Observations(indices, values, (2, 2))
    tc.complete(data)
    assert values.tolist() == data.values.tolist() == [1, 2, 3, 4]
    indices.zero_(), values.zero_()
    assert entries(data)[1, 1] == 4


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("kind", ["torch coo", "torch csr", "coo", "csr", "csc"])
def test_sparse_tensors_keep_stored_zeros_and_sum_repeats(kind):
    indices, values = [[0, 0, 1, 1, 1], [0, 1, 1, 2, 1]], [1.0, 0.0, 2.0, 0.0, 3.0]
    if kind.startswith("torch"):
        array = torch.sparse_coo_tensor(indices, values, (2, 3))
        array = array.to_sparse_csr() if kind.endswith("csr") else array
    else:
        array = scipy.sparse.coo_array((values, indices), (2, 3)).asformat(kind)
    assert entries(as_observations(array)) == EXPECTED


def test_a_repeated_position_takes_the_weighted_mean_with_a_warning():
    with pytest.warns(tc.DataWarning, match=r"2 entries repeat an earlier position, such as \(1, 0\)"):
        data = tc.Observations([[1, 0, 1, 1], [0, 0, 0, 0]], [1.0, 9.0, 2.0, 6.0], (2, 1), [1, 1, 2, 5])
    assert entries(data) == {(0, 0): 9, (1, 0): 35 / 8}
    assert data.weights.tolist() == [1, 8]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([[0, -1], [0, 0]], [1, 2], (2, 2)), ValueError, "entry 1 has index -1 in mode 0"),
        (([[0, 1], [2, 0]], [1, 2], (2, 2)), ValueError, "entry 0 has index 2 in mode 1.*below the mode's size, 2"),
        (([[0, 2**32], [0, 0]], [1, 2], (2, 2)), ValueError, "index 4294967296"),
        (([[0, 1], [0, 1]], [1, np.inf], (2, 2)), ValueError, r"finite, but entry 1 at \(1, 1\) has inf"),
        (([[0, 1], [0, 1]], [np.nan, 1], (2, 2)), ValueError, "finite, but entry 0"),
        (([[0, 1], [0, 1]], [1, 2], (2, 2), [1, -1]), ValueError, "weights must not be negative, but entry 1"),
        (([[0, 1], [0, 1]], [1, 2], (2, 2), [0, 0]), ValueError, "no observed entries"),
        (([[], []], [], (2, 2)), ValueError, "no observed entries"),
        (([[0, 0], [0, 1], [1, 1]], [1, 2, 3], (2, 2)), ValueError, "Transpose"),
        (([[0, 1], [0, 1]], [1], (2, 2)), ValueError, r"values must have shape \(2,\)"),
        (([[0.5], [0]], [1], (2, 2)), TypeError, "indices must be integers"),
        (([[0], [0]], [1j], (2, 2)), TypeError, "real"),
        (([[0]], [1], (2,)), ValueError, "at least 2 modes"),
    ],
)
def test_bad_entries_are_named_with_the_rule(arguments, error, message):
    with pytest.raises(error, match=message):
        tc.Observations(*arguments)


@pytest.mark.parametrize(("mask", "message"), [(SEEN.T, "the array's shape"), (SEEN * 0.5, "only True or 1")])
def test_a_bad_mask_is_refused(mask, message):
    with pytest.raises(ValueError, match=message):
        tc.Observations.from_dense(CLEAN, mask)


@pytest.mark.parametrize("seed", range(6))
def test_sorting_equals_numpys_however_many_cells_there_are(seed):
    rng = np.random.default_rng(seed)
    shape = rng.choice([2, 50, 2**31 - 1], 5).tolist()
    indices = np.stack([rng.choice(rng.integers(size, size=4), 300) for size in shape])
    modes = rng.permutation(5)[: 1 + seed % 5].tolist()
    order = sort_lexicographically(torch.from_numpy(indices).int(), shape, modes)
    np.testing.assert_array_equal(order, np.lexsort(indices[modes[::-1]]))


@pytest.mark.parametrize("count", [7, 50_000, 1_000_003])
def test_a_total_is_far_more_exact_than_its_float32_terms(count):
    terms = torch.rand(count, generator=torch.Generator().manual_seed(0))
    assert float(sum_entries(terms, as_observations(CLEAN))) == pytest.approx(math.fsum(terms.tolist()), rel=5e-9)
