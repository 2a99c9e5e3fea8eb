import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import tensorcomp as tc
from planted import planted
from tensorcomp.models.model import get_parts

CASE = planted()
SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def model():
    return tc.complete(CASE.array, tc.CoreNORT())


@pytest.mark.parametrize("share", [0.02, 0.5])
@pytest.mark.parametrize("convert", [np.array, np.float32, torch.tensor, np.ma.masked_invalid])
def test_fill_keeps_the_type_and_the_observed_entries(model, convert, share):
    gaps = np.random.default_rng(0).random(model.shape) < share
    array = convert(np.where(gaps, np.nan, 5.0))
    filled = model.fill(array)
    assert (type(filled), filled.dtype) == (type(array), array.dtype)
    assert (np.asarray(filled)[~gaps] == 5).all()
    np.testing.assert_allclose(np.asarray(filled)[gaps], CASE.truth[gaps], atol=0.05)
    assert np.isnan(np.asarray(array)[gaps]).all()


def test_integers_with_a_mask_are_filled_without_rounding(model):
    filled = model.fill(np.full(model.shape, 200, np.uint8), CASE.seen)
    np.testing.assert_allclose(filled, np.where(CASE.seen, 200, CASE.truth), atol=0.05)


def test_predict_equals_the_dense_tensor_in_the_order_asked(model):
    indices = [[3, 0, 3], [1, 11, 1], [9, 0, 9]]
    torch.testing.assert_close(model.predict(indices), model.to_dense()[tuple(indices)], atol=1e-5, rtol=0)
    assert model.predict(torch.zeros(3, 0)).shape == (0,)


def test_wrong_queries_are_refused(model):
    with pytest.raises(ValueError, match="index 14 in mode 0"):
        model.predict([[14], [0], [0]])
    with pytest.raises(ValueError, match="the model's shape"):
        model.fill(np.zeros((2, 2)))


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.safetensors")), ids=lambda path: path.stem)
def test_files_of_every_format_version_open_whole(path):
    model, expected = tc.load(path), json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(model.to_dense().flatten(), expected["values"], rtol=1e-5)
    assert list(model.ranks) == expected["ranks"]
    assert model.summary.solver == expected["solver"]
    assert len(model.summary.history) == model.summary.iterations == expected["iterations"]
    if model.summary.structure == "positive-only":  # which has no intervals
        return
    low, high = model.interval(np.indices(model.shape).reshape(len(model.shape), -1)[:, :3])
    assert not (low > high).any()  # a category has no interval
    if "highs" in expected:  # from version 2
        np.testing.assert_allclose(high, expected["highs"], rtol=1e-5)
        assert [list(axis.labels) for axis in model.axes] == expected["labels"]


@pytest.mark.parametrize(("name", "tails"), json.loads((SAVED / "links" / "tails.json").read_text()).items())
def test_link_predictors_of_every_format_version_open_whole(name, tails):
    model = tc.kg.load_model(SAVED / "links" / f"{name}.safetensors")
    assert dict(model.top_tails("a", "r", time=model.times[-1] if model.times else None)) == pytest.approx(
        tails, rel=1e-4, abs=1e-6
    )


def test_a_failed_save_leaves_the_earlier_file(model, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    path = tmp_path / "model.safetensors"
    path.write_bytes(b"earlier")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        model.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda raw: raw[:-10], "damaged"),
        (lambda raw: b"", "damaged"),
        (lambda raw: raw[:-1] + bytes([raw[-1] ^ 1]), "checksum"),
        (lambda raw: raw.replace(b"converged", b"Converged"), "checksum"),
        (lambda raw: raw.replace(b'"version":"4"', b'"version":"9"'), "version 9.*Upgrade"),
        (lambda raw: safetensors.torch.save({"weight": torch.ones(1)}), "not a tensorcomp model"),
    ],
)
def test_a_damaged_or_foreign_file_is_a_clear_error(model, tmp_path, damage, message):
    path = tmp_path / "model.safetensors"
    model.save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        tc.load(path)


@pytest.mark.parametrize(
    ("name", "structure", "link"),
    [
        ("v1-cp", "tensor", "IdentityLink"),
        ("v1-labels", "tensor", "LogitLink"),
        ("v3-records", "records", "IdentityLink"),
        ("v3-series", "series", "IdentityLink"),
        ("v3-picture", "picture", "IdentityLink"),
        ("v3-positive", "positive-only", "IdentityLink"),
        ("v3-root", "tensor", "RootLink"),
        ("v4-series", "series", "IdentityLink"),
    ],
)
def test_an_earlier_file_has_its_structure_and_link_and_can_be_used_and_saved_again(name, structure, link, tmp_path):
    tc.load(SAVED / f"{name}.safetensors").save(tmp_path / "model")
    model = tc.load(tmp_path / "model")
    assert (model.summary.structure, type(get_parts(model).link).__name__) == (structure, link)
    if "new" in (expected := json.loads((SAVED / f"{name}.json").read_text())):  # as the release that saved it found
        new = np.array(expected["new"], float)
        np.testing.assert_allclose(model.fold_in(new).to_dense(), expected["folded"], rtol=1e-3, atol=1e-4)
