import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from planted import planted
from pretend_cuda import pretend_cuda
from tensorcomp import report
from tensorcomp.cli import main
from tensorcomp.planning.request import Request

# The problems are small, so tests gain more from parallel processes than from threads.
torch.set_num_threads(1)

CUDA = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"))


def pytest_addoption(parser):
    parser.addoption("--pretend", action="store_true", help="fit on the pretend GPU unless a test names a device")
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture
def pretend_gpu(monkeypatch):
    """Makes the pretend device the default one. Only the package is held to its rules, and not the test itself."""
    convert = Request.convert_entries

    def convert_to_device(request, *arguments):
        return convert(replace(request, device="cuda") if request.device in (None, "auto") else request, *arguments)

    monkeypatch.setattr(Request, "convert_entries", convert_to_device)
    with pretend_cuda() as device:
        device.is_lenient = True
        yield device


@pytest.fixture(autouse=True)
def pretend_on_request(request):
    if request.config.getoption("--pretend"):
        request.getfixturevalue("pretend_gpu")


@pytest.fixture(params=["llvm", "torch", CUDA])
def device(request, monkeypatch):
    """Runs a test on each back end on the CPU, and on CUDA where there is one."""
    monkeypatch.setenv("TENSORCOMP_BACKEND", "torch" if request.param == "torch" else "")
    return torch.device("cuda" if request.param == "cuda" else "cpu")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder that holds data.npy, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", planted().array)

    def run(*arguments, reporting=False):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["tensorcomp", *arguments])
            if not reporting:  # its plots take longer than most of these fits
                patch.setattr(report, "write", lambda *_: None, raising=False)
            main()
        return capsys.readouterr()

    return run
