"""Pictures that hold more than Pillow reads. tifffile and imagecodecs write and check them."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile

import tensorcomp as tc

ROWS, COLUMNS = np.indices((16, 18))
BANDS = np.dstack([300 + 40 * band + 90 * ROWS + 20 * band * COLUMNS for band in range(5)])
GAPS = np.random.default_rng(0).random(BANDS.shape) < 0.1
TAGS = {33550: (30.0, 30.0, 0.0), 33922: (0.0, 0.0, 0.0, 5e5, 4e6, 0.0)}


@pytest.mark.parametrize(
    ("dtype", "nodata", "bands", "layout"),
    [
        ("int16", -32768, 5, "contig"),
        ("float32", -9999, 1, None),
        ("uint16", 0, 5, "separate"),
        ("float64", np.nan, 2, "contig"),
    ],
)
def test_a_geotiff_comes_back_with_its_bands_and_its_place_on_the_map(run, dtype, nodata, bands, layout):
    truth, pixels = BANDS[..., :bands], np.where(GAPS, nodata, BANDS)[..., :bands].astype(dtype)
    truth, pixels = (np.moveaxis(each, 2, 0) if layout == "separate" else each.squeeze() for each in (truth, pixels))
    tags = [*((code, 12, len(value), value, True) for code, value in TAGS.items()), (42113, 2, 0, str(nodata), True)]
    tifffile.imwrite(
        "map.tif", pixels, photometric="minisblack", planarconfig=layout, compression="lzw", extratags=tags
    )
    assert tc.read("map.tif").count == (~GAPS[..., :bands]).sum()
    run("map.tif", "output=out", "solver.effort=0.2")
    with tifffile.TiffFile("out/completed.tif") as file:
        assert {code: file.pages.first.tags[code].value for code in TAGS} == TAGS
        assert file.asarray().dtype == dtype
        np.testing.assert_allclose(file.asarray(), truth, rtol=0.1)


def test_colour_of_16_bits_keeps_them_all(run):
    pixels = np.dstack([BANDS[..., :3], 65535 * ~GAPS[..., 0]]).astype("uint16")
    Path("photo.png").write_bytes(imagecodecs.png_encode(pixels))
    run("photo.png", "output=out", "solver.effort=0.2")
    back = imagecodecs.png_decode(Path("out/completed.png").read_bytes())
    assert (back[~GAPS[..., 0]] == pixels[~GAPS[..., 0]]).all()
    assert (back[..., 3] == 65535).all()
    np.testing.assert_allclose(back[..., :3], BANDS[..., :3], rtol=0.1)
    Path("photo.ppm").write_bytes(b"P6 18 16 65535\n" + pixels[..., :3].astype(">u2").tobytes())
    with pytest.raises(ValueError, match="16 bits"):
        tc.read("photo.ppm")


def test_a_tiff_that_lacks_strips_is_not_filled_with_zeros(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((8, 8, 3), np.uint16), photometric="rgb", rowsperstrip=4)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages.first.tags["ImageLength"].overwrite(16)
    with pytest.raises(ValueError, match="4 strips or tiles, and it has 2"):
        tc.read(tmp_path / "a.tif")
