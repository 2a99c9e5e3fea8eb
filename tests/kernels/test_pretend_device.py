"""Every method and public call on a pretend GPU: its rules are kept, sums repeat, and the host seldom waits."""

import json
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import ndimage
from sklearn.datasets import load_breast_cancer

import tensorcomp as tc
from planted import SOLVERS, planted, ring_triples, suited
from pretend_cuda import Counts, pretend_cuda
from tensorcomp.engine.loop import Loop
from tensorcomp.kernels import chunking
from tensorcomp.support import devices

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::tensorcomp.ConvergenceWarning", "ignore::tensorcomp.DataWarning"),
]

METHODS = ("VariationalCP", "slice_noise", "kriging", "guided_kriging", "sampling", "CoreNORT", "ADMM")
CHAINED = tc.losses.Laplacian({0: tc.graphs.chain(14)}, tc.losses.Huber(), weight=0.01)
MOST_READS = dict(zip(SOLVERS, (5, 11, 3.5, 3.5, 12, 9, 3, 1.5), strict=True))


def test_it_has_the_rules_of_cuda():
    with pretend_cuda() as device:
        there = torch.ones(3).cuda()
        with pytest.raises(RuntimeError, match="same device"):
            there + torch.ones(3)
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()
        assert (there * 2).sum().item() == 6
    assert (device.counts.operators, device.counts.reads, device.counts.uploads) == (2, 1, 1)


def test_its_atomic_sums_do_not_repeat():
    terms, sums = torch.randn(1000, generator=torch.Generator().manual_seed(0)), set()
    for seed in range(4):
        with pretend_cuda(seed):
            sums.add(torch.zeros(1).cuda().index_add_(0, torch.zeros(1000).long().cuda(), terms.cuda()).item())
    assert len(sums) > 1


def run_twice(work):
    """Return the result of `work`, which must not depend on the order of atomic additions."""
    results = []
    for seed in range(2):
        with pretend_cuda(seed):
            results.append(work())
    np.testing.assert_equal(*results)
    return results[0]


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        *((solver, {}) for solver in SOLVERS),
        *((solver, {"accelerated": False}) for solver in (tc.FaNCL, tc.GHOI, tc.GCG, tc.SymmetricGD)),
        *((solver, {"loss": CHAINED}) for solver in (tc.NORT, tc.CoreNORT, tc.GHOI, tc.GCG, tc.VariationalCP)),
        (tc.FaNCL, {"offsets": True, "loss": tc.losses.CappedL1()}),
        pytest.param(
            tc.Auto, {"blend": dict.fromkeys(METHODS, 1), "effort": 0.05, "max_iter": 120}, marks=pytest.mark.slow
        ),
    ],
)
def test_a_solver_and_its_model(solver, options, tmp_path):
    case = suited(solver)
    case.array[3] = float("nan")
    entries, array = case.data, torch.from_numpy(case.array)
    data = tc.Observations(entries.indices, entries.values, entries.shape, torch.linspace(1, 2, entries.count))

    def work():
        model = tc.complete(data, solver(**{"max_iter": 16 if solver is tc.NORT else 6} | options), device="cuda")
        assert model.to_dense().is_cuda
        assert max(model.ranks) > 0
        model.save(tmp_path / "model")
        results = *model.interval(entries.indices), model.fill(array), model.fold_in(array[:2]).to_dense()
        return [each.cpu().numpy() for each in (*results, tc.load(tmp_path / "model").to("cuda").to_dense())]

    assert all(np.isfinite(result).all() for result in run_twice(work))


@pytest.mark.parametrize("kind", ["series", "one series", "records", "picture"])
def test_the_methods_for_series_tables_and_pictures(kind):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(34, 36)).cumsum(0).cumsum(1)
    given = np.where(rng.random(values.shape) < 0.1, np.nan, values)
    if kind == "series":
        given = pd.DataFrame(given[:, :3], pd.date_range("2024", periods=34, freq="2h")).iloc[::-1]
    if kind == "one series":
        given = pd.Series(given.T.flatten()[:200], pd.date_range("2024", periods=200, freq="2h"))
    if kind == "records":
        given = pd.DataFrame(given[:, :3]).assign(sign=np.where(values[:, 0] > 0, "up", "down"))
        given = given.iloc[rng.permutation(34)].reset_index(drop=True)
    methods = {
        "series": ["regression", "autoregression"],
        "one series": ["autoregression"],
        "records": ["mixture", "twins"],
        "picture": ["smooth", "patches"],
    }

    def work():
        auto = tc.Auto(effort=0.05, max_iter=40, blend=dict.fromkeys(methods[kind], 1))
        model = tc.complete(given, auto, device="cuda")
        assert set(model.summary.settings["blend"]) == set(methods[kind])
        results = model.fill(given), model.draw(given, 1)[0], model.fold_in(given[:2]).fill(given[:2])
        return [np.asarray(result) for result in results]

    assert not any(np.any(pd.isna(result)) for result in run_twice(work))


def test_positive_only_data():
    bought = torch.from_numpy(planted((30, 20), seen=1.0).array).gt(0.5).nonzero().T
    data = tc.Observations(bought, torch.ones(bought.shape[1]), (30, 20))
    solver = tc.VariationalCP(loss=tc.losses.Implicit(), max_rank=3, max_iter=8)
    scores = run_twice(lambda: tc.complete(data, solver, device="cuda").to_dense().cpu().numpy())
    assert scores[tuple(bought)].mean() > scores.mean()


@pytest.mark.filterwarnings("ignore:mode . has no observation")
@pytest.mark.parametrize("method", ["side_prior", "local_kriging", "pair_effects"])
def test_features_coordinates_and_new_slices(method, tmp_path):
    random = np.random.default_rng(0)
    features, times = random.normal(size=(30, 2)), random.random(400)
    indices = np.stack([random.integers(0, size, 900) for size in (28, 4, 400)])
    indices = np.unique(indices, axis=1)
    values = (
        features[indices[0], 0] * np.sin(5 * times[indices[2]]) + indices[1] + 0.1 * random.normal(size=len(indices.T))
    )
    data, auto = tc.Observations(indices, values, (30, 4, 400)), tc.Auto(effort=0.5, blend={method: 1})

    def work():
        model = tc.complete(data, auto, device="cuda", features={0: features}, coordinates={2: times})
        model.save(tmp_path / "model.safetensors")
        blank = model.fold_in(np.full((2, 4, 400), np.nan), features=features[:2])
        later = model.fold_in(np.ones((30, 4, 1)), mode=2, coordinates=[0.5])
        answers = model.predict([[29], [1], [7]]), blank.interval([[0], [1], [7]])[1], later.predict([[3], [1], [0]])
        return torch.cat(answers).cpu().numpy()

    assert np.isfinite(run_twice(work)).all()


def test_empty_slices_along_a_graph():
    places = np.random.default_rng(0).random((30, 2))
    array = np.sin(3 * places @ np.random.default_rng(1).normal(size=(2, 40)))
    array[[3, 11]] = np.nan
    auto = tc.Auto(loss=tc.losses.Laplacian({0: tc.graphs.from_features(places)}), effort=0.05, max_iter=20, max_rank=2)
    assert np.isfinite(run_twice(lambda: tc.complete(array, auto, device="cuda").fill(array))).all()


def test_spikes_are_found_and_reported(tmp_path):
    array = planted((20, 16, 12), seen=0.8).array
    spikes = (np.arange(7),) * 3
    array[spikes] = 40

    def work(device="cuda"):
        model = tc.complete(array, tc.Auto(effort=0.05, max_iter=60), device=device)
        tc.report.write(model, array, tmp_path / "report.html")
        return model.outliers(array)

    found = run_twice(work)
    assert found[spikes].any()
    np.testing.assert_array_equal(found, work("cpu"))


def test_robust_pca():
    array = planted((30, 20), seen=1.0).array
    array[3, 4] += 30
    sparse = run_twice(lambda: tc.robust_pca(array, strength=2.0, max_rank=2, device="cuda").sparse)
    assert np.abs(sparse).argmax() == 3 * 20 + 4


def test_many_regressions(tmp_path):
    rng = np.random.default_rng(0)
    features, tasks = rng.normal(size=(120, 3)), rng.integers(4, size=120)
    targets = features[:, 0] * (1 + tasks)

    def work():
        tc.multitask.fit(features, tasks, targets, strength=0.1, max_rank=2, device="cuda").save(tmp_path / "model")
        return tc.multitask.load(tmp_path / "model").predict(features, tasks).numpy()

    assert np.corrcoef(run_twice(work), targets)[0, 1] > 0.95


def test_measures_and_adapters_take_tensors_on_the_device():
    case = planted()
    with pretend_cuda():
        model = tc.complete(case.data.to("cuda"), tc.VariationalCP(max_iter=6))
        scores, labels = torch.tensor([0.1, 0.4, 0.8]).cuda(), torch.tensor([0.0, 0.0, 1.0]).cuda()
        assert tc.metrics.auc(scores, labels) == 1
        assert tc.metrics.log_loss(scores, labels) == pytest.approx(-np.log([0.9, 0.6, 0.8]).mean())
        assert tc.metrics.congruence(model.factors, model.factors) == pytest.approx(1)
        assert tc.metrics.factor_error(model.factors[0], model.factors[0]) == pytest.approx(0, abs=1e-6)
        again = tc.integrations.from_tensorly(tc.integrations.to_tensorly(model))
        torch.testing.assert_close(again.to_dense().cpu(), model.to_dense().cpu(), check_dtype=False)


EMBEDDINGS = tc.kg.N3(rank=4, strength=0.01, relation_weight=1, max_epochs=0.2, samples=10, paths=False)


@pytest.mark.parametrize(
    ("solver", "operators", "reads"),
    [
        (EMBEDDINGS, 1000, 30),
        (replace(EMBEDDINGS, paths=True), 7500, 350),
        (tc.kg.Propagation(layers=2, senders=4, max_epochs=0.1), 7000, 230),
    ],
    ids=["embeddings", "paths", "messages"],
)
def test_a_link_predictor(solver, operators, reads, tmp_path, monkeypatch):
    def add_in_order(totals, groups, terms):
        return totals.index_put_((groups,), terms, accumulate=True)

    if isinstance(solver, tc.kg.Propagation):  # in a backward pass, the pretend device is taken for the CPU that it is
        monkeypatch.setattr("tensorcomp.kernels.portable.add_by_group", add_in_order)
    graph = tc.kg.load(ring_triples())

    def work():
        there = tc.kg.Graph(graph.entities, graph.relations, graph.train.cuda(), graph.valid.cuda(), graph.test.cuda())
        model = tc.kg.fit(there, solver, device="cuda")
        model.save(tmp_path / "model")
        return tc.kg.evaluate(model, there)["mrr"], model.top_tails("0-0", "next", new=True)

    mrr, tails = run_twice(work)
    assert mrr > 0
    assert len(tails) == 10
    with pretend_cuda() as device:
        tc.kg.fit(graph, solver, device="cuda")
    assert device.counts.operators <= operators
    assert device.counts.reads <= reads


def count_steps(solver, data, monkeypatch):
    """Return the counts of all the iterations of a fit, and their number."""
    counts, steps, step = Counts(), [], Loop._step
    with pretend_cuda() as device:

        def counted(loop, stopping):
            others, device.counts = device.counts, counts
            steps.append(step(loop, stopping))
            device.counts = others

        monkeypatch.setattr(Loop, "_step", counted)
        tc.complete(data, solver, device="cuda")
    return counts, len(steps)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_iteration_reads_little_back_however_many_chunks_there_are(solver, monkeypatch):
    monkeypatch.setattr(chunking, "CPU_CHUNK", 256)
    monkeypatch.setattr(chunking, "GPU_CHUNK", 2**13)
    counts, steps = count_steps(solver(max_iter=14), suited(solver).data, monkeypatch)
    assert 0 < counts.reads / steps <= MOST_READS[solver]


def test_a_sweep_of_the_default_method_is_few_launches(monkeypatch):
    data = planted((60, 50, 40), rank=5, seen=0.2, noise=0.1).data
    counts, steps = count_steps(tc.VariationalCP(max_iter=14), data, monkeypatch)
    assert counts.operators / steps <= 150
    assert counts.uploads == 0
    assert counts.share_in_float64 < 0.1


def test_a_whole_default_call_is_few_launches():
    array = planted((60, 50, 40), rank=5, seen=0.2, noise=0.1).array.astype("float32")
    with pretend_cuda() as device:
        tc.complete(array, device="cuda")
    assert device.counts.operators <= 25_000
    assert device.counts.reads <= 400
    assert device.counts.uploads <= 50


def make_structured(kind):
    random = np.random.default_rng(0)
    if kind == "records":
        whole = load_breast_cancer().data
    elif kind == "series":
        whole = np.sin(np.arange(600)[:, None] / 4 + 6 * random.random(30)) + 0.1 * random.normal(
            size=(600, 30)
        ).cumsum(0)
    else:
        whole = ndimage.gaussian_filter(random.random((64, 64, 3)), (2, 2, 1))
    return np.where(random.random(whole.shape) < 0.2, np.nan, whole).astype("float32")


@pytest.mark.parametrize(
    ("kind", "operators", "reads"), [("records", 20_000, 300), ("series", 46_000, 450), ("picture", 53_000, 450)]
)
def test_a_default_call_on_each_structure_is_bounded_and_repeatable(kind, operators, reads):
    torch.use_deterministic_algorithms(True)
    try:
        with pretend_cuda() as device:
            model = tc.complete(make_structured(kind), device="cuda")
    finally:
        torch.use_deterministic_algorithms(False)
    assert (model.summary.structure, model.summary.device) == (kind, "cuda:0")
    assert device.counts.operators <= operators
    assert device.counts.reads <= reads


def test_it_has_no_repeatable_median_along_a_dimension():
    torch.use_deterministic_algorithms(True)
    try:
        with pretend_cuda(), pytest.raises(RuntimeError, match="deterministic"):
            torch.ones((3, 2), device="cuda").nanmedian(0)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("batch", [2, 16])
def test_the_layers_launches_do_not_grow_with_its_batch(batch):
    arrays = np.stack([planted((8, 7, 6), rank=2, seen=0.6, seed=seed).array for seed in range(batch)])
    with pretend_cuda() as device:
        given = torch.tensor(arrays, dtype=torch.float32, device="cuda", requires_grad=True)
        tc.nn.Completion(rank=2, order=3).to("cuda")(given).sum().backward()
    assert device.counts.operators <= 10_000
    assert device.counts.reads <= 35


def test_the_command_line_writes_everything_for_a_table_with_text_and_skewed_columns(run):
    random = np.random.default_rng(0)
    sizes = random.normal(size=120)
    table = pd.DataFrame({"kind": np.where(sizes > 0, "big", "small"), "mass": np.exp(3 * sizes), "size": sizes})
    table.mask(random.random(table.shape) < 0.15).dropna(how="all").to_csv("table.csv", index=False)
    options = "device=cuda", "solver.effort=0.2", "interval=0.9", "draws=1", "loss=huber", "output=out"
    with (
        pretend_cuda(),
        mock.patch.multiple(torch.cuda, reset_peak_memory_stats=mock.Mock(), max_memory_allocated=lambda _: 0),
    ):
        printed = run("table.csv", *options, reporting=True)
    assert "on cuda:0" in printed.out
    assert json.loads(Path("out/metrics.json").read_text())["device"] == "cuda:0"
    assert pd.read_csv("out/completed.csv")[list(table)].notna().all(axis=None)


def test_the_model_is_saved_before_anything_is_computed_from_it(run):
    with mock.patch("tensorcomp.cli.results.measure_fit", side_effect=RuntimeError), pytest.raises(RuntimeError):
        run("data.npy", "solver=variational_cp", "output=out")
    assert tc.load("out/model.safetensors").shape == planted().array.shape


def test_auto_passes_over_a_gpu_for_small_data_and_over_one_that_fails(monkeypatch):
    array, solver = planted().array, tc.CoreNORT(max_iter=3, tol=1)
    with pretend_cuda():
        small = tc.complete(array, solver, device="auto").summary
        monkeypatch.setattr(devices, "FEWEST_FOR_GPU", 10)
        large = tc.complete(array, solver, device="auto").summary
    assert (small.device, large.device) == ("cpu", "cuda:0")
    assert "too few to gain from a GPU" in small.notes[-1]
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (6, 1))
    with mock.patch.object(torch, "ones", side_effect=RuntimeError("no kernel image is available")):
        device, note = devices.choose_device("auto", 100)
    assert device.type == "cpu"
    assert "no kernel image" in note
    assert "CUDA 12.6" in note


def test_a_gpu_affords_a_method_that_two_cores_do_not():
    class Costly(tc.extend.Method):
        def cost(self, data):
            return 30.0

        def fit(self, data, context):
            return tc.extend.Fit(tc.extend.CP.constant(data.shape, data.values.mean()))

    auto, array = tc.Auto(effort=0.4, max_rank=2, extra_methods=[Costly()]), planted().array
    with pretend_cuda():
        tried = [
            {trial.method for trial in tc.complete(array, auto, device=each).summary.trials} for each in ("cpu", "cuda")
        ]
    assert tried[1] - tried[0] == {"Costly"}


@pytest.mark.parametrize(
    ("device", "processes", "backend"),
    [("auto", 1, "nccl"), ("auto", 2, "gloo"), ("cpu", 1, "gloo"), ("cuda", 2, None)],
)
def test_processes_take_nccl_only_if_each_has_a_gpu(device, processes, backend, monkeypatch):
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(processes))
    with (
        pretend_cuda(),
        mock.patch.object(torch.cuda, "set_device"),
        mock.patch.object(torch.distributed, "init_process_group") as begin,
        mock.patch.object(torch.distributed, "get_backend_config", side_effect=lambda: begin.call_args.args[0]),
    ):
        if backend is None:
            with pytest.raises(ValueError, match="a GPU of its own"):
                tc.distributed.join_group(device)
            return
        assert tc.distributed.join_group(device).type == ("cuda" if backend == "nccl" else "cpu")
    begin.assert_called_once_with(backend)


def test_each_process_of_a_users_own_group_gets_its_own_gpu(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "3")
    answers = {"is_initialized": lambda: True, "get_backend_config": lambda: "cuda:nccl"}
    with (
        pretend_cuda(),
        mock.patch.multiple(torch.distributed, **answers),
        mock.patch.object(torch.cuda, "device_count", return_value=4),
        mock.patch.object(torch.cuda, "set_device") as choose,
    ):
        tc.distributed.join_group()
    choose.assert_called_once_with(3)


def test_the_report_for_a_gpu_has_a_line_for_each_kind_of_work(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    from benchmarks import gpu_report

    answers = {
        "get_device_name": lambda: "Pretend",
        "get_device_capability": lambda: (8, 0),
        "synchronize": lambda: None,
    }
    monkeypatch.setattr(gpu_report, "WORK", {"layer": gpu_report.WORK["layer"], "broken": lambda *_: 1 / 0})
    with pretend_cuda(), mock.patch.multiple(torch.cuda, **answers):
        lines = gpu_report.build_report("FAILED tests/a.py::test_b - why\n1 failed, 3 passed in 2s\n", cells=2000)
    assert "Pretend" in lines[1]
    assert lines[2:4] == ["Checks: 1 failed, 3 passed in 2s", "FAILED tests/a.py::test_b"]
    assert lines[-2].startswith("layer")
    assert "ZeroDivisionError" in lines[-1]
