"""Each kernel against its dense formula, on random shapes, ranks and patterns."""

import functools
from typing import NamedTuple

import numpy as np
import pytest
import tensorly
import torch

from tensorcomp import kernels
from tensorcomp.kernels import chunking, passes, portable
from tensorcomp.kernels.cpu import compiling, sums
from tensorcomp.observations import Observations, get_pattern


class Case(NamedTuple):
    data: Observations
    dense: np.ndarray  # zero where unobserved
    weights: np.ndarray  # zero where unobserved
    mode: int
    rng: np.random.Generator

    def random(self, *shape):
        return torch.from_numpy(self.rng.standard_normal(shape)).to(self.data.values)

    def at_entries(self, dense):
        return dense[tuple(self.data.indices.cpu().numpy())]

    def cp(self):
        rank = self.rng.choice([1, 3, 8, 16, 17, 37, 59])
        return [self.random(size, rank) for size in self.data.shape]

    def tucker(self):
        ranks = self.rng.integers(1, 5, self.data.order)
        ranks[self.rng.integers(len(ranks))] = self.rng.choice([1, 9, 19])
        return self.random(*ranks), [self.random(*sizes) for sizes in zip(self.data.shape, ranks, strict=True)]


@pytest.fixture(params=range(16))
def case(request, device, monkeypatch):
    """Orders 2 to 5 in both precisions, with skewed and empty slices, cut into many chunks, batches and tasks."""
    seed = request.param
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(chunking, "CPU_CHUNK", 2000)
    monkeypatch.setattr(chunking, "GPU_CHUNK", 2000)
    monkeypatch.setattr(passes, "GRAM_BATCH", 3000)
    monkeypatch.setattr(passes, "LONG_SUM", 20)
    monkeypatch.setattr(portable, "LONGEST_SUM", 7)
    monkeypatch.setattr(compiling, "WORK_PER_THREAD", 1)
    monkeypatch.setattr(sums, "LONGEST_PIECE", 50)
    monkeypatch.setattr(sums, "BLOCK_BYTES", 0)
    monkeypatch.setattr(sums, "SHORTEST_BLOCK", 11)
    monkeypatch.setattr(passes, "ROW_COST", rng.choice([0, 3, 1000]))
    order = 2 + seed % 4
    shape = tuple(rng.integers(1, [300, 30, 12, 8][order - 2], order))
    observed = rng.random(shape) < rng.choice([0.05, 0.6]) * rng.random(shape[:1] + (1,) * (order - 1)) ** 2
    observed[rng.integers(shape[0])] = True
    dense = rng.standard_normal(shape) * observed
    weighted = seed >= 8
    weights = (rng.random(shape) + 0.1 if weighted else 1.0) * observed
    dtype = np.float32 if seed // 4 % 2 else np.float64
    each = weights[observed].astype(dtype) if weighted else None
    data = Observations(np.nonzero(observed), dense[observed].astype(dtype), shape, each).to(device)
    torch.set_num_threads(3)
    yield Case(data, dense, weights, int(rng.integers(order)), rng)
    torch.set_num_threads(1)


def plain(tensor):
    return tensor.cpu().double().numpy()


def assert_matches(actual, expected):
    tolerance = (2e-5 if actual.dtype == torch.float32 else 1e-12) * max(np.abs(expected).max(), 1)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(plain(actual), expected, atol=tolerance, rtol=0)


def khatri_rao(factors, mode):
    return tensorly.tenalg.khatri_rao([plain(factor) for factor in factors], skip_matrix=mode)


def assert_systems_match(case, design, matrix):
    grams, moments = map(torch.cat, zip(*kernels.iterate_row_systems(case.data, design, case.mode), strict=True))
    weights = tensorly.unfold(case.weights, case.mode)
    assert_matches(grams, np.stack([matrix.T * row @ matrix for row in weights]))
    assert_matches(moments, weights * tensorly.unfold(case.dense, case.mode) @ matrix)


def test_cp_values_equal_the_dense_tensor(case):
    factors = case.cp()
    dense = tensorly.cp_to_tensor((None, [plain(factor) for factor in factors]))
    assert_matches(kernels.evaluate_cp(case.data.indices, factors), case.at_entries(dense))


def test_mttkrp_equals_the_unfolding_times_the_khatri_rao_product(case):
    factors = case.cp()
    expected = tensorly.unfold(case.dense, case.mode) @ khatri_rao(factors, case.mode)
    assert_matches(kernels.compute_mttkrp(case.data, factors, case.mode), expected)


def test_cp_row_systems_equal_the_dense_normal_equations(case):
    factors = case.cp()
    assert_systems_match(case, kernels.make_cp_design(factors, case.mode), khatri_rao(factors, case.mode))


def test_tucker_values_equal_the_dense_tensor_in_any_order(case):
    core, factors = case.tucker()
    dense = tensorly.tenalg.multi_mode_dot(plain(core), [plain(factor) for factor in factors])
    assert_matches(kernels.evaluate_tucker(case.data.indices.flip(1), core, factors), case.at_entries(dense)[::-1])


def test_tucker_row_systems_equal_the_dense_normal_equations(case):
    core, factors = case.tucker()
    others = functools.reduce(np.kron, [plain(factor) for mode, factor in enumerate(factors) if mode != case.mode])
    design = kernels.make_tucker_design(core, factors, case.mode, case.data.count)
    assert_systems_match(case, design, others @ tensorly.unfold(plain(core), case.mode).T)


def test_core_adjoint_equals_the_dense_projection(case):
    _, factors = case.tucker()
    expected = tensorly.tenalg.multi_mode_dot(case.dense, [plain(factor).T for factor in factors])
    assert_matches(kernels.project_to_core(get_pattern(case.data), case.data.values, factors), expected)


def test_unfolding_kernels_equal_dense_products(case):
    data, mode = case.data, case.mode
    unfolded = tensorly.unfold(case.dense, mode)
    width = case.rng.choice([1, 5, 20])
    left, right = (case.random(size, width) for size in unfolded.shape)
    sparse = get_pattern(data), data.values, mode
    assert_matches(kernels.multiply_unfolding(*sparse, right), unfolded @ plain(right))
    assert_matches(kernels.multiply_transposed_unfolding(*sparse, left), unfolded.T @ plain(left))
    folded = tensorly.fold(plain(left) @ plain(right).T, mode, data.shape)
    assert_matches(kernels.evaluate_unfolding(data.indices, data.shape, mode, left, right), case.at_entries(folded))


def test_hollow_gram_equals_the_dense_gram_without_its_diagonal(case):
    unfolded = tensorly.unfold(case.dense, case.mode)
    gram = unfolded @ unfolded.T
    np.fill_diagonal(gram, 0)
    block = case.random(len(gram), case.rng.choice([1, 5, 20]))
    assert_matches(kernels.make_hollow_gram(case.data, case.mode)(block), gram @ plain(block))


def test_an_unknown_back_end_is_refused(monkeypatch):
    monkeypatch.setenv("TENSORCOMP_BACKEND", "fortran")
    with pytest.raises(ValueError, match='"llvm", "torch" or "triton"'):
        kernels.evaluate_cp(torch.zeros(2, 1, dtype=torch.int32), [torch.ones(1, 1)] * 2)


@pytest.mark.parametrize("count", [1, 3, 4, 5, 7, 9])
def test_cp_values_of_a_few_entries(count):
    generator = torch.Generator().manual_seed(count)
    factors, indices = torch.randn(3, 6, 5, generator=generator), torch.randint(6, (3, count), generator=generator)
    expected = torch.einsum("ir,jr,kr->ijk", *factors)[tuple(indices)]
    assert_matches(kernels.evaluate_cp(indices.int(), list(factors)), plain(expected))


def test_sums_over_a_million_entries_keep_their_digits(device):
    """Equal terms are the worst case, since every addition rounds the same way."""
    shape, value = (1100, 1000, 2), 0.1
    data = Observations.from_dense(torch.full(shape, value)).to(device)
    factors = [torch.full((size, 2), 1.1, device=device) for size in shape]
    count, product, pattern = shape[0] * shape[1], 1.1**2, get_pattern(data)
    grams, moments = kernels.build_row_systems(data, kernels.make_cp_design(factors, 2), 2)
    columns = torch.full((count, 1), product, device=device)
    for actual, expected in (
        (kernels.compute_mttkrp(data, factors, 2), value * product),
        (moments, value * product),
        (grams, product**2),
        (kernels.sum_slices(pattern, data.values, 2), value),
        (kernels.multiply_unfolding(pattern, data.values, 2, columns), value * product),
        (kernels.project_to_core(pattern, data.values, factors), 2 * value * 1.1**3),
    ):
        np.testing.assert_allclose(plain(actual), count * expected, rtol=5e-5)


def test_each_ordering_is_the_cyclic_sort_of_the_entries(case):
    data, mode = case.data, case.mode
    indices, rows = data.indices.cpu().numpy(), kernels.sort_by_mode(data, mode)
    order = np.lexsort(np.roll(indices, -mode, 0)[::-1])
    np.testing.assert_array_equal(rows.indices.cpu(), np.delete(indices, mode, 0)[:, order])
    np.testing.assert_array_equal(kernels.expand_row_indices(rows.starts, data.count).cpu(), indices[mode, order])
    np.testing.assert_array_equal(rows.values.cpu(), data.values.cpu()[order])


def test_the_former_name_of_the_default_back_end_still_works(monkeypatch):
    monkeypatch.setenv("TENSORCOMP_BACKEND", "numba")
    assert kernels.evaluate_cp(torch.zeros(2, 1, dtype=torch.int32), [torch.full((1, 3), 2.0)] * 2).item() == 12
