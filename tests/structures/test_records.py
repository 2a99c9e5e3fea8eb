"""Tables of records: the mixtures against SciPy's densities, and the whole call against planted answers."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy.stats import multivariate_normal

import tensorcomp as tc
from planted import generator, planted, rms
from tensorcomp.structures.records.mixtures import FactorMixture, GaussianMixture, RowModel
from tensorcomp.structures.records.warp import Warp

FAST = tc.Auto(effort=0.3)


def people(count=400, seed=0):
    rng = np.random.default_rng(seed)
    group, size = rng.integers(3, size=count), rng.normal(size=count)
    truth = pd.DataFrame(
        {
            "id": np.arange(count),
            "name": [f"person {number}" for number in range(count)],
            "kind": np.array(["north", "south", "west"])[group],
            "grade": pd.Categorical.from_codes(np.digitize(size, [-0.5, 0.5]), ["low", "middle", "high"], ordered=True),
            "height": (170 + 8 * size + rng.normal(0, 1, count)).astype("float32"),
            "offset": np.array([-5, 0, 5])[group] + rng.normal(0, 0.5, count),
            "visits": pd.array(rng.poisson(np.exp(size)), "Int32"),
            "wealth": np.exp(10 + 2 * size + rng.normal(0, 0.2, count)),
            "tall": pd.array(size > 0, "boolean"),
            "unit": 1.5,
        }
    )
    gaps = rng.random(truth.shape) < 0.15
    gaps[:, :2] = False
    return truth, truth.mask(gaps)


TRUTH, GAPPED = people()


@pytest.fixture(scope="module")
def model():
    return tc.complete(GAPPED)


def check(filled, truth=TRUTH, gapped=GAPPED):
    pd.testing.assert_frame_equal(filled.where(gapped.notna()), gapped)
    assert filled.notna().all(axis=None)
    for name, least in (("kind", 0.8), ("grade", 0.75), ("tall", 0.85), ("unit", 0.99)):
        assert (filled[name] == truth[name])[gapped[name].isna()].mean() > least
    assert (filled.visits >= 0).all()
    assert np.log(filled.wealth / truth.wealth)[gapped.wealth.isna()].abs().median() < 0.35


def linear_warp(width):
    ones = torch.ones(width, dtype=torch.float64)
    return Warp(0 * ones, 1e4 * ones, 0 * ones, 1e-4 * ones, -1e9 * ones, 1e9 * ones)


@pytest.mark.parametrize("low_rank", [False, True])
def test_a_mixtures_fills_and_draws_are_the_conditional_ones(low_rank):
    rng = np.random.default_rng(0)
    counts, means, loadings, noises = (
        np.array([1e8, 3e8]),
        rng.normal(size=(2, 5)),
        rng.normal(size=(2, 5, 2)),
        rng.random(5) + 0.2,
    )
    covariances = loadings @ loadings.transpose(0, 2, 1) + np.diag(noises)
    parts = (counts, means, loadings, noises) if low_rank else (counts, means, covariances)
    rows = RowModel.average(
        linear_warp(5), [(FactorMixture if low_rank else GaussianMixture)(*map(torch.tensor, parts))]
    )
    row, seen = np.array([0.3, np.nan, -1, np.nan, 2]), np.array([True, False, True, False, True])
    weights = counts * [
        multivariate_normal(m[seen], c[seen][:, seen]).pdf(row[seen]) for m, c in zip(means, covariances, strict=True)
    ]
    gains = [c[~seen][:, seen] @ np.linalg.inv(c[seen][:, seen]) for c in covariances]
    centres = np.array([m[~seen] + gain @ (row - m)[seen] for m, gain in zip(means, gains, strict=True)])
    mean = weights @ centres / weights.sum()
    np.testing.assert_allclose(rows.fill(torch.tensor(row)[None])[0, ~seen], mean, atol=1e-4)
    spreads = [
        c[~seen][:, ~seen] - gain @ c[seen][:, ~seen] + np.outer(at - mean, at - mean)
        for c, gain, at in zip(covariances, gains, centres, strict=True)
    ]
    drawn = rows.draw(torch.tensor(row).repeat(20_000, 1), [], generator())[:, ~seen]
    np.testing.assert_allclose(np.cov(drawn.T), np.average(spreads, 0, weights), atol=0.06)


def test_every_kind_of_column_is_told_and_validly_filled(model, tmp_path):
    kinds = "identifier identifier categorical ordinal positive real count positive boolean constant"
    assert [kind.name for kind in model.axes[1].variables] == kinds.split()
    assert "categorical: kind" in str(model.summary)
    check(model.fill(GAPPED))
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(tc.load(tmp_path / "model").fill(GAPPED), model.fill(GAPPED))
    part = GAPPED.iloc[::-7, [7, 2]]
    pd.testing.assert_frame_equal(model.fill(part), model.fill(GAPPED).iloc[::-7, [7, 2]])


@pytest.mark.parametrize("convert", [pa.Table.from_pandas, pl.from_pandas])
def test_arrow_and_polars_come_back_with_their_types(convert):
    given = convert(GAPPED)
    filled = tc.complete(given, FAST).fill(given)
    assert (type(filled), filled.schema) == (type(given), given.schema)
    check(filled.to_pandas().astype(TRUTH.dtypes.to_dict() | {"grade": str}).astype({"grade": TRUTH.grade.dtype}))


def test_a_named_solver_and_a_warm_start_take_categories_too(model):
    assert (tc.complete(GAPPED, tc.VariationalCP(max_rank=4)).fill(GAPPED).kind == TRUTH.kind).mean() > 0.93
    check(tc.complete(GAPPED, start=model).fill(GAPPED))


def test_kinds_and_bounds_are_given_by_column():
    frame = GAPPED[["height", "offset"]].assign(
        wealth=TRUTH.wealth, zone=GAPPED.kind.map({"north": 30.0, "south": 10.0, "west": 20.0})
    )
    with pytest.warns(tc.DataWarning, match='of "height" lie outside'):
        filled = tc.complete(frame, FAST, kinds={"zone": "categorical"}, bounds={"height": (165, None)}).fill(frame)
    assert set(filled.zone) == {10, 20, 30}
    assert filled.height[frame.height.isna()].min() == 165
    assert filled.offset[frame.offset.isna()].min() < 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": {"age": "real"}}, 'names "age"'),
        ({"kinds": {"height": "big"}}, "must be one of real"),
        ({"kinds": {"kind": "real"}}, 'must hold numbers, but it has "'),
        ({"kinds": {"offset": "count"}}, "negative"),
        ({"bounds": {"age": (0, 1)}}, 'no label "age"'),
        ({"bounds": {"kind": (0, 1)}}, "takes no bounds"),
        ({"bounds": {"height": (2, 1)}}, "lower first"),
    ],
)
def test_wrong_kinds_and_bounds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tc.complete(GAPPED, **options)


def test_a_column_with_no_value_stays_empty_and_is_named():
    frame = GAPPED[["height"]].assign(offset=TRUTH.offset, acidity=np.nan)
    with pytest.warns(tc.DataWarning, match='"acidity"'):
        filled = tc.complete(frame, FAST).fill(frame)
    assert filled.count().tolist() == [400, 400, 0]


def test_a_mixture_follows_a_curve_and_twins_are_copied():
    rng = np.random.default_rng(0)
    first = rng.uniform(-3, 3, 500)
    truth = np.column_stack([first, np.cos(2 * first) + rng.normal(0, 0.05, 500), rng.normal(size=(500, 4))])
    truth = truth[rng.permutation(1000) % 500]
    gaps = rng.random(truth.shape) < [0, 0.2, 0.2, 0.1, 0.1, 0.1]
    errors = tc.complete(np.where(gaps, np.nan, truth)).fill(np.where(gaps, np.nan, truth)) - truth
    assert rms(errors[gaps[:, 1], 1]) < 0.3
    assert rms(errors[gaps[:, 2], 2]) < 0.7  # nothing but a twin tells this column


def test_a_category_of_very_many_levels_is_told_from_the_other_columns():
    rng = np.random.default_rng(0)
    levels = rng.integers(300, size=3000)
    frame = pd.DataFrame(rng.normal(rng.normal(size=(300, 6))[levels], 0.1)).assign(
        place=[f"p{each}" for each in levels]
    )
    gapped = frame.assign(place=frame.place.mask(rng.random(3000) < 0.1))
    model = tc.complete(gapped, tc.Auto(effort=0.1))
    for filled in (model.fill(gapped), model.draw(gapped, 1)[0]):
        assert (filled.place == frame.place)[gapped.place.isna()].mean() > 0.85


def test_a_wide_table_gets_covariances_of_low_rank():
    case = planted((80, 300), seen=0.7)
    frame = pd.DataFrame(case.array).rename(columns=str)
    model = tc.complete(frame, tc.Auto(blend={"gaussian": 1}))
    assert rms((model.fill(frame) - case.truth).to_numpy()[~case.seen]) < 0.1
    assert rms((model.draw(frame, 1)[0] - case.truth).to_numpy()[~case.seen]) < 0.4


def test_draws_are_valid_repeatable_and_keep_the_correlation_of_a_rows_gaps(model):
    draws = model.draw(GAPPED, count=40, seed=3)
    pd.testing.assert_frame_equal(draws[1], model.draw(GAPPED, count=2, seed=3)[1])
    pd.testing.assert_frame_equal(draws[0].where(GAPPED.notna()), GAPPED)
    assert draws[0].notna().all(axis=None)
    assert (draws[0].visits >= 0).all()
    both = GAPPED.height.isna() & GAPPED.wealth.isna()
    heights, wealths = (np.stack([each[name][both] for each in draws]) for name in ("height", "wealth"))
    assert (
        np.corrcoef((heights - heights.mean(0)).ravel(), (np.log(wealths) - np.log(wealths).mean(0)).ravel())[0, 1]
        > 0.5
    )


@pytest.mark.parametrize("solver", [tc.VariationalCP(), tc.CoreNORT(), tc.NORT(max_iter=5000)])
def test_every_model_draws_values_that_vary_as_its_intervals_say(solver):
    case = planted(noise=0.1)
    model = tc.complete(case.array, solver)
    draws = np.stack(model.draw(case.array, 20))
    assert (draws[:, case.seen] == case.array[case.seen]).all()
    low, high = (each.numpy() for each in model.interval(np.nonzero(~case.seen), 0.8))
    assert np.mean((low < draws[:, ~case.seen]) & (draws[:, ~case.seen] < high)) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_the_imputer_completes_new_rows_of_every_kind(library):
    truth, gapped = (each.drop(columns=["id", "name"]) for each in people(seed=1))
    convert = pl.from_pandas if library == "polars" else pd.DataFrame
    filled = tc.integrations.Imputer().fit(convert(GAPPED[gapped.columns])).transform(convert(gapped))
    if library == "polars":
        filled = filled.to_pandas().astype(truth.dtypes.to_dict() | {"grade": str}).astype({"grade": truth.grade.dtype})
    check(filled, truth, gapped)


@pytest.mark.parametrize("seed", range(12))
def test_any_few_rows_and_columns_give_a_valid_table(seed):
    rng = np.random.default_rng(seed)
    columns = ["height", *rng.choice(GAPPED.columns.drop("height"), rng.integers(1, 5), replace=False)]
    frame = GAPPED[columns].sample(rng.choice([4, 11, 30]), random_state=seed)
    with warnings.catch_warnings(action="ignore", category=tc.DataWarning):
        model = tc.complete(frame, FAST)
    for filled in (model.fill(frame), model.draw(frame, 1)[0]):
        pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
        assert np.isfinite(filled.height).all()
