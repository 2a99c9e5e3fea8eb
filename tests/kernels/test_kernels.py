"""Each kernel against its dense formula, on random shapes, ranks and patterns."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import tensorly
import torch

import tensorcomp
from tensorcomp import kernels
from tensorcomp.kernels import passes, portable, tucker
from tensorcomp.kernels.cpu import compiling
from tensorcomp.kernels.cpu.vectors import VECTOR_BYTES
from tensorcomp.observations import Observations, pattern_of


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
        rank = self.rng.choice([1, 3, 8, 16, 17, 37])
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
    monkeypatch.setattr(portable, "CPU_CHUNK", 2000)
    monkeypatch.setattr(portable, "GPU_CHUNK", 2000)
    monkeypatch.setattr(passes, "GRAM_BATCH", 3000)
    monkeypatch.setattr(compiling, "WORK_PER_TASK", 1)
    monkeypatch.setattr(tucker, "ROW_COST", rng.choice([0, 3, 1000]))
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
    grams, moments = map(torch.cat, zip(*kernels.row_systems(case.data, design, case.mode), strict=True))
    weights = tensorly.unfold(case.weights, case.mode)
    assert_matches(grams, np.stack([matrix.T * row @ matrix for row in weights]))
    assert_matches(moments, weights * tensorly.unfold(case.dense, case.mode) @ matrix)


def test_cp_values_equal_the_dense_tensor(case):
    factors = case.cp()
    dense = tensorly.cp_to_tensor((None, [plain(factor) for factor in factors]))
    assert_matches(kernels.cp_values(case.data.indices, factors), case.at_entries(dense))


def test_mttkrp_equals_the_unfolding_times_the_khatri_rao_product(case):
    factors = case.cp()
    expected = tensorly.unfold(case.dense, case.mode) @ khatri_rao(factors, case.mode)
    assert_matches(kernels.mttkrp(case.data, factors, case.mode), expected)


def test_cp_row_systems_equal_the_dense_normal_equations(case):
    factors = case.cp()
    assert_systems_match(case, kernels.cp_design(factors, case.mode), khatri_rao(factors, case.mode))


def test_tucker_values_equal_the_dense_tensor_in_any_order(case):
    core, factors = case.tucker()
    dense = tensorly.tenalg.multi_mode_dot(plain(core), [plain(factor) for factor in factors])
    assert_matches(kernels.tucker_values(case.data.indices.flip(1), core, factors), case.at_entries(dense)[::-1])


def test_tucker_row_systems_equal_the_dense_normal_equations(case):
    core, factors = case.tucker()
    others = functools.reduce(np.kron, [plain(factor) for mode, factor in enumerate(factors) if mode != case.mode])
    design = kernels.tucker_design(core, factors, case.mode, case.data.count)
    assert_systems_match(case, design, others @ tensorly.unfold(plain(core), case.mode).T)


def test_core_adjoint_equals_the_dense_projection(case):
    _, factors = case.tucker()
    expected = tensorly.tenalg.multi_mode_dot(case.dense, [plain(factor).T for factor in factors])
    assert_matches(kernels.core_adjoint(pattern_of(case.data), case.data.values, factors), expected)


def test_unfolding_kernels_equal_dense_products(case):
    data, mode = case.data, case.mode
    unfolded = tensorly.unfold(case.dense, mode)
    width = case.rng.choice([1, 5, 20])
    left, right = (case.random(size, width) for size in unfolded.shape)
    sparse = pattern_of(data), data.values, mode
    assert_matches(kernels.unfolding_times(*sparse, right), unfolded @ plain(right))
    assert_matches(kernels.unfolding_transposed_times(*sparse, left), unfolded.T @ plain(left))
    folded = tensorly.fold(plain(left) @ plain(right).T, mode, data.shape)
    assert_matches(kernels.unfolding_values(data.indices, data.shape, mode, left, right), case.at_entries(folded))


def test_hollow_gram_equals_the_dense_gram_without_its_diagonal(case):
    unfolded = tensorly.unfold(case.dense, case.mode)
    gram = unfolded @ unfolded.T
    np.fill_diagonal(gram, 0)
    block = case.random(len(gram), case.rng.choice([1, 5, 20]))
    assert_matches(kernels.hollow_gram(pattern_of(case.data), case.data.values, case.mode)(block), gram @ plain(block))


def test_an_unknown_back_end_is_refused(monkeypatch):
    monkeypatch.setenv("TENSORCOMP_BACKEND", "fortran")
    with pytest.raises(ValueError, match='"numba", "torch" or "triton"'):
        kernels.cp_values(torch.zeros(2, 1, dtype=torch.int32), [torch.ones(1, 1)] * 2)


PROBE = """
import torch
from tensorcomp import kernels
from tensorcomp.kernels.cpu import loops
torch.set_num_threads(1)
value = kernels.cp_values(torch.zeros(2, 1, dtype=torch.int32), [torch.full((1, 3), 2.0)] * 2)
print(value.item(), torch.get_num_threads(), sum(loops.values.stats.cache_hits.values()))
"""


def probe(folder, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "TENSORCOMP"))}
    command = [sys.executable, "-c", PROBE]
    done = subprocess.run(command, cwd=folder, env=inherited | environment, capture_output=True, text=True, check=True)
    return done.stdout.split()


@pytest.mark.slow
def test_compiled_code_is_cached_and_torch_keeps_its_threads(tmp_path):
    probe(tmp_path)
    assert probe(tmp_path) == ["12.0", "1", "1"]


AGREEMENT = """
import os, torch
from tensorcomp import Observations, kernels
draws = torch.Generator().manual_seed(0)
data = Observations.from_dense(torch.randn(9, 8, 7, generator=draws), torch.rand(9, 8, 7, generator=draws) < 0.5)
factors, results = [torch.randn(size, 37, generator=draws) for size in data.shape], []
for os.environ["TENSORCOMP_BACKEND"] in ("numba", "torch"):
    grams = kernels.all_row_systems(data, kernels.cp_design(factors, 1), 1).grams
    results.append([grams, kernels.mttkrp(data, factors, 1), kernels.cp_values(data.indices, factors)])
torch.testing.assert_close(*results, atol=1e-3, rtol=1e-4)
from tensorcomp.kernels.cpu.vectors import VECTOR_BYTES
print(VECTOR_BYTES)
"""


@pytest.mark.parametrize(("name", "features", "width"), [("generic", "", "16"), ("haswell", "+avx,+avx2,+fma", "32")])
@pytest.mark.slow
def test_the_vector_code_is_right_on_other_processors(name, features, width):
    if name == "haswell" and torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        pytest.skip("needs AVX2")
    if name == "haswell" and VECTOR_BYTES == 32:
        pytest.skip("every other test runs this code")
    environment = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    done = subprocess.run(
        [sys.executable, "-c", AGREEMENT], env=environment, capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == width


@pytest.mark.slow
def test_kernels_run_when_no_cache_can_be_written(tmp_path):
    package = tmp_path / "tensorcomp"
    shutil.copytree(Path(tensorcomp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the folder's place stops even root, which ignores permissions.
    blocker = package / "kernels" / "cpu" / "__pycache__"
    blocker.touch()
    assert probe(tmp_path, HOME=str(blocker), XDG_CACHE_HOME=str(blocker)) == ["12.0", "1", "0"]


@pytest.mark.parametrize("count", [1, 3, 4, 5, 7, 9])
def test_cp_values_of_a_few_entries(count):
    generator = torch.Generator().manual_seed(count)
    factors, indices = torch.randn(3, 6, 5, generator=generator), torch.randint(6, (3, count), generator=generator)
    expected = torch.einsum("ir,jr,kr->ijk", *factors)[tuple(indices)]
    assert_matches(kernels.cp_values(indices.int(), list(factors)), plain(expected))
