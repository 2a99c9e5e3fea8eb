"""Each adapter against the real library."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sparse
import tensorly
import torch
import xarray

import tensorcomp as tc
from planted import QUICK, generator, planted, rms

CUBE, MATRIX, ONE = planted(), planted((40, 12), seen=0.7), tc.Auto(effort=0.3)
FRAME = pd.DataFrame(MATRIX.array, pd.date_range("2024-01-01", periods=40), list("abcdefghijkl"))
FORMS = {
    "cp": tc.VariationalCP(tol=1e-2),
    "tucker": tc.CoreNORT(tol=1e-2),
    "unfoldings": tc.NORT(tol=1e-2, strength=1),
    "dense": tc.ADMM(tol=1e-2, strength=1),
    "blend": tc.Auto(blend={"VariationalCP": 1, "CoreNORT": 1}),
}


@pytest.fixture(scope="module", params=FORMS)
def model(request):
    return tc.complete(3 * CUBE.array + 40, FORMS[request.param])


def test_a_data_frame_keeps_its_labels_and_types_and_is_matched_by_label(tmp_path):
    frame = FRAME.astype({"a": "float32", "b": "Float64"})
    tc.complete(frame, ONE).save(tmp_path / "model")
    model = tc.load(tmp_path / "model")
    filled = model.fill(frame)
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    np.testing.assert_allclose(filled.to_numpy(float), MATRIX.truth, atol=0.1)
    pd.testing.assert_frame_equal(model.fill(frame.iloc[::-3, [4, 0]]), filled.iloc[::-3, [4, 0]], atol=1e-5)
    asked = model.predict(model.locate(["2024-01-03", pd.Timestamp("2024-01-05")], ["c", "d"]))
    np.testing.assert_allclose(asked, MATRIX.truth[[2, 4], [2, 3]], atol=0.05)
    with pytest.raises(ValueError, match='no label "z"'):
        model.fill(frame.rename(columns={"a": "z"}))


def test_a_series_has_a_level_for_each_mode():
    series = FRAME.stack().sample(frac=1, random_state=0)
    filled = tc.complete(series, ONE).fill(series)
    assert filled.index.equals(series.index)
    np.testing.assert_allclose(filled.unstack(), MATRIX.truth, atol=0.1)


@pytest.mark.parametrize("solver", [ONE, tc.FaNCL(offsets=True, tol=1e-3)], ids=["Auto", "FaNCL"])
def test_columns_in_different_units_are_each_filled_well(solver):
    gains = np.geomspace(1e-4, 1e4, 12)
    frame = (FRAME + 1e5 * (np.arange(12) == 3)) * gains
    model = tc.complete(frame, solver)
    for each in (model, tc.complete(frame, start=model)):
        assert rms(each.fill(frame) / gains - 1e5 * (np.arange(12) == 3) - MATRIX.truth) < 0.03
    low, high = model.interval([[0] * 12, range(12)])
    assert ((high - low).numpy() / gains < 0.5).all()


def test_a_data_array_keeps_its_coordinates_and_may_be_transposed():
    array = xarray.DataArray(np.float32(CUBE.array), {"x": np.arange(14) / 2}, ("x", "y", "z"), "heat", {"units": "K"})
    model = tc.complete(array, ONE)
    filled = model.fill(array.T)
    xarray.testing.assert_identical(filled.where(array.notnull()), array.T)
    assert filled.dtype == np.float32
    np.testing.assert_allclose(filled.T, CUBE.truth, atol=0.06)


@pytest.mark.parametrize("kind", ["coo", "gcxs", "dok"])
def test_pydata_sparse_arrays_give_their_stored_entries(kind):
    data = tc.Observations.from_sparse(sparse.COO.from_numpy(np.nan_to_num(CUBE.array)).asformat(kind))
    assert (data.indices.tolist(), data.values.tolist()) == (CUBE.data.indices.tolist(), CUBE.data.values.tolist())


def test_torch_sparse_tensors_give_their_stored_entries():
    torch_sparse = pytest.importorskip("torch_sparse", reason="it has no wheels")
    data = tc.Observations.from_sparse(torch_sparse.SparseTensor.from_dense(torch.tensor(MATRIX.array).nan_to_num()))
    assert (data.shape, data.values.tolist()) == (MATRIX.data.shape, MATRIX.data.values.tolist())


def test_a_model_goes_to_tensorly_and_back(model):
    theirs = tc.integrations.to_tensorly(model)
    np.testing.assert_allclose(theirs.to_tensor(), model.to_dense(), rtol=1e-5)
    np.testing.assert_allclose(tc.integrations.from_tensorly(theirs).to_dense(), model.to_dense(), rtol=1e-5)
    assert isinstance(theirs, tensorly.cp_tensor.CPTensor) == (model.summary.solver == "VariationalCP")


def test_predictions_are_differentiable(model):
    model, indices = tc.Model(tc.models.model.get_parts(model)).double(), CUBE.data.indices[:, ::9]
    torch.testing.assert_close(model(indices), model.predict(indices))
    model(indices).sum().backward()
    before, change = model.predict(indices).sum(), 0
    with torch.no_grad():
        for part in (each for each in model.parameters() if each.grad is not None):
            step = 1e-7 * torch.randn(part.shape, generator=generator(), dtype=torch.float64)
            part += step
            change += float((part.grad * step).sum())
    assert float(model.predict(indices).sum() - before) == pytest.approx(change, rel=1e-3)


@pytest.mark.filterwarnings("ignore::tensorcomp.DataWarning")
@pytest.mark.slow
def test_the_imputer_passes_scikit_learns_checks():
    from sklearn.utils.estimator_checks import check_estimator

    assert {each["status"] for each in check_estimator(tc.integrations.Imputer(), on_skip=None)} <= {
        "passed",
        "skipped",
    }


def test_the_imputer_fills_new_rows():
    case, gains = planted((150, 12), seen=0.7), np.geomspace(1, 1e3, 12)
    table = pd.DataFrame(case.array * gains, columns=FRAME.columns)
    filled = tc.integrations.Imputer().set_output(transform="pandas").fit(table[:100]).transform(table[100:])
    pd.testing.assert_frame_equal(filled.where(table.notna()), table[100:])
    assert rms(filled / gains - case.truth[100:]) < 0.03


def test_a_run_logs_to_a_lightning_logger(run):
    run("data.npy", "output=out", QUICK, "logger={_target_:pytorch_lightning.loggers.CSVLogger,save_dir:logs}")
    logged, history = (
        pd.read_csv(next(Path("logs").rglob("metrics.csv"))),
        tc.load("out/model.safetensors").summary.history,
    )
    np.testing.assert_allclose(logged.train_error, [record.train_error for record in history])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_trainer_fine_tunes_a_model():
    from pytorch_lightning import Trainer

    model, changed = tc.complete(CUBE.array, ONE), 1.2 * CUBE.array
    trainer = Trainer(
        max_epochs=60, logger=False, enable_checkpointing=False, enable_progress_bar=False, accelerator="cpu"
    )
    trainer.fit(tc.integrations.FineTuner(model, changed, learning_rate=0.01))
    assert rms(model.to_dense().numpy() - 1.2 * CUBE.truth) < 0.03


def test_a_missing_extra_gives_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    (tmp_path / "a.xlsx").touch()
    with pytest.raises(ImportError, match=re.escape(f"pip install --editable '{Path(__file__).parents[1]}[files]'")):
        tc.read(tmp_path / "a.xlsx")


@pytest.mark.slow
def test_importing_the_package_imports_no_heavy_library():
    code = "import sys, tensorcomp; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    )
    assert not loaded & {"llvmlite", "scipy", "pyarrow", "matplotlib", "pandas", "hydra", "PIL", "tensorly", "sklearn"}
    assert "jinja2" not in loaded
