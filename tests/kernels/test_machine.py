"""The CPU kernels on other processors, in forked processes, and with their cache in any state."""

import multiprocessing
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

import tensorcomp as tc
from planted import generator, planted
from tensorcomp import kernels
from tensorcomp.kernels.cpu import compiling, entries
from tensorcomp.support import clock


@pytest.fixture
def several_threads(monkeypatch):
    monkeypatch.setattr(compiling, "WORK_PER_THREAD", 1)
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


def run_every_pass(rank, dtype):
    data = tc.Observations.from_dense(torch.tensor(planted().array, dtype=dtype))
    factors = [torch.randn(size, rank, generator=generator(size), dtype=dtype) for size in data.shape]
    grams, moments = kernels.build_row_systems(data, kernels.make_cp_design(factors, 1), 1)
    systems = kernels.Systems(grams, moments, ridges=torch.full_like(moments, 50))
    sums = kernels.compute_mttkrp(data, factors, 1), kernels.make_hollow_gram(data, 1)(factors[1])
    return grams, *sums, kernels.evaluate_cp(data.indices, factors), kernels.invert_rows(systems, 0 * moments)


@pytest.mark.parametrize(("rank", "dtype"), [(3, torch.float32), (37, torch.float32), (21, torch.float64)])
@pytest.mark.parametrize("width", [16, 32, 64])
def test_the_kernels_are_right_at_every_width_of_vector(width, rank, dtype, monkeypatch):
    """LLVM splits vectors that are wider than this processor's."""
    monkeypatch.setattr(compiling, "detect_processor", lambda: compiling.Processor("generic", "", width))
    ours = run_every_pass(rank, dtype)
    monkeypatch.setenv("TENSORCOMP_BACKEND", "torch")
    torch.testing.assert_close(ours, run_every_pass(rank, dtype), atol=1e-3, rtol=1e-4)


@pytest.mark.usefixtures("several_threads")
def test_plain_threads_serve_where_torch_has_no_openmp(monkeypatch):
    expected = run_every_pass(9, torch.float32)
    monkeypatch.setattr(compiling, "_PARALLEL", None)
    torch.testing.assert_close(run_every_pass(9, torch.float32), expected, atol=0, rtol=0)


def complete_array(array):
    torch.ones(10**6).cos()  # torch's own threads must work too
    return tc.complete(array, tc.VariationalCP()).to_dense().numpy()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.usefixtures("several_threads")
def test_a_forked_worker_fits_on_several_threads_and_so_does_its_parent_afterwards():
    array = planted().array
    expected = complete_array(array)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(complete_array, (array,)).get(timeout=120), expected)
    np.testing.assert_array_equal(complete_array(array), expected)
    assert torch.get_num_threads() == 3


def test_the_cache_saves_compiling_and_survives_damage_and_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    compiled, machine_code = [], compiling._emit_machine_code
    monkeypatch.setattr(compiling, "_emit_machine_code", lambda *given: compiled.append(1) or machine_code(*given))

    def count_compilations(folder):
        compiled.clear()
        monkeypatch.setenv("TENSORCOMP_CACHE_DIR", str(folder))
        monkeypatch.setattr(entries._evaluate_entries, "_compiled", {})
        assert kernels.evaluate_cp(torch.zeros(2, 1, dtype=torch.int32), [torch.full((1, 3), 2.0)] * 2).item() == 12
        return len(compiled)

    assert (count_compilations(tmp_path), count_compilations(tmp_path)) == (1, 0)
    (file,) = tmp_path.glob("*/*")
    file.write_bytes(file.read_bytes()[:-9])
    assert (count_compilations(tmp_path), count_compilations(tmp_path)) == (1, 0)
    for shared in (file, file.parent):  # code that others could have written is not run
        shared.chmod(0o777)
        assert count_compilations(tmp_path) == 1
        shared.chmod(0o700)
    assert (count_compilations(file), count_compilations(file)) == (
        1,
        1,
    )  # a file in the folder's place stops even root


def test_compiling_is_not_on_a_fits_clock(monkeypatch):
    moments = iter([0.0, 1.0, 61.0, 62.0])
    monkeypatch.setattr(clock, "_LOST", clock._Lost())
    with monkeypatch.context() as patch:
        patch.setattr(time, "perf_counter", moments.__next__)
        began = clock.read_clock()
        with clock.pause_clock():
            pass
        elapsed = clock.read_clock() - began
    assert elapsed == 2


@pytest.mark.slow
def test_a_seed_gives_the_same_model_with_nothing_compiled_and_with_everything(tmp_path):
    np.save(tmp_path / "data.npy", planted(noise=0.1).array)
    script = "import numpy, tensorcomp; print(tensorcomp.complete(numpy.load('data.npy')).to_dense().tolist())"
    environment = os.environ | {"TENSORCOMP_CACHE_DIR": str(tmp_path / "cache")}
    cold, warm = (subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment) for _ in "12")
    assert cold == warm
