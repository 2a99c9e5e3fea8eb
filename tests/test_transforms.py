"""What every transform promises: a model of the changed entries becomes one of the data, and the other way round."""

import numpy as np
import pandas as pd
import pytest
import torch

import tensorcomp as tc
from cases import as_hourly
from tensorcomp.losses.links import IdentityLink
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import Dense
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.summary import Summary
from tensorcomp.observations import Axis, densify, get_axes
from tensorcomp.observations.kinds import Count, Empty, Real
from tensorcomp.structures.series.grid import TimeGrid
from tensorcomp.structures.tensor import PlainTensor
from tensorcomp.transforms.base import Transform
from tensorcomp.transforms.columns import Columns
from tensorcomp.transforms.empty_slices import EmptySlices
from tensorcomp.transforms.standardisation import Standardisation


def build_transforms():
    rng = np.random.default_rng(0)
    matrix = np.where(rng.random((40, 4)) < 0.1, np.nan, rng.normal(size=(40, 4)))
    table = pd.DataFrame({"id": range(40), "a": matrix[:, 0], "b": np.exp(4 * matrix[:, 1]), "c": list("xyzx") * 10})
    unlike = tc.Observations.from_dense(as_hourly(matrix * [1, 1e3, 1e-3, 1] + [0, 0, 0, 1e4]))
    shuffled = tc.Observations.from_dense(as_hourly(matrix).iloc[rng.permutation(40)[:32]])
    matrix[[3, 17]], matrix[:, 2] = np.nan, np.nan
    gapped, columns = tc.Observations.from_dense(matrix), tc.Observations.from_dense(table)
    observed = {mode: torch.tensor(~np.isnan(matrix).all(1 - mode)) for mode in (0, 1)}
    return {
        "Columns": (columns, Columns.fit(columns, automatic=True)),
        "Standardisation": (unlike, Standardisation.fit(unlike, automatic=True)),
        "TimeGrid": (shuffled, TimeGrid.lay_out(shuffled.axes, 0, shuffled.device)),
        "EmptySlices": (gapped, EmptySlices.keep(observed, get_axes(gapped))),
    }


TRANSFORMS = build_transforms()
every_transform = pytest.mark.parametrize(("data", "transform"), TRANSFORMS.values(), ids=TRANSFORMS)


def make_exact_model(data):
    """It has each entry's value, and as its held-out sample the entries themselves."""
    form = Dense(densify(data).nan_to_num(0), data.shape)
    calibration = Calibration.normal(data.shape, 0.1, form.like)
    calibration = Calibration(**vars(calibration) | {"sample": (data.indices, data.values, data.values)})
    summary = Summary("exact", {}, "converged", 0, 0.0, 0.0, 0.0, ())
    return FittedParts(form, IdentityLink(dtype=data.dtype), PlainTensor(), calibration, summary)


def test_every_transform_of_the_package_is_tested():
    elsewhere = {"Mirror", "Codes"}  # see test_symmetry.py and test_valid_values.py
    assert {kind.__name__ for kind in Transform.__subclasses__()} == {*TRANSFORMS, *elsewhere}


@every_transform
def test_the_changed_entries_are_in_order_and_have_axes_of_their_shape(data, transform):
    changed = transform.apply(data)
    assert tuple(map(len, changed.axes)) == changed.shape
    assert torch.equal(tc.Observations(changed.indices, changed.values, changed.shape).indices, changed.indices)
    assert transform.changes_values == (set(changed.values.tolist()) != set(data.values.tolist()))


@every_transform
def test_each_changed_entry_comes_from_an_entry_with_the_same_labels(data, transform):
    changed = transform.apply(data)
    sources = transform.invert_indices(changed.indices)
    assert not densify(data)[tuple(sources)].isnan().any()
    for old, new, olds, news in zip(
        get_axes(data), changed.axes, sources.tolist(), changed.indices.tolist(), strict=True
    ):
        assert [str(old.labels[each]) for each in olds] == [str(new.labels[each]) for each in news]


@every_transform
def test_an_exact_model_of_the_changed_entries_becomes_an_exact_model_of_the_data(data, transform):
    changed = transform.apply(data)
    parts, cells = transform.invert(make_exact_model(changed)), transform.invert_indices(changed.indices)
    model = tc.Model(parts)
    assert model.shape == data.shape
    torch.testing.assert_close(model.predict(cells), densify(data)[tuple(cells)])
    low, high = model.interval(cells)
    assert not (low >= high).any()
    indices, actual, predicted = parts.calibration.sample
    torch.testing.assert_close(actual, densify(data)[tuple(indices)])
    torch.testing.assert_close(predicted, actual)


@every_transform
def test_a_model_of_the_data_becomes_a_start_of_the_changed_shape(data, transform):
    changed = transform.apply(data)
    start = transform.apply_to_model(transform.invert(make_exact_model(changed)))
    assert start.form.shape == changed.shape
    if not transform.changes_values:
        torch.testing.assert_close(start.form.values(changed.indices), changed.values)


def test_an_axis_keeps_all_that_it_knows_of_the_slices_that_are_taken():
    axis = Axis(
        "site",
        ("a", "b", "c"),
        variables=(Real(), Count(), Real()),
        coordinates=np.array([1.0, 2.0, 4.0]),
        features=torch.eye(3),
        graph=tc.graphs.chain(3),
    )
    moved, selected = axis.take(np.array([1, -1, 0])), axis.take(np.array([1, 2]))
    assert (list(moved.labels), moved.variables, moved.graph) == (["b", "", "a"], (Count(), Empty(), Real()), None)
    np.testing.assert_array_equal(moved.coordinates, [2, np.nan, 1])
    np.testing.assert_array_equal(moved.features, [[0, 1, 0], [np.nan] * 3, [1, 0, 0]])
    assert (selected.find_labels(["c", "a"]), selected.graph.ends.tolist()) == ([1, -1], [[0], [1]])
