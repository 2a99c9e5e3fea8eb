"""The Triton kernels: in the interpreter, compiled with no GPU, and on one where there is one."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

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
def test_they_compile_for_sm_80_and_sm_90(tmp_path):
    built = check("build", "cpu", TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path)).splitlines()
    assert built == [f"{name} {target}" for name in ("values", "row_sums", "row_systems") for target in (80, 90)]


@pytest.mark.parametrize("fault", [lambda *_: torch.ones(1), lambda *_: 1 / 0], ids=["mismatch", "failure"])
def test_a_faulty_kernel_gives_way_to_torch_with_one_warning(fault, monkeypatch, recwarn):
    monkeypatch.setenv("TENSORCOMP_BACKEND", "triton")
    monkeypatch.setattr(gpu, "verdicts", {})
    monkeypatch.setattr("tensorcomp.kernels.gpu.launches.values", fault)
    for _ in range(2):
        assert kernels.cp_values(torch.zeros(2, 1, dtype=torch.int32), [torch.full((1, 3), 2.0)] * 2).item() == 12
    assert sum("values is not used" in str(each.message) for each in recwarn) == 1
