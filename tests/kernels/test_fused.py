"""The Triton kernels: in the interpreter, compiled with no GPU, and on one where there is one."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import tensorcomp as tc
from conftest import CUDA
from tensorcomp import kernels
from tensorcomp.kernels import gpu

pytestmark = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="needs Triton")


def check(*arguments, **environment):
    command = [sys.executable, Path(__file__).with_name("fused_checks.py"), *arguments]
    environment["PYTHONPATH"] = str(Path(__file__).parents[1])
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("place", ["cpu", CUDA])
@pytest.mark.slow
def test_the_fused_kernels_agree_with_torch(place):
    check("agree", place, TRITON_INTERPRET=str(int(place == "cpu")))


@pytest.mark.slow
def test_they_compile_for_three_generations_and_spill_no_registers(tmp_path):
    report = check("build", "cpu", TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path), TRITON_DUMP_PTXAS_LOG="1")
    names = "evaluate_entries", "sum_rows", "build_row_systems", "invert", "solve", "fit_chains", "draw_chains"
    assert set(report.splitlines()) == {f"{name} {target} 0" for name in names for target in (80, 86, 90)}


def test_the_reference_is_within_the_tolerance_on_a_slice_of_millions(monkeypatch):
    monkeypatch.setenv("TENSORCOMP_BACKEND", "torch")
    count = 3_000_000
    indices = torch.stack([torch.zeros(count, dtype=torch.int32), torch.arange(count, dtype=torch.int32)])
    data = tc.Observations(indices, torch.full((count,), 0.1), (1, count))
    factors = [torch.ones(1, 1), torch.full((count, 1), 0.7)]
    grams, moments = kernels.build_row_systems(data, kernels.make_cp_design(factors, 0), 0)
    found = [each.item() / count for each in (kernels.compute_mttkrp(data, factors, 0), moments, grams)]
    assert found == pytest.approx([0.07, 0.07, 0.49], rel=gpu.TOLERANCE[torch.float32] / 10)


@pytest.mark.parametrize("fault", [lambda *_: torch.ones(1), lambda *_: 1 / 0], ids=["mismatch", "failure"])
def test_a_faulty_kernel_gives_way_to_torch_with_one_warning(fault, monkeypatch, recwarn):
    monkeypatch.setenv("TENSORCOMP_BACKEND", "triton")
    monkeypatch.setattr(gpu, "verdicts", {})
    monkeypatch.setattr("tensorcomp.kernels.gpu.launches.evaluate_entries", fault)
    for _ in range(2):
        assert kernels.evaluate_cp(torch.zeros(2, 1, dtype=torch.int32), [torch.full((1, 3), 2.0)] * 2).item() == 12
    assert sum("values is not used" in str(each.message) for each in recwarn) == 1
