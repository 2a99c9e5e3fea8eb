"""Pictures that Pillow would cut down: GeoTIFF, TIFF of several bands, and colour of 16 bits."""

import math
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy import ndarray

from tensorcomp.io.guards import parsing, require_cells
from tensorcomp.io.media.pixels import pixel_source
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.support import extras

NODATA = 42113
# GeoTIFF's pixel scale, tie points, transformation and keys; GDAL's metadata and nodata; the camera model.
MAP_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, NODATA, 50844)
PNG_MARK = b"\x89PNG\r\n\x1a\n"


def is_scientific_tiff(path: Path) -> bool:
    """False too for a file that is no TIFF, of which Pillow then tells."""
    try:
        with tifffile.TiffFile(path) as file:
            page = file.pages.first
            plain = page.samplesperpixel == 1 and page.dtype in (bool, np.uint8, np.uint16, np.int32, np.float32)
            coloured = page.bitspersample == 8 and page.photometric != 1 and all(page.extrasamples)
            translucent = page.bitspersample == 8 and page.samplesperpixel == 2 and all(page.extrasamples)
            return any(tag in page.tags for tag in MAP_TAGS) or not (plain or coloured or translucent)
    except Exception:  # a parser may raise anything
        return False


def read_tiff(path: Path, options: ReadOptions) -> Source:
    with parsing("a TIFF file"), tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        shape, axes, photometric, extra = series.shape, series.axes, page.photometric, page.extrasamples
        tags = [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in page.tags if tag.code in MAP_TAGS]
        colours, compression = page.colormap, page.compression
        listed, needed = len(page.dataoffsets), math.prod(page.chunked)
    if listed < needed:  # tifffile would give zeros for the rest
        raise ValueError(f"it is damaged: its size calls for {needed:,} strips or tiles, and it has {listed:,}")
    require_cells(shape)
    if compression not in tifffile.TIFF.DECOMPRESSORS:
        extras.import_extra("imagecodecs")
    with parsing("a whole TIFF file"):
        stored = tifffile.imread(path)
    if stored.dtype.kind not in "iuf" or stored.ndim > 3 + ("S" in axes) or not {"Y", "X"} <= set(axes):
        raise ValueError(f"it must hold one picture or one stack of real numbers, got {stored.dtype} with axes {axes}")
    pixels = np.moveaxis(stored, axes.index("S"), -1) if "S" in axes else stored
    nodata = next((float(tag[3].replace(",", ".")) for tag in tags if tag[0] == NODATA), None)
    alpha = bool(extra) and extra[-1] in (1, 2)

    def save(target: Path, filled: ndarray) -> None:
        layout: dict[str, Any] = {"photometric": photometric if photometric != 6 else 2, "colormap": colours}
        if "S" in axes:
            filled = np.moveaxis(with_opacity(filled, pixels[..., -1]) if alpha else filled, -1, axes.index("S"))
            layout |= {"planarconfig": "contig" if axes.endswith("S") else "separate", "extrasamples": extra or None}
        tifffile.imwrite(target, filled, compression="zlib" if compression != 1 else None, extratags=tags, **layout)

    moving = stored.ndim > 2 + ("S" in axes)
    if alpha:
        return pixel_source(pixels[..., :-1], pixels[..., -1] > 0, moving, options, path.suffix, save, nodata)
    return pixel_source(pixels, None, moving, options, path.suffix, save, nodata)


def deep_colour(path: Path) -> tuple[int, int] | None:
    """The size of a PNG or PPM file that has 16 bits for each of several channels."""
    with path.open("rb") as stream:
        head = stream.read(200)
    if head.startswith(PNG_MARK) and len(head) >= 26:
        width, height, bits, kind = struct.unpack(">IIBB", head[16:26])
        return (height, width) if bits == 16 and kind in (2, 4, 6) else None
    if (match := re.match(rb"P[36]\s+(\d+)\s+(\d+)\s+(\d+)", re.sub(rb"#.*", b"", head))) and int(match[3]) > 255:
        return int(match[2]), int(match[1])
    return None


def read_deep_png(path: Path, options: ReadOptions) -> Source:
    content = path.read_bytes()
    if not content.startswith(PNG_MARK):
        raise ValueError("it has 16 bits a colour, which is read only from PNG and TIFF. Convert it to one of those.")
    require_cells((*(deep_colour(path) or ()), 4))
    codecs = extras.import_extra("imagecodecs")
    with parsing("a whole PNG file"):
        pixels = codecs.png_decode(content)
    alpha = pixels.shape[2] in (2, 4)

    def save(target: Path, filled: ndarray) -> None:
        target.write_bytes(
            codecs.png_encode(np.ascontiguousarray(with_opacity(filled, pixels[..., -1]) if alpha else filled))
        )

    if alpha:
        return pixel_source(pixels[..., :-1], pixels[..., -1] > 0, False, options, path.suffix, save)
    return pixel_source(pixels, None, False, options, path.suffix, save)


def with_opacity(colours: ndarray, opacity: ndarray) -> ndarray:
    """Pixels that were transparent become opaque, and the others stay as they were."""
    full = np.iinfo(opacity.dtype).max if opacity.dtype.kind in "iu" else 1
    return np.concatenate([colours, np.where(opacity == 0, full, opacity).astype(colours.dtype)[..., None]], -1)
