"""Solvers and models as torch modules."""

import copy
import io
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc
from planted import SOLVERS, planted, suited

CASE = planted()
CUBE = torch.from_numpy(CASE.array).float()
CELLS = torch.tensor([[0, 5, 13], [1, 1, 11], [2, 9, 0]])


def make_table(seed=0):
    rng = np.random.default_rng(seed)
    base = rng.normal(size=60)
    table = pd.DataFrame({"size": np.exp(3 * base), "time": 1e9 + base, "side": np.where(base > 0, "up", "down")})
    return table.mask(rng.random(table.shape) < 0.15)


def make_series():
    rng = np.random.default_rng(0)
    return np.where(rng.random((80, 3)) < 0.8, rng.normal(size=(80, 3)).cumsum(0), np.nan)


@pytest.fixture(scope="module")
def model():
    return tc.VariationalCP()(3 * CUBE + 40)


@pytest.mark.parametrize("kind", [*SOLVERS, tc.Auto])
def test_calling_a_solver_is_complete(kind):
    data, solver = suited(kind).array, kind(effort=0.2) if kind is tc.Auto else kind(tol=0.05)
    assert torch.equal(solver(data, seed=1).to_dense(), tc.complete(data, solver, seed=1).to_dense())


@pytest.mark.parametrize("convert", [lambda x: x, lambda x: x.nan_to_num(0).to_sparse()])
def test_data_that_require_a_gradient_get_one_warning(convert):
    data = convert(CUBE.clone().requires_grad_())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tc.VariationalCP(max_rank=2)(data)
        with torch.no_grad():
            tc.VariationalCP(max_rank=2)(data)
    assert ["nn.Completion" in str(each.message) for each in caught] == [True]


def test_a_state_dict_carries_the_scale_the_bounds_and_the_intervals():
    model = tc.VariationalCP(max_rank=2)(CUBE)
    source = tc.VariationalCP(max_rank=2)(100 * CUBE.masked_fill(CUBE > 2, torch.nan), bounds=(None, 200))
    stream, target = io.BytesIO(), torch.nn.Sequential(copy.deepcopy(model))
    torch.save(torch.nn.Sequential(source).state_dict(), stream)
    stream.seek(0)
    target.load_state_dict(torch.load(stream, weights_only=True))
    assert torch.equal(target[0].to_dense(), source.to_dense())
    assert torch.equal(target[0].interval(CELLS)[1], source.interval(CELLS)[1])
    assert target[0].summary.expected_error == source.summary.expected_error


def test_a_state_dict_carries_labels_and_categories():
    solver = tc.VariationalCP(max_rank=1)
    table = make_table().rename(columns=str.upper).replace({"up": "north"})
    source, target = solver(table), solver(make_table())
    target.load_state_dict(source.state_dict())
    pd.testing.assert_frame_equal(target.fill(table), source.fill(table))


def test_a_mismatch_is_an_error_that_changes_nothing(model):
    target, before = copy.deepcopy(model), model.to_dense()
    damaged = model.state_dict() | {"_extra_state": torch.zeros(9, dtype=torch.uint8)}
    for state in (tc.VariationalCP(max_rank=1)(CUBE).state_dict(), tc.GHOI(tol=0.1)(CUBE).state_dict(), damaged):
        with pytest.raises(RuntimeError, match="state_dict"):
            target.load_state_dict(state)
    with pytest.raises(RuntimeError, match="_extra_state"):
        target.load_state_dict({name: each for name, each in model.state_dict().items() if name != "_extra_state"})
    assert torch.equal(target.to_dense(), before)


@pytest.mark.parametrize("data", [CUBE, make_table(), make_series()], ids=["tensor", "table", "series"])
def test_every_answer_survives_a_change_of_precision(data, tmp_path):
    fitted = tc.Auto(effort=0.3)(data)
    doubled = copy.deepcopy(fitted).double()
    assert doubled.to_dense().dtype == torch.float64
    torch.testing.assert_close(doubled.to_dense(), fitted.to_dense().double(), rtol=1e-5, atol=1e-5)
    cell = [[0]] * len(fitted.shape)
    for changed in (doubled, copy.deepcopy(doubled).to(torch.float32), copy.deepcopy(fitted).bfloat16()):
        assert changed.interval(cell)[0].isfinite()
        assert not np.any(pd.isna(np.asarray(changed.draw(data, 1)[0])))
        assert not np.any(pd.isna(np.asarray(changed.fold_in(data).fill(data))))
        changed.save(tmp_path / "model")
        assert torch.equal(tc.load(tmp_path / "model").to_dense(), changed.to_dense())


def test_half_precision_predicts_or_is_refused(model):
    half = copy.deepcopy(model).half()
    assert {part.dtype for part in half.parameters()} == {torch.float16}
    torch.testing.assert_close(half.predict(CELLS), model.predict(CELLS), rtol=0, atol=0.02)
    torch.testing.assert_close(half(CELLS), half.predict(CELLS))
    with pytest.raises(ValueError, match="overflow"):
        tc.VariationalCP(max_rank=1)(make_table()).half()


@pytest.mark.slow
@pytest.mark.parametrize("solver", [tc.VariationalCP(), tc.CoreNORT(), tc.NORT(tol=0.1), tc.Auto(effort=0.3)], ids=str)
def test_forward_compiles_and_exports(solver):
    fitted = solver(3 * CUBE + 40)
    torch.compiler.reset()
    compiled = torch.compile(fitted, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(CELLS), fitted.predict(CELLS))
    compiled(CELLS).sum().backward()
    assert any(part.grad is not None and part.grad.any() for part in fitted.parameters())
    exported = torch.export.export(fitted, (CELLS,), dynamic_shapes=({1: torch.export.Dim.AUTO},)).module()
    torch.testing.assert_close(exported(CELLS.repeat(1, 3)), fitted.predict(CELLS.repeat(1, 3)))
    with pytest.raises(RuntimeError, match="outside"):
        exported(-CELLS)


def test_a_fit_ignores_autocast_and_the_precision_of_products():
    plain = tc.CoreNORT()(CUBE).fill(CUBE)
    torch.set_float32_matmul_precision("medium")
    try:
        seen = set()
        with torch.autocast("cpu", torch.bfloat16):
            model = tc.CoreNORT()(CUBE, progress=lambda _: seen.add(torch.backends.mkldnn.matmul.fp32_precision))
            assert torch.equal(model.fill(CUBE), plain)
            assert model(CELLS).dtype == torch.float32
            assert torch.is_autocast_enabled("cpu")
        assert seen == {"ieee"}
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_to_sparse_gives_the_entries_back():
    sparse = torch.sparse_coo_tensor([[2, 0, 1], [0, 1, 1]], [0.0, 2.0, 3.0], (3, 4), check_invariants=True).coalesce()
    back = tc.Observations.from_sparse(sparse).to_sparse()
    assert back.is_coalesced()
    assert torch.equal(back.indices(), sparse.indices())
    assert torch.equal(back.values(), sparse.values())
    with pytest.raises(ValueError, match="fewer than 2"):
        tc.Observations([[0], [0], [0]], [1.0], (2**30,) * 3).to_sparse()


def test_a_warm_start_on_unchanged_data_is_the_same_model(tmp_path):
    first = tc.Auto(effort=0.3)(CUBE)
    first.save(tmp_path / "model")
    assert torch.equal(tc.complete(CUBE, start=tc.load(tmp_path / "model")).to_dense(), first.to_dense())
    assert tc.complete(CUBE + 1, start=first).summary.iterations > 0
    assert tc.complete(CUBE, start=tc.VariationalCP()(CUBE, time_limit=1e-9)).summary.iterations > 0


def test_fold_in_follows_a_change_of_the_parameters(model):
    tuned, new = copy.deepcopy(model), 3 * CUBE[:2] + 40
    before = tuned.fold_in(new).to_dense()
    assert torch.equal(tuned.fold_in(new).to_dense(), before)
    tuned.parts["factors_1"].data[:3] *= 2
    assert torch.equal(tuned.fold_in(new).to_dense(), copy.deepcopy(tuned).fold_in(new).to_dense())
    assert not torch.allclose(tuned.fold_in(new).to_dense(), before)
