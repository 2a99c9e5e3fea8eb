"""Labelled tables: what is inferred, and what comes back. pandas is the independent reader and writer."""

import datetime
import gzip
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tensorcomp as tc
from planted import QUICK, planted
from tensorcomp.io.tables.graph_files import read_graph

CASE = planted((12, 15), seen=0.75)
NAMES = ["=1+1", "<script>alert(1)</script>", "K\u00f6ln, Hbf", "#4", "$x^$", *(f"s{number}" for number in range(7))]
DAYS = pd.date_range("2024-01-25", periods=15)
WIDE = pd.DataFrame(CASE.array.round(3), pd.Index(NAMES, name="station"), pd.Index(DAYS, name="day"))
LONG = WIDE.stack().rename("level").reset_index().sample(frac=1, random_state=0, ignore_index=True)
TRUTH = pd.DataFrame(CASE.truth, NAMES, DAYS).stack()


def entries(data):
    return {
        tuple(str(axis.labels[at]) for axis, at in zip(data.axes, position, strict=True)): value
        for position, value in zip(data.indices.T.tolist(), data.values.tolist(), strict=True)
    }


def read(tmp_path, text, **options):
    (tmp_path / "t.csv").write_text(text)
    return tc.read(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    "style",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y/%m/%d %H:%M", "%Y-%m-%dT%H:%M:%SZ"],
)
def test_dates_keep_their_order_in_any_spelling(tmp_path, style):
    data = read(tmp_path, LONG.to_csv(index=False, date_format=style))
    assert data.axes[1].labels == tuple(DAYS.strftime("%Y-%m-%d"))
    assert entries(data) == {(row.station, str(row.day.date())): row.level for row in LONG.dropna().itertuples()}


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["10", "9", "1000"], ("9", "10", "1000")),
        (["007", "08", "7"], ("007", "7", "08")),
        (["9007199254740993", "9007199254740992", "5"], ("5", "9007199254740992", "9007199254740993")),
        (["2.5", "-1", "10.0"], ("-1", "2.5", "10")),
        (["9:30", "1:00 PM", "10:00"], ("09:30:00", "10:00:00", "13:00:00")),
        (["NA", "EU", "3"], ("NA", "EU", "3")),
    ],
)
def test_labels_are_in_their_natural_order(tmp_path, labels, expected):
    rows = "".join(f"{first},{label},1.5{number}\n" for first in "ab" for number, label in enumerate(labels))
    assert read(tmp_path, "p,q,x\n" + rows).axes[1].labels == expected


@pytest.mark.parametrize("header", [True, False])
def test_a_timestamp_is_not_the_value(tmp_path, header):
    rng = np.random.default_rng(0)
    users, films = np.divmod(rng.choice(600, 200, replace=False), 30)
    frame = pd.DataFrame(
        {"user": users + 1, "film": 7 * films, "stars": rng.integers(1, 6, 200), "timestamp": 9e8 + users}
    )
    data = read(tmp_path, frame.astype(int).to_csv(index=False, header=header))
    assert entries(data) == {(str(row.user), str(row.film)): row.stars for row in frame.itertuples()}


def test_several_value_columns_are_a_mode_and_descriptions_are_passed_over(tmp_path):
    frame = LONG.assign(count=np.arange(len(LONG)) % 3, remark="fine")
    frame.insert(1, "town", frame.station.str.upper())
    data = read(tmp_path, frame.to_csv())
    assert [(axis.name, len(axis)) for axis in data.axes] == [("station", 12), ("day", 15), ("column", 2)]
    assert read(tmp_path, frame.to_csv(), value_columns="count").shape == (12, 15)


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (WIDE, {}),
        (WIDE.T, {}),
        (WIDE.set_axis(range(2001, 2016), axis=1), {}),
        (WIDE.set_axis(range(15), axis=1).reset_index(drop=True), {}),
        (WIDE.set_axis(np.linspace(400, 435, 15), axis=1).rename_axis(index=None), {}),
        (WIDE.T, {"index": False}),
        (WIDE, {"index": False, "header": False}),
        (WIDE, {"header": False}),
        (WIDE.T, {"index_label": False}),
        (WIDE.T, {"sep": ";", "decimal": ","}),
    ],
    ids=range(10),
)
def test_wide_tables_are_recognised(tmp_path, frame, options):
    data, expected = read(tmp_path, frame.to_csv(**options)), tc.Observations.from_dense(frame.to_numpy())
    assert (data.shape, data.indices.tolist()) == (expected.shape, expected.indices.tolist())
    assert data.values.tolist() == expected.values.tolist()


def test_row_labels_may_come_last_and_one_label_may_be_typed_in_two_ways(tmp_path):
    data = read(tmp_path, WIDE.T.assign(day=DAYS).to_csv(index=False))
    assert data.axes[0].labels == tuple(DAYS.strftime("%Y-%m-%d"))
    assert read(tmp_path, "p,q,x\n\u00e9 a,1,1.5\ne\u0301\u00a0a,2,2.5\nb,1,3.5\n", key_columns=[0, 1]).axes[
        0
    ].labels == ("\u00e9 a", "b")


def test_a_time_column_is_folded_and_absent_times_come_back(run):
    times = pd.date_range("2024-03-01", periods=12 * 8, freq="3h")
    truth = pd.Series(
        np.outer(np.linspace(1, 2, 12), np.sin(np.arange(8)) + 2).ravel(), pd.Index(times, name="when"), name="x"
    )
    truth.drop(times[[5, 50]]).to_csv("t.csv")
    assert tc.read("t.csv", fold_time="when").shape == (12, 8)
    run("t.csv", "dataset.fold_time=when", "output=out", QUICK)
    completed = pd.read_csv("out/completed.csv", index_col=0, parse_dates=True).x
    np.testing.assert_allclose(completed.sort_index(), truth, rtol=0.01)


@pytest.mark.parametrize("gaps", ["empty", "absent"])
@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".parquet", ".xlsx"])
def test_a_long_table_comes_back_in_its_format_labels_and_order(run, suffix, gaps):
    frame = LONG if gaps == "empty" else LONG.dropna(ignore_index=True)
    kind = {".parquet": "parquet", ".xlsx": "excel"}.get(suffix, "csv")
    getattr(frame, f"to_{kind}")(f"t{suffix}", index=False)
    run(f"t{suffix}", "output=out", "mark=true", "interval=0.9", QUICK)
    back = getattr(pd, f"read_{kind}")(f"out/completed{suffix}")
    assert ("'=1+1" if kind == "csv" else "=1+1") in set(back.station)  # text, and not a formula
    back = back.assign(station=back.station.str.lstrip("'"), day=pd.to_datetime(back.day), filled=back.level_filled > 0)
    assert back[~back.filled].iloc[:, :3].to_numpy().tolist() == frame.dropna().to_numpy().tolist()
    assert back.station[: len(frame)].tolist() == frame.station.tolist()
    np.testing.assert_allclose(back.level, TRUTH[list(zip(back.station, back.day, strict=True))], atol=0.06)
    assert ((back.level_low < back.level) & (back.level < back.level_high)).tolist() == back.filled.tolist()
    assert len(back) == CASE.truth.size
    assert set(tc.read(f"out/completed{suffix}", value_columns="level").axes[0].labels) == set(NAMES)


def test_a_wide_table_keeps_its_title_encoding_and_line_ends(run):
    text = "Pegelst\u00e4nde\r\n" + WIDE[2:].to_csv(sep=";", decimal=",", lineterminator="\r\n")
    Path("t.csv").write_bytes(text.encode("cp1252"))
    run("t.csv", "output=out", QUICK)
    after = Path("out/completed.csv").read_bytes().decode("cp1252")
    for old, new in zip(text.split("\r\n"), after.split("\r\n"), strict=True):
        assert all(cell in ("", other) for cell, other in zip(old.split(";"), new.split(";"), strict=True))
    np.testing.assert_allclose(
        pd.read_csv("out/completed.csv", sep=";", decimal=",", skiprows=1, index_col=0, encoding="cp1252"),
        CASE.truth[2:],
        atol=0.1,
    )


def test_a_workbook_keeps_its_other_sheets_and_asks_which_is_meant(run):
    with pd.ExcelWriter("t.xlsx") as writer:
        WIDE[1:].to_excel(writer, sheet_name="levels", startrow=2, startcol=1)
        LONG[:3].to_excel(writer, sheet_name="other")
    with pytest.raises(ValueError, match='variable="levels" or variable="other"'):
        tc.read("t.xlsx")
    run("t.xlsx", "dataset.variable=levels", "output=out", QUICK)
    book = openpyxl.load_workbook("out/completed.xlsx")
    assert (book.sheetnames, book["levels"]["C3"].value) == (["levels", "other"], datetime.datetime(2024, 1, 25))
    np.testing.assert_allclose(
        [[cell.value for cell in row] for row in book["levels"]["C4:Q14"]], CASE.truth[1:], atol=0.1
    )


def test_a_saved_model_answers_by_label_and_lists_the_top_of_each_row(run):
    LONG.to_csv("t.csv", index=False)
    run("t.csv", "output=out", "top=2", QUICK)
    top, unseen = pd.read_csv("out/top.csv"), pd.DataFrame(np.where(CASE.seen, np.nan, CASE.truth), NAMES)
    assert top[top["rank"] == 1].set_index("station").prediction["s3"] == pytest.approx(
        unseen.loc["s3"].max(), abs=0.06
    )
    assert len(top) == unseen.count(axis=1).clip(upper=2).sum()

    Path("q.csv").write_text("day,station\n27 Jan 2024,=1+1\n2024-02-03,s0\n")
    run("model=out/model.safetensors", "queries=q.csv", "interval=0.5", "output=answers")
    answers = pd.read_csv("answers/predictions.csv")
    assert list(answers) == ["day", "station", "prediction", "low", "high"]
    np.testing.assert_allclose(answers.prediction, CASE.truth[[0, 5], [2, 9]], atol=0.06)
    Path("q.csv").write_text("station,day\ns0,2024-02-03\nnowhere,2024-02-03\n")
    with warnings.catch_warnings(action="always"):
        printed = run("q.csv", "model=out/model.safetensors", "output=more")
    assert "1 of its 2 rows have a label that the model does not know, the first at line 3" in printed.err
    answers = pd.read_csv("more/predictions.csv")
    assert answers.unknown_label.tolist() == [False, True]
    np.testing.assert_allclose(answers.prediction, [CASE.truth[5, 9], CASE.truth[:, 9].mean()], atol=0.1)


def test_a_gzip_bomb_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("tensorcomp.io.text.ALWAYS_UNPACKED", 1000)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"1,1,1\n" * 100_000))
    with pytest.raises(ValueError, match="unpacks to over"):
        tc.read(tmp_path / "t.csv.gz")


def test_a_minus_after_the_decimals_is_a_sign(tmp_path):
    (tmp_path / "a.csv").write_text("account,q1,q2\na,3.50-,1.25\nb,2.75,\nc,4.25,0.50-\n")
    assert tc.read(tmp_path / "a.csv").values.tolist() == [-3.5, 1.25, 2.75, 4.25, -0.5]


@pytest.mark.parametrize("cell", ["", "n/a", "north"])
def test_a_gap_in_a_file_of_places_is_named_by_its_line(tmp_path, cell):
    (tmp_path / "a.csv").write_text(f"site,site_lat,site_lon\na,40.5,3.25\nb,{cell},4.75\nc,41.5,5.25\n")
    with pytest.raises(ValueError, match=r'line 3, column "site_lat": (a number is missing|.*no gaps)'):
        read_graph("coordinates", tmp_path / "a.csv", 3)
