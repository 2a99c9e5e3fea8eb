"""Tables as people lay them out and spell them. Each is read as it is meant, and comes back as it was."""

import io
import re
import shlex
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tensorcomp as tc
from tensorcomp.observations import densify

QUICK = "solver.effort=0.1"
pytestmark = pytest.mark.filterwarnings("always::tensorcomp.DataWarning")


def matrix(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    values = (
        np.outer(rng.uniform(2, 9, rows), rng.uniform(2, 9, columns)) + rng.normal(0, 0.1, (rows, columns))
    ).round(2)
    return np.where(rng.random(values.shape) < 0.15, np.nan, values)


def written(tmp_path, rows, delimiter=",", encoding="utf-8"):
    (tmp_path / "t.csv").write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows), encoding)
    return tmp_path / "t.csv"


def cells(values, gap=""):
    return [gap if np.isnan(value) else f"{value:.2f}" for value in values]


@pytest.mark.parametrize("seed", range(60))
def test_a_known_table_is_read_back_from_any_layout_and_spelling(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[rng.integers(len(choices))]

    count, width = any_of(12, 40), any_of(3, 6, 9)
    values, delimiter, gap = (
        matrix(count, width, seed),
        any_of(",", ";", "\t", "|"),
        any_of("", "NA", "?", "..", ":", "-9999"),
    )
    unit, flag, comma = any_of("", "", " kg", "%"), any_of("", " p", "*"), delimiter != "," and rng.random() < 0.5
    names = any_of([f"s{each}" for each in range(width)], range(1990, 1990 + width), 400 + 2.5 * np.arange(width))
    keys = any_of(
        {"land": [f"land {row}" for row in range(count)]},
        {"name": [f"land {row}" for row in range(count)], "code": [f"L{row}" for row in range(count)]},
        {"date": pd.date_range("2024-01-05", periods=count).strftime(any_of("%Y-%m-%d", "%d.%m.%Y", "%Y%m%d"))},
        {"site": [f"site {row // 4}" for row in range(count)], "what": [f"kind {row % 4}" for row in range(count)]},
    )

    def spelled(value):
        text = f"{value:.2f}".replace(".", "," if comma else ".")
        return gap if np.isnan(value) else text + (unit or flag * (rng.random() < 0.3))

    rows = [*any_of([], [["Survey of 2024"], []], [["# made by a logger"]]), [*keys, *names]]
    rows += any_of([], [[""] * len(keys) + ["-"] * width], [["-"] * len(keys) + ["kg/m2"] * width])
    rows += [[*labels, *map(spelled, row)] for *labels, row in zip(*keys.values(), values, strict=True)]
    total = ["Total", *[""] * (len(keys) - 1), *map(spelled, np.nansum(values, 0))]
    rows += any_of(
        [], [total], [[], ["Source: a statistics office"]], [total, ["* estimated", *[""] * (len(total) - 1)]]
    )
    data = tc.read(written(tmp_path, rows, delimiter))
    assert data.order == 2 + ("site" in keys)
    np.testing.assert_array_equal(densify(data).reshape(values.shape), values)


def test_two_rows_of_names_are_joined(tmp_path):
    frame = pd.DataFrame(
        matrix(20, 4),
        pd.date_range("2024", periods=20, name="day"),
        pd.MultiIndex.from_product([["a", "b"], ["x", "y"]]),
    )
    frame.to_csv(tmp_path / "t.csv")
    frame.to_excel(tmp_path / "t.xlsx")
    for name in ("t.csv", "t.xlsx"):
        data = tc.read(tmp_path / name)
        assert (data.axes[0].name, data.axes[1].labels) == ("day", ("a x", "a y", "b x", "b y"))
        np.testing.assert_array_equal(densify(data), frame)


def test_a_label_that_is_merged_or_left_out_stands_for_the_rows_below(tmp_path):
    frame = pd.DataFrame(
        matrix(24, 3),
        pd.MultiIndex.from_product([list("pqrs"), range(2000, 2006)], names=["site", "year"]),
        list("abc"),
    )
    frame.to_excel(tmp_path / "t.xlsx")
    (tmp_path / "t.csv").write_text(re.sub(r"(?m)^[pqrs](?=,200[1-5])", "", frame.to_csv()))
    for name in ("t.csv", "t.xlsx"):
        np.testing.assert_array_equal(densify(tc.read(tmp_path / name)), frame.to_numpy().reshape(4, 6, 3))


@pytest.mark.parametrize("first", ["kind", "age"])
def test_rows_with_no_key_are_records(tmp_path, first):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"kind": rng.choice(list("xyz"), 90), "age": rng.integers(20, 70, 90), "rooms": rng.integers(1, 6, 90)}
    )
    frame = frame[[first, *frame.columns.drop(first)]].assign(rent=matrix(90, 1))
    frame.to_csv(tmp_path / "t.csv", index=False)
    data = tc.read(tmp_path / "t.csv")
    assert (data.shape, data.axes[1].labels) == ((90, 4), ("age", "rooms", "rent", "kind"))


def test_accountants_negatives_are_read_and_mixed_units_are_named(tmp_path):
    rows = [["item", "a", "b"], ["x", "(12.5)", "$3.5"], ["y", "4.5", '"$1,200.5"'], ["z", "", "($7)"]]
    assert tc.read(written(tmp_path, rows)).values.tolist() == [-12.5, 3.5, 4.5, 1200.5, -7]
    with pytest.raises(ValueError, match=r'line 5, column "a": "3 km" .*unit'):
        tc.read(written(tmp_path, [*rows, ["w", "3 km", "$1"]]))


def test_marks_are_taken_where_they_are_plain_and_pointed_out_where_they_are_not(tmp_path):
    values = matrix(40, 3)
    values[:30, 0] = np.nan

    def read(mark, **options):
        return tc.read(written(tmp_path, [list("abc"), *(cells(row, mark) for row in values)]), **options)

    for mark in ("-200", "-99.99", "9999", "9.96921e36"):
        np.testing.assert_array_equal(densify(read(mark)), values)
    assert read("-200", missing=[]).count == values.size
    with pytest.warns(tc.DataWarning, match='-1234 in column "a".*missing=-1234'):
        assert read("-1234").count == values.size
    np.save(tmp_path / "t.npy", np.nan_to_num(values, nan=9.96921e36).astype("float32"))
    assert tc.read(tmp_path / "t.npy").count == np.isfinite(values).sum()


def test_labels_that_differ_only_in_case_or_width_are_pointed_out(tmp_path):
    with pytest.warns(tc.DataWarning, match='"Oslo" and "OSLO" differ only.*1 more'):
        tc.read(
            written(
                tmp_path, [["p", "q", "x"], ["Oslo", 1, 0.5], ["OSLO", 2, 1.5], ["A1", 1, 2.5], ["\uff211", 2, 3.5]]
            )
        )


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", ["\u5317\u4eac\u5e02", "\u4e0a\u6d77\u5e02", "\u5e7f\u5dde\u5e02", "\u6df1\u5733\u5e02"]),
        ("shift_jis", ["\u6771\u4eac\u90fd", "\u5927\u962a\u5e9c", "\u3055\u3044\u305f\u307e", "\u5317\u6d77\u9053"]),
        ("cp1252", ["K\u00f6ln", "Gr\u00f6\u00dfe", "S\u00e3o Jo\u00e3o", "Besan\u00e7on"]),
    ],
)
def test_an_old_encoding_is_recognised_or_asked_about(tmp_path, encoding, names):
    path = written(tmp_path, [["town", "a", "b"], *([name, 1.5, 2.5] for name in names)], encoding=encoding)
    try:
        data = tc.read(path)
    except ValueError as error:
        data = tc.read(path, encoding=re.search(f'encoding="(\\w+)" if it has "{names[0]}"', str(error))[1])
    assert list(data.axes[0].labels) == names


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("id,a,b\nx,1.5,n.a\ny,2.5,3.5\nz,no data (yet),4.5\nw,3.5,1.5\nv,1.5,2.5\n", (5, 2)),
        ("day,a,b\n01/02/2024,1.5,2.5\n01/03/2024,,3.5\n01/04/2024,2.5,1.5\n", (3, 2)),
        ("id;a;b\nx;1,234;5\ny;2;\nz;3;4\n", (3, 2)),
        ("1,1,2,5\n1,1,2,6\n1,1,2,7\n1,1,2,8\n2,2,3,9\n", (2, 2, 2)),
    ],
)
def test_advice_can_be_typed_as_it_stands(run, text, shape):
    Path("t.csv").write_text(text)
    options = {}
    for _ in range(3):
        try:
            printed = run("t.csv", "inspect=true", *options.values()).out
            break
        except SystemExit as refusal:
            (advice,) = shlex.split(re.search(r"'dataset\.[^']*'|dataset\.\w+=\S+", str(refusal))[0])
            options[advice.partition("=")[0]] = advice
    assert options
    assert " x ".join(map(str, shape)) + "," in printed
    assert not Path("outputs").exists()


def test_everything_that_is_not_filled_comes_back_as_it_was(run):
    labels = ["# of orders", "-5 to -1", '"quoted"', "+44 20", *(f"row {number}" for number in range(8))]
    lines = ["Stock", "# counted twice", "item,a,b,c", ",kg,kg,kg"]
    lines += [
        ",".join([label, *(f" {cell}" * bool(cell) for cell in cells(row))])
        for label, row in zip(labels, matrix(12, 3), strict=True)
    ]
    lines[9:9] = ["", "# a remark"]
    lines += ["Total,300,,310", "", "Source: the stores"]
    Path("t.csv").write_text("\n".join(lines) + "\n")
    assert "12 x 3" in run("t.csv", "output=out", QUICK).out
    after = Path("out/completed.csv").read_text().splitlines()
    assert after[-3:] == lines[-3:]
    for old, new in zip(lines, after, strict=True):
        assert all(cell in ("", other) for cell, other in zip(old.split(","), new.split(","), strict=True))
    assert tc.read("out/completed.csv").count == 36


@pytest.mark.parametrize(
    "style", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%Y%m%d%H%M", "zone", "parts", ".parquet", ".xlsx"]
)
def test_steps_with_no_row_come_back_in_their_places_and_spelling(run, style):
    times = pd.date_range(
        "2024-03-28", periods=120, freq="h", name="time", tz="Europe/Rome" if style == "zone" else None
    )
    truth = (
        pd.DataFrame({"a": np.sin(np.arange(120) / 4) + 2, "b": np.cos(np.arange(120) / 4)}, times)
        .round(3)
        .reset_index()
    )
    if style == "parts":
        truth = pd.DataFrame({part: getattr(times, part) for part in ("year", "month", "day", "hour")}).join(
            truth[["a", "b"]]
        )
    suffix, kind = (style, {".parquet": "parquet", ".xlsx": "excel"}[style]) if style[0] == "." else (".csv", "csv")
    options = {"date_format": style} if "%" in style else {}
    getattr(truth, f"to_{kind}")(f"whole{suffix}", index=False, **options)
    getattr(truth.drop([7, 30, 31, 100]), f"to_{kind}")(f"t{suffix}", index=False, **options)
    assert "4 rows are added" in run(f"t{suffix}", "output=out", QUICK).out
    back, whole = (getattr(pd, f"read_{kind}")(name + suffix) for name in ("out/completed", "whole"))
    pd.testing.assert_frame_equal(back, whole, atol=0.07, rtol=0)
    assert tc.read(f"t{suffix}").shape == (116, 2)


def test_weekends_are_no_gaps_and_added_rows_can_be_declined(run):
    series = pd.Series(np.arange(60.0).round(1), pd.bdate_range("2024", periods=60, name="day"), name="price")
    series.drop(series.index[[8]]).to_csv("t.csv")
    run("t.csv", "output=out", QUICK)
    assert pd.read_csv("out/completed.csv").day.tolist() == series.index.astype(str).tolist()
    assert "59 x 1" in run("t.csv", "inspect=true", "dataset.add_rows=false").out


def test_both_readings_of_the_repeated_hour_are_kept(tmp_path):
    times = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Berlin", name="time").tz_localize(None)
    pd.Series(np.arange(60) / 2, times, name="x").to_csv(tmp_path / "t.csv")
    assert tc.read(tmp_path / "t.csv").count == 60


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx"])
def test_categories_are_filled_in_a_file_and_drawn(run, suffix):
    rng, kind = np.random.default_rng(0), {".csv": "csv", ".parquet": "parquet", ".xlsx": "excel"}[suffix]
    group = rng.integers(3, size=120)
    truth = pd.DataFrame(
        {
            "kind": np.array(["ant", "bee", "fly"])[group],
            "legs": pd.array(20 * group + rng.integers(4, size=120)),
            "zone": 10 * (group == 1) + 5,
        }
    )
    gapped = truth.mask(rng.random(truth.shape) < 0.1).assign(size=rng.normal(group, 0.1))
    getattr(gapped, f"to_{kind}")(f"t{suffix}", index=False)
    run(f"t{suffix}", "output=out", "draws=2", "dataset.kinds={zone:categorical}", "bounds={size:[-9,9]}", QUICK)
    best, *draws = (getattr(pd, f"read_{kind}")(f"out/{name}{suffix}") for name in ("completed", "draw-1", "draw-2"))
    assert (best.kind == truth.kind).mean() > 0.98
    assert not draws[0].equals(draws[1])
    for each in (best, *draws):
        assert set(each.zone) == {5, 15}
        assert (each.legs % 1 == 0).all()


def test_a_workbook_keeps_its_formulas_and_their_results_and_empty_cells_cost_nothing(run):
    book, draft = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["id", "a", "b", "twice"])
    for row, values in enumerate(matrix(20, 2)):
        book.active.append([f"r{row}", *(None if np.isnan(each) else each for each in values), f"={row}*2"])
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save(draft)
    with zipfile.ZipFile(draft) as old, zipfile.ZipFile("t.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(
                name,
                re.sub(
                    rb"(<f>(\d+)\*2</f>)<v ?/?>(</v>)?",
                    lambda m: b"%b<v>%d</v>" % (m[1], 2 * int(m[2])),
                    old.read(name),
                ),
            )
    run("t.xlsx", "output=out", QUICK)
    formulas, results = (openpyxl.load_workbook("out/completed.xlsx", data_only=each).active for each in (False, True))
    assert (formulas["D5"].value, results["D5"].value) == ("=3*2", 6)
    assert tc.read("out/completed.xlsx").count == 60


def test_a_line_may_be_longer_than_pythons_csv_module_allows(tmp_path):
    rows = [
        ["sample", *(f"{'gene' * 100}{each}" for each in range(400))],
        *([f"s{row}", *cells(each)] for row, each in enumerate(matrix(4, 400))),
    ]
    assert tc.read(written(tmp_path, rows)).shape == (4, 400)
