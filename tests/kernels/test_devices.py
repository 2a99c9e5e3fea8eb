"""The choice of device, and agreement on each back end, with a GPU among them where there is one."""

import pytest
import torch

import tensorcomp as tc
from planted import SOLVERS, planted, suited
from tensorcomp.kernels import chunking
from tensorcomp.support.devices import find_device


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_back_end_and_device_recovers_the_tensor(solver, device):
    case = suited(solver)
    model = tc.complete(case.data, solver(tol=1e-3), device=device)
    assert model.to_dense().device.type == device.type
    assert case.error(model) < 0.015


@pytest.mark.parametrize("name", ["gpu", "cuda:99", "meta"])
def test_a_device_that_is_not_there_is_refused(name):
    with pytest.raises(ValueError, match="device"):
        tc.complete(planted().data, device=name)


def test_auto_is_a_gpu_if_there_is_one_that_works(monkeypatch):
    monkeypatch.setattr("tensorcomp.support.devices.probe_gpu", lambda: None)
    for present, expected in ((True, "cuda"), (False, "cpu")):
        monkeypatch.setattr(torch.cuda, "is_available", lambda present=present: present)
        assert find_device("auto").type == expected


def test_chunks_follow_the_free_memory_and_running_out_gives_advice(monkeypatch):
    for free, expected in ((2**40, chunking.GPU_CHUNK), (3 * 2**24, 2**20)):
        monkeypatch.setattr(chunking, "count_free_bytes", lambda _, free=free: free)
        assert chunking.count_chunk_numbers(torch.device("cuda"), 4) == expected

    def exhausted(_):
        raise torch.OutOfMemoryError

    with pytest.raises(MemoryError, match="Lower max_rank"):
        tc.complete(planted().data, progress=exhausted)


def test_a_fit_does_without_tf32_and_leaves_the_setting_as_it_was():
    products, seen = torch.backends.cuda.matmul, set()
    before, products.fp32_precision = products.fp32_precision, "tf32"
    try:
        tc.complete(planted().data, tc.VariationalCP(), progress=lambda _: seen.add(products.fp32_precision))
        assert products.fp32_precision == "tf32"
    finally:
        products.fp32_precision = before
    assert seen == {"ieee"}
