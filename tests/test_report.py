import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tensorcomp as tc
from planted import QUICK, planted, rms
from tensorcomp.models.model import get_parts
from tensorcomp.report import baselines
from tensorcomp.report.plots import compute_spectrum

CASE = planted((30, 20), seen=0.6)


@pytest.fixture(scope="module")
def model():
    return tc.complete(CASE.array + 5, tc.Auto(effort=0.3))


@pytest.mark.slow
def test_a_run_writes_one_page_that_loads_nothing_and_keeps_labels_as_text(run):
    hostile = "<script>$\\x$"
    pd.DataFrame(CASE.array, pd.Index([f"{hostile}{row}" for row in range(30)], name=hostile)).to_csv("<b>.csv")
    run("<b>.csv", "output=out", QUICK, reporting=True)
    page = Path("out/report.html").read_text()
    assert not re.search("<script|<b>|href=|https?:", page)
    assert "&lt;script&gt;" in page
    assert page.count('src="data:image/png') == page.count("src=") == 6
    assert re.search(r'"verdict">Expected RMSE in the gaps: 0\.0.* 9\d% lower than', page)


def test_the_page_doubts_a_fit_to_noise(tmp_path):
    noise = np.where(CASE.seen, np.random.default_rng(0).normal(size=CASE.seen.shape), np.nan)
    tc.report.write(tc.complete(noise), noise, tmp_path / "page.html")
    assert re.search('"verdict doubt">.*no structure', (tmp_path / "page.html").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "sentence"),
    [
        ({}, "a matrix. That was inferred, and <code>structure=</code> overrules it."),
        ({"structure_words": "series along <i>", "structure_given": True}, "series along &lt;i&gt;, as <code>"),
        ({"structure": "records", "structure_words": ""}, "records. That"),  # as in a model from an old file
    ],
)
def test_what_was_read_says_what_the_data_were_taken_for(model, tmp_path, changes, sentence):
    changed = tc.Model(get_parts(model)._replace(summary=replace(model.summary, **changes)))
    tc.report.write(changed, CASE.array + 5, tmp_path / "page.html")
    section = (tmp_path / "page.html").read_text().split("<h2>")[1]
    assert section.startswith("What was read")
    assert f"The data were taken for {sentence}" in section


def test_positive_only_data_get_a_page_with_no_plots(tmp_path):
    ones = np.where(CASE.seen, 1.0, np.nan)
    tc.report.write(tc.complete(ones, tc.Auto(loss=tc.losses.Implicit(), effort=0.3)), ones, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "taken for a positive-only list" in page
    assert "<img" not in page


def test_baselines_equal_numpys_on_the_held_out_entries(model):
    array, (indices, actual, predicted) = CASE.array + 5, get_parts(model).calibration.sample
    errors, asked = baselines.score_baselines(model, tc.Observations.from_dense(array)), tuple(indices.numpy())
    np.testing.assert_allclose(actual, array[asked], rtol=1e-6)
    array[asked] = np.nan
    lines = [pd.DataFrame(array).interpolate(axis=axis, limit_direction="both").to_numpy()[asked] for axis in (0, 1)]
    best = min(rms(line - actual.numpy()) for line in lines)
    assert list(errors.values())[:2] == pytest.approx([rms((predicted - actual).numpy()), best], rel=1e-4)
    assert errors["The mean"] == pytest.approx(rms(np.nanmean(array) - actual.numpy()))


def test_the_spectrum_is_that_of_the_unfolding(model):
    form = get_parts(model).form
    values, _ = compute_spectrum(form, 1)
    np.testing.assert_allclose(values, np.linalg.svd(form.dense(), compute_uv=False)[: len(values)], rtol=1e-3)


def test_the_plot_of_gaps_shows_the_mask_and_a_notebook_shows_the_summary(model):
    np.testing.assert_allclose(tc.report.gaps(CASE.array).axes[0].images[0].get_array(), 100 * CASE.seen)
    assert model.summary.describe_error() in model._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "spikes", "units"])
def test_the_terminal_the_metrics_the_summary_and_the_page_state_one_error(run, case):
    array, options = planted((40, 30), seen=0.7).array, [QUICK]
    if case == "spikes":
        array[tuple(np.argwhere(~np.isnan(array))[::150].T)] += 60
    if case == "units":
        array, options = array * np.logspace(0, 4, 40)[:, None], [QUICK, "solver.standardise=0"]
    np.save("x.npy", array)
    printed = " ".join(run("x.npy", "output=out", *options, reporting=True).out.split())
    summary, page = tc.load("out/model.safetensors").summary, Path("out/report.html").read_text()
    page = re.sub("<img[^>]*>", "", page)
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert metrics["expected_error"] == metrics["valid_rmse"] == summary.expected_error
    assert metrics["clean_error"] == summary.clean_error
    for text in (printed, page, str(summary), metrics["error"]):
        assert re.findall(r"RMSE[a-z :]*(\d[\d.e+-]*\d)", text) == [f"{summary.expected_error:.4g}"]
        assert ("without those" in text) == (case == "spikes")
        assert ("standard deviations" in text) == (case == "units")


def test_a_named_solver_gets_no_hint_to_overrule_its_structure(run):
    printed = run("data.npy", "output=out", "solver=core_nort", reporting=True).out
    assert "structure=" not in printed + Path("out/report.html").read_text()
