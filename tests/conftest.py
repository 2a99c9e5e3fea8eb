import pytest
import torch

# The problems are small, so tests gain more from parallel processes than from threads.
torch.set_num_threads(1)

CUDA = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"))


@pytest.fixture(params=["numba", "torch", CUDA])
def device(request, monkeypatch):
    """Runs a test on each back end on the CPU, and on CUDA where there is one."""
    monkeypatch.setenv("TENSORCOMP_BACKEND", "numba" if request.param == "numba" else "torch")
    return torch.device("cuda" if request.param == "cuda" else "cpu")
