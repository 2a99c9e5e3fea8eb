"""Reading the TIFF files of maps and microscopes, of which Pillow would lose a part."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy import ndarray

from tensorcomp.io.guards import report_damage, require_cells
from tensorcomp.io.media.pixels import append_opacity, make_pixel_source
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.support import extras

# GDAL's tag for the value that marks gaps.
NODATA = 42113
# GeoTIFF's pixel scale, tie points, transformation and keys; GDAL's metadata and nodata; the camera model.
MAP_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, NODATA, 50844)
# TIFF's codes for colour spaces.
RGB = 2
YCBCR = 6
# The entries of ImageJ's description that tifffile derives from the array.
IMAGEJ_SIZES = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")


def is_scientific_tiff(path: Path, keeps_axes: bool = True) -> bool:
    """Return whether Pillow would lose part of a TIFF file. A file that is no TIFF is left to Pillow to report.

    ImageJ's axes count as such a part unless `keeps_axes` is False, as for a single frame among others.
    """
    try:
        with tifffile.TiffFile(path) as file:
            page = file.pages.first
            if keeps_axes and file.is_imagej:
                return True
            if any(tag in page.tags for tag in MAP_TAGS) or _find_mask_page(file) is not None:
                return True
            plain = page.samplesperpixel == 1 and page.dtype in (bool, np.uint8, np.uint16, np.int32, np.float32)
            coloured = page.bitspersample == 8 and page.photometric != 1 and all(page.extrasamples)
            translucent = page.bitspersample == 8 and page.samplesperpixel == 2 and all(page.extrasamples)
            return not (plain or coloured or translucent)
    except Exception:  # a parser may raise anything
        return False


@dataclass(frozen=True)
class Stack:
    """The shape and the axes of a TIFF's array. In tifffile's letters, S is the axis of samples and C of channels."""

    shape: tuple[int, ...]
    axes: str

    @property
    def band(self) -> int | None:
        """The place of the axis of bands: the samples, or else the channels of a stack that has frames too."""
        if "S" in self.axes:
            return self.axes.index("S")
        if "C" in self.axes and len(self.axes) > 3:
            return self.axes.index("C")
        return None

    @property
    def is_moving(self) -> bool:
        """Whether there are frames."""
        return len(self.axes) > (2 if self.band is None else 3)

    def arrange_pixels(self, stored: ndarray) -> ndarray:
        """Return the array as ([frames,] rows, columns[, bands]). Frames in both depth and time follow each other."""
        pixels = stored if self.band is None else np.moveaxis(stored, self.band, -1)
        frame = pixels.shape[-2:] if self.band is None else pixels.shape[-3:]
        return pixels.reshape(-1, *frame) if self.is_moving else pixels

    def restore_axes(self, pixels: ndarray) -> ndarray:
        """Undo `arrange_pixels`."""
        if self.band is None:
            return pixels.reshape(self.shape)
        others = self.shape[: self.band] + self.shape[self.band + 1 :]
        return np.moveaxis(pixels.reshape(*others, -1), -1, self.band)


def read_tiff(path: Path, options: ReadOptions) -> Source:
    """Read a TIFF file with tifffile. Its completed copy keeps the map position, the axes and the spacing."""
    with report_damage("a TIFF file"), tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        stack = Stack(series.shape, series.axes)
        layout = _describe_layout(file, stack.axes)
        listed, needed = len(page.dataoffsets), math.prod(page.chunked)
        nodata = page.tags.valueof(NODATA)
    if listed < needed:  # tifffile would give zeros for the rest
        raise ValueError(f"it is damaged: its size calls for {needed:,} strips or tiles, and it has {listed:,}")
    require_cells(stack.shape)
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        extras.import_extra("imagecodecs")
    with report_damage("a whole TIFF file"), tifffile.TiffFile(path) as file:
        stored = file.asarray()
        mask_page = _find_mask_page(file)
        seen = None if mask_page is None else mask_page.asarray() > 0
    if stored.dtype.kind not in "iuf" or not stack.axes.replace("S", "").endswith("YX"):
        raise ValueError(f"it must hold pictures of real numbers, got {stored.dtype} with axes {stack.axes}")
    pixels = stack.arrange_pixels(stored)
    opacity = None
    if seen is not None:
        seen = np.broadcast_to(seen, pixels.shape if stack.band is None else pixels.shape[:-1])
    if page.extrasamples and page.extrasamples[-1] in (1, 2):
        pixels, opacity = pixels[..., :-1], pixels[..., -1]
        seen = opacity > 0 if seen is None else seen & (opacity > 0)

    def save(target: Path, filled: ndarray) -> None:
        if opacity is not None:
            filled = append_opacity(filled, opacity)
        tifffile.imwrite(target, stack.restore_axes(filled), **layout)

    mark = None if nodata is None else float(nodata.replace(",", "."))
    return make_pixel_source(pixels, seen, stack.is_moving, options, path.suffix, save, mark)


def _find_mask_page(file: Any) -> Any:
    """Return the page in which GDAL marks the pixels that have values, or None. Each overview has a smaller one."""
    size = file.pages.first.imagelength, file.pages.first.imagewidth
    return next((page for page in file.pages if page.keyframe.is_mask and page.shape == size), None)


def _describe_layout(file: Any, axes: str) -> dict[str, Any]:
    """Return the options with which tifffile writes another file like this one."""
    page = file.pages.first
    layout = {
        "photometric": RGB if page.photometric == YCBCR else page.photometric,
        "colormap": page.colormap,
        "compression": None if page.compression == 1 else "zlib",
        "iccprofile": page.iccprofile,
        "extratags": [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in page.tags if tag.code in MAP_TAGS],
    }
    resolution = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
    if all(each and each[1] for each in resolution):
        layout |= {"resolution": resolution, "resolutionunit": page.resolutionunit}
    if "S" in axes:
        layout |= {"planarconfig": "contig" if axes.endswith("S") else "separate"}
        layout |= {"extrasamples": page.extrasamples or None}
    if file.is_imagej:
        kept = {name: value for name, value in file.imagej_metadata.items() if name not in IMAGEJ_SIZES}
        layout |= {"imagej": True, "metadata": kept | {"axes": axes.replace("I", "Z")}}
    return layout
