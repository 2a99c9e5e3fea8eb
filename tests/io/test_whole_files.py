"""What a file holds beside its values comes back with it."""

from pathlib import Path

import av
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import tifffile
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.chart import LineChart, Reference
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.table import Table
from PIL import Image, ImageCms, PngImagePlugin

import tensorcomp as tc
from tensorcomp.io.storage import round_to_storage

QUICK = "solver=variational_cp", "output=out"
WAVE = np.add.outer(np.sin(np.arange(16) / 3), np.cos(np.arange(24) / 4))
GAPS = np.random.default_rng(0).random(WAVE.shape) < 0.15


@pytest.mark.parametrize("seed", range(20))
def test_a_stored_integer_is_the_nearest_that_is_free_and_valid(seed):
    rng = np.random.default_rng(seed)
    reserved = rng.choice(np.arange(-6.0, 7), 4).tolist()
    values = rng.uniform(-8, 8, 200)
    free = np.array([each for each in range(-5, 6) if each not in reserved])
    nearest = free[np.abs(values[:, None] - free).argmin(1)]
    assert (round_to_storage(values, np.dtype("i2"), reserved, (-5, 5)) == nearest).all()


@pytest.mark.parametrize("dtype", ["u1", "i8", "u8", "f4", "f8"])
def test_a_stored_number_neither_overflows_nor_is_the_mark(dtype):
    stored = round_to_storage(np.array([-1e300, 0, 7, 1e300]), np.dtype(dtype), [0, 7])
    assert np.isfinite(stored).all()
    assert not np.isin(stored, [0, 7]).any()
    assert (stored[:-1] <= stored[1:]).all()


def test_no_fill_is_written_as_nodata(run):
    field = np.round(2 * WAVE).astype("i2")
    tifffile.imwrite("map.tif", np.where(GAPS, 0, field), extratags=[(42113, "s", 0, "0", True)])
    run("map.tif", *QUICK)
    filled = tifffile.imread("out/completed.tif")
    assert filled.all()
    assert np.abs(filled - field).max() <= 2


def test_the_mask_page_of_a_map_marks_its_gaps(run):
    picture = np.uint8(120 + 50 * WAVE)
    with tifffile.TiffWriter("map.tif") as file:
        file.write(np.where(GAPS, 0, picture), metadata=None)
        file.write(~GAPS, subfiletype=4, photometric="mask", metadata=None)
    run("map.tif", *QUICK)
    assert np.abs(tifffile.imread("out/completed.tif").astype(int) - picture).max() <= 3


@pytest.mark.parametrize(
    ("axes", "lead", "shape"),
    [
        ("ZYX", (3,), (3, 16, 24)),
        ("TCYX", (3, 2), (3, 16, 24, 2)),
        ("TZCYX", (2, 3, 2), (6, 16, 24, 2)),
        ("YX", (), (16, 24)),
    ],
)
def test_an_imagej_stack_keeps_its_axes_and_spacing(run, axes, lead, shape):
    stack = np.float32(np.multiply.outer(1 + np.arange(np.prod(lead)).reshape(lead), WAVE))
    holes = np.random.default_rng(0).random(stack.shape) < 0.1
    details = {"axes": axes, "spacing": 2.5, "unit": "um", "finterval": 0.1, "Info": "a trial"}
    tifffile.imwrite("cells.tif", np.where(holes, np.nan, stack), imagej=True, resolution=(4, 8), metadata=details)
    assert tc.read("cells.tif").shape == shape
    run("cells.tif", *QUICK)
    with tifffile.TiffFile("cells.tif") as old, tifffile.TiffFile("out/completed.tif") as new:
        assert new.series[0].axes == axes
        assert new.imagej_metadata == old.imagej_metadata
        assert new.pages.first.resolution == (4, 8)
        assert np.allclose(new.asarray(), stack, atol=0.1)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg"])
def test_a_picture_keeps_its_profile_and_resolution(run, suffix):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    texts = PngImagePlugin.PngInfo()
    texts.add_text("Source", "a trial")
    picture = Image.fromarray(np.uint8(120 + WAVE[..., None] * [50, 30, 10]))
    picture.save(f"photo{suffix}", icc_profile=profile, dpi=(300, 150), pnginfo=texts)
    Image.fromarray(~GAPS).save("mask.png")
    run(f"photo{suffix}", "dataset.mask=mask.png", *QUICK)
    with Image.open(next(Path("out").glob("completed.*"))) as new:
        assert new.info["icc_profile"] == profile
        assert np.allclose(np.float64(new.info["dpi"]), (300, 150), atol=0.0254 / 2)
        assert ("Source" in new.info) == (suffix == ".png")


@pytest.mark.parametrize(
    ("suffix", "codec", "stored", "sound"),
    [
        (".mkv", "ffv1", "gray16le", "flac"),
        (".avi", "ffv1", "gbrp16le", "pcm_s16le"),
        (".mp4", "png", "rgb48be", "aac"),
        (".mov", "png", "gray16be", "aac"),
    ],
)
def test_a_deep_video_keeps_its_levels_and_its_sound(run, suffix, codec, stored, sound):
    frames = np.uint16(1000 + 100 * WAVE + np.arange(4)[:, None, None])
    pixel_format = "gray16le" if "gray" in stored else "rgb48le"
    if pixel_format == "rgb48le":
        frames = frames[..., None] + np.uint16([0, 300, 700])
    with av.open(f"clip{suffix}", "w") as file:
        pictures = file.add_stream(codec, 10, width=24, height=16, pix_fmt=stored)
        tones = file.add_stream(sound, 8000, layout="mono")
        for frame in frames:
            file.mux(pictures.encode(av.VideoFrame.from_ndarray(frame, format=pixel_format)))
        tone = av.AudioFrame.from_ndarray(np.int16(9000 * np.sin(np.arange(3200)))[None], "s16", "mono")
        tone.sample_rate, tone.pts = 8000, 0
        file.mux([*pictures.encode(), *tones.encode(tone), *tones.encode()])
    Image.fromarray(~GAPS).save("mask.png")
    run(f"clip{suffix}", "dataset.mask=mask.png", *QUICK)

    def decode(path, kind, **options):
        with av.open(path) as file:
            return [frame.to_ndarray(**options) for frame in file.decode(**{kind: 0})]

    filled = np.stack(decode(f"out/completed{suffix}", "video", format=pixel_format))
    assert (filled == frames)[:, ~GAPS].all()
    old, new = (np.hstack(decode(path, "audio")) for path in (f"clip{suffix}", f"out/completed{suffix}"))
    assert old.size >= 3200
    assert np.array_equal(old, new)


@pytest.mark.parametrize("absent", [[4, 5], [0, 19]])
def test_added_rows_extend_a_workbooks_ranges_and_rich_text_stays(run, absent):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Raw data"
    sheet.append(["shop", "item", "sold"])
    for row in sorted(set(range(20)) - set(absent)):
        sheet.append([f"shop {row // 5}", f"item {row % 5}", (1.5 + row // 5) * (2.25 + row % 5)])
    sheet.add_table(Table(displayName="Sales", ref="A1:C19"))
    book.defined_names["sold"] = DefinedName("sold", attr_text="'Raw data'!$C$2:$C$19")
    chart = LineChart()
    chart.add_data(Reference(sheet, 3, 1, 3, 19), titles_from_data=True)
    notes = book.create_sheet("Notes")
    notes.add_chart(chart)
    notes["A1"] = CellRichText("in ", TextBlock(InlineFont(b=True), "tonnes"))
    book.save("sales.xlsx")
    run("sales.xlsx", *QUICK)
    new = openpyxl.load_workbook("out/completed.xlsx", rich_text=True)
    table, series = new["Raw data"].tables["Sales"], new["Notes"]._charts[0].ser[0]
    assert new["Raw data"].max_row == 21
    assert table.ref == table.autoFilter.ref == "A1:C21"
    assert series.val.numRef.f == new.defined_names["sold"].attr_text == "'Raw data'!$C$2:$C$21"
    assert series.tx.strRef.f == "'Raw data'!C1"
    assert new["Notes"]["A1"].value[1].font.b


@pytest.mark.parametrize(("opening", "joint"), [("#", " "), ("# ", " "), ("# ", ","), ("#", "\t")])
def test_a_header_behind_a_hash_names_the_columns(run, opening, joint):
    names, units = ["YY", "MM", "DD", "hh", "mm", "wind", "wave"], ["yr", "mo", "dy", "hr", "mn", "m/s", "m"]
    lines = ["# from a buoy", opening + joint.join(names), opening + joint.join(units)]
    for step, time in enumerate(pd.date_range("2023-04-28", periods=30, freq="10min")):
        lines.append(joint.join([*f"{time:%Y %m %d %H %M}".split(), f"{7 + step / 9:.2f}", f"{step % 7 / 3:.2f}"]))
    Path("buoy.txt").write_text("\n".join(lines))
    time, columns = tc.read("buoy.txt").axes
    assert (time.kind, len(time), columns.labels) == ("date", 30, ("wind", "wave"))


def test_a_comment_in_words_is_no_header_if_the_user_says_so(run):
    Path("grid.txt").write_text("# my first grid\n1.5 2.5 3.5\n2.5 4.5 1.5\n0.5 1.5 7.5\n")
    assert "dataset.header=false" in run("grid.txt", "inspect=true").out.replace("\n", "")
    assert "my" not in tc.read("grid.txt", header=False).axes[1].labels


def test_a_column_of_notes_gets_a_message_that_names_the_way_out(run):
    rows = [f"P{row}\t{'3;3;1' if row % 7 == 3 else row}\t{row / 7}\t{row / 3}" for row in range(30)]
    Path("proteins.txt").write_text("\n".join(["protein\tcounts\ta\tb", *rows]))
    with pytest.raises(ValueError, match="value_columns"):
        tc.read("proteins.txt")
    assert tc.read("proteins.txt", value_columns=["a", "b"]).shape == (30, 2)


def test_a_folder_of_parquet_parts_is_one_table(run):
    frame = pd.DataFrame([(f"s{i}", f"t{j}", (1.5 + i) * (1 + j)) for i in range(12) for j in range(4)])
    frame.columns = ["shop", "item", "sold"]
    holed = frame.assign(sold=frame.sold.mask(frame.index % 7 == 3))
    holed.to_parquet("parted", partition_cols=["shop"])
    Path("parted/_SUCCESS").touch()
    run("parted", *QUICK)
    filled = pd.read_parquet("out/completed.parquet")
    assert filled.shop.tolist() == frame.shop.tolist()
    assert np.allclose(filled.sold, frame.sold, rtol=0.05)
    frame.assign(other=1).drop(columns="shop").to_parquet("parted/shop=s3/more.parquet")
    with pytest.raises(ValueError, match="other columns"):
        tc.read("parted")
    frame.to_parquet("parted/train.parquet")
    with pytest.raises(ValueError, match="dataset=kg"):
        tc.read("parted")


@pytest.mark.parametrize("name", ["readings.log", "readings", "readings.asc.gz"])
def test_delimited_text_is_read_under_any_suffix(run, name):
    pd.DataFrame(np.where(GAPS, np.nan, WAVE)).add_prefix("c").to_csv(name, index=False)
    run(name, *QUICK)
    assert np.allclose(pd.read_csv("out/" + name.replace("readings", "completed")), WAVE, atol=0.05)
    Path("readings.json").write_text('{"a": [1, 2],\n"b": [3, 4]}')
    with pytest.raises(ValueError, match="not delimited text"):
        tc.read("readings.json")


def test_a_polars_series_comes_back_as_one():
    truth = np.sin(np.arange(80) / 6)
    series = pl.Series("level", [None if step % 9 == 4 else value for step, value in enumerate(truth)])
    filled = tc.complete(series).fill(series)
    assert isinstance(filled, pl.Series)
    assert filled.name == "level"
    assert np.allclose(filled, truth, atol=0.05)


def test_a_faulty_first_row_below_a_commented_header_is_no_header(run):
    rows = "".join(f"2024-01-{day},{day / 7},{day / 3}\n" for day in range(11, 20))
    Path("flow.csv").write_text("# date,north,south\n2024-01-10,about 2,0.5\n" + rows)
    with pytest.raises(ValueError, match='line 2, column "north"'):
        tc.read("flow.csv")
    Path("flow.csv").write_text("# date,north,south\n,-,-\n" + rows)
    assert tc.read("flow.csv").shape == (9, 2)


def test_the_splits_of_a_graph_may_differ_in_format(run):
    Path("graph").mkdir()
    Path("graph/train.txt").write_text("".join(f"n{node}\tnext\tn{(node + 1) % 30}\n" for node in range(30)))
    pd.DataFrame({"head": ["n0"], "relation": ["next"], "tail": ["n2"]}).to_parquet("graph/test.parquet")
    graph = tc.kg.load("graph")
    assert [graph.entities[each] for each in graph.test[0, [0, 2]]] == ["n0", "n2"]
