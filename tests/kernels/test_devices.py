"""That every tensor follows the data's device, checked without a GPU; and agreement with one, where there is one."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tensorcomp as tc
from planted import SOLVERS, generator, planted, ring_triples, suited
from tensorcomp.engine.loop import Loop
from tensorcomp.engine.monitor import Monitor
from tensorcomp.engine.problem import Problem
from tensorcomp.engine.stopping import StoppingRule
from tensorcomp.kernels import portable
from tensorcomp.request import usable_device

MOST_READS = dict(zip(SOLVERS, (14, 34, 10, 10, 33, 26, 5, 12), strict=True))

METHODS = ("VariationalCP", "slice_noise", "kriging", "guided_kriging", "sampling", "CoreNORT", "ADMM")
CHAINED = tc.losses.Laplacian({0: tc.graphs.chain(14)}, tc.losses.Huber(), weight=0.01)


class NoStrayTensors(TorchDispatchMode):
    """With "meta" as the default device, a meta tensor is one that was made without naming a device."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        if any(isinstance(leaf, torch.Tensor) and leaf.is_meta for leaf in tree_leaves((args, kwargs, result))):
            raise AssertionError(f"{operator} met a tensor on the default device")
        return result


def test_the_check_finds_a_stray_tensor():
    with torch.device("meta"), NoStrayTensors(), pytest.raises(AssertionError, match="default device"):
        torch.zeros(3)


@pytest.mark.filterwarnings("ignore::tensorcomp.ConvergenceWarning", "ignore::tensorcomp.DataWarning")
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        *((solver, {}) for solver in SOLVERS),
        *((solver, {"accelerated": False}) for solver in (tc.FaNCL, tc.GHOI, tc.GCG, tc.SymmetricGD)),
        *((solver, {"loss": CHAINED}) for solver in (tc.NORT, tc.CoreNORT, tc.GHOI, tc.GCG)),
        (tc.Auto, {"blend": dict.fromkeys(METHODS, 1), "effort": 0.05, "max_iter": 400}),
        (tc.FaNCL, {"offsets": True, "loss": tc.losses.CappedL1()}),
    ],
)
def test_no_tensor_is_made_on_the_default_device(solver, options, monkeypatch):
    monkeypatch.setenv("TENSORCOMP_BACKEND", "torch")
    case = suited(solver)
    case.array[3] = float("nan")
    entries, array = case.data, torch.from_numpy(case.array)
    weights = torch.linspace(1, 2, entries.count)
    with torch.device("meta"), NoStrayTensors():
        model = tc.complete(
            tc.Observations(entries.indices, entries.values, entries.shape, weights),
            solver(**{"max_iter": 16} | options),
        )
        results = *model.interval(entries.indices), model.fill(array), model.fold_in(array[:2]).to_dense()
    assert all(result.isfinite().all() for result in results)
    assert max(model.ranks) > 0


@pytest.mark.parametrize("kind", ["series", "records", "picture"])
def test_nor_by_the_methods_for_series_tables_and_pictures(kind, monkeypatch):
    monkeypatch.setenv("TENSORCOMP_BACKEND", "torch")
    rng = np.random.default_rng(0)
    values = rng.normal(size=(34, 36)).cumsum(0).cumsum(1)
    given = np.where(rng.random(values.shape) < 0.1, np.nan, values)
    if kind == "series":
        given = pd.DataFrame(given[:, :3], pd.date_range("2024", periods=34, freq="2h")).iloc[::-1]
    if kind == "records":
        given = (
            pd.DataFrame(given[:, :3]).assign(sign=np.where(values[:, 0] > 0, "up", "down")).iloc[rng.permutation(34)]
        )
        given = given.reset_index(drop=True)
    methods = {
        "series": ["regression", "autoregression"],
        "records": ["mixture", "twins"],
        "picture": ["smooth", "patches"],
    }
    auto = tc.Auto(effort=0.05, max_iter=40, blend=dict.fromkeys(methods[kind], 1))
    with torch.device("meta"), NoStrayTensors():
        model = tc.complete(given, auto)
        results = model.fill(given), model.draw(given, 1)[0], model.fold_in(given[:2]).fill(given[:2])
    assert not any(np.any(pd.isna(result)) for result in results)
    assert set(model.summary.settings["blend"]) == set(methods[kind])


def test_nor_by_a_link_predictor():
    graph = tc.kg.load(ring_triples())
    with torch.device("meta"), NoStrayTensors():
        model = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, relation_weight=1, max_epochs=0.2, samples=10))
        assert tc.kg.evaluate(model, graph)["mrr"] > 0
        assert len(model.top_tails("0-0", "next", new=True)) == 10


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


class HostReads(TorchDispatchMode):
    """Counts the operators that make the host wait for a GPU."""

    WAITING = (
        "_local_scalar_dense",
        "nonzero",
        "_unique2",
        "unique_dim",
        "bincount",
        "_linalg_check_errors",
        "_linalg_eigh",
    )
    count = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.__name__.partition(".")[0]
        by_mask = name == "index" and any(each is not None and each.dtype == torch.bool for each in args[1])
        self.count += by_mask or name in (*self.WAITING, "item", "is_nonzero", "linalg_eigh", "linalg_svd")
        return operator(*args, **kwargs or {})


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_iteration_reads_little_back_however_many_chunks_there_are(solver, monkeypatch):
    monkeypatch.setenv("TENSORCOMP_BACKEND", "torch")
    monkeypatch.setattr(portable, "CPU_CHUNK", 256)
    options, data = solver(), suited(solver).data
    problem = Problem(options.prepare(data), 1.0 * (options.max_strength(data, (0,) * data.order) > 0), generator())
    loop = Loop(options, problem, None, Monitor(2))
    loop.grow()
    loop.run(StoppingRule("fit", tol=-1))
    loop.monitor = Monitor(2)
    with HostReads() as reads:
        loop.run(StoppingRule("fit", tol=-1))
    assert any(loop.iterate.ranks)
    assert 0 < reads.count / 2 <= MOST_READS[solver]


def test_auto_is_a_gpu_if_there_is_one(monkeypatch):
    for present, expected in ((True, "cuda"), (False, "cpu")):
        monkeypatch.setattr(torch.cuda, "is_available", lambda present=present: present)
        assert usable_device("auto").type == expected


def test_chunks_follow_the_free_memory_and_running_out_gives_advice(monkeypatch):
    for free, expected in ((2**40, portable.GPU_CHUNK), (3 * 2**24, 2**20)):
        monkeypatch.setattr(portable, "available_bytes", lambda _, free=free: free)
        assert portable.chunk_numbers(torch.device("cuda"), 4) == expected

    def exhausted(_):
        raise torch.OutOfMemoryError

    with pytest.raises(MemoryError, match="Lower max_rank"):
        tc.complete(planted().data, progress=exhausted)
