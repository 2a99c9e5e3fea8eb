"""Reading pictures and folders of frames.

Pillow reads most. Other libraries read those that it would cut down: GeoTIFF, TIFF of several bands, and colour of 16
bits.
"""

import math
import re
import struct
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy import ndarray
from PIL import Image, ImageOps, ImageSequence

from tensorcomp.io import READERS
from tensorcomp.io.entries import collect_entries
from tensorcomp.io.guards import report_damage, require_cells
from tensorcomp.io.marks import find_array_marks, orient_mask
from tensorcomp.io.media.paint import mark_named_colours, warn_of_paint
from tensorcomp.io.source import Extras, ReadOptions, Source, format_option
from tensorcomp.models import Model, filling
from tensorcomp.observations import with_axes
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.support import extras

SUFFIXES = READERS["media.images.read_image"]
# These would change the observed pixels, or have too few colours for the new ones.
LOSSY = {".jpg": ".png", ".jpeg": ".png", ".gif": ".png"}
# GDAL's tag for the value that marks gaps.
NODATA = 42113
# GeoTIFF's pixel scale, tie points, transformation and keys; GDAL's metadata and nodata; the camera model.
MAP_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, NODATA, 50844)
# TIFF's codes for colour spaces.
RGB = 2
YCBCR = 6
PNG_MARK = b"\x89PNG\r\n\x1a\n"


def read_image(path: Path, options: ReadOptions) -> Source:
    """Read a picture, which may have several frames."""
    if path.suffix.lower() in (".tif", ".tiff") and _is_scientific_tiff(path):
        return _read_tiff(path, options)
    if _find_deep_colour_size(path):
        return _read_deep_png(path, options)
    frames, opacities = _load_frames(path)
    single = len(frames) == 1

    def save(path: Path, filled: ndarray) -> None:
        _save_frames(path, filled[None] if single else filled, opacities)

    chosen = 0 if single else slice(None)
    seen = None if opacities is None else opacities[chosen] > 0
    suffix = LOSSY.get(path.suffix.lower(), path.suffix)
    return make_pixel_source(frames[chosen], seen, not single, options, suffix, save)


def read_frames(folder: Path, options: ReadOptions) -> Source:
    """Read a folder's pictures as the frames of a video, in the order of their names, with numbers by their value."""
    mask = options.mask and Path(options.mask).expanduser().resolve()
    pictures = (file for file in folder.iterdir() if file.suffix.lower() in SUFFIXES)
    files = [file for file in pictures if file.name[0] != "." and file.resolve() != mask]
    files.sort(key=lambda file: [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", file.name)])
    if not files:
        raise ValueError("it is a folder with no pictures. For a knowledge graph, use dataset=kg dataset.path=FOLDER.")
    first = _load_frames(files[0])[0]
    require_cells((len(files), *first.shape[1:]))
    frames = np.empty((len(files), *first.shape[1:]), first.dtype)
    seen = np.ones(frames.shape[:3], bool)
    for number, file in enumerate(files):
        if _find_deep_colour_size(file) or _is_scientific_tiff(file):
            raise ValueError(f"{file.name} has 16-bit colour, bands or a map position. Stack such frames in one TIFF.")
        pixels, opacities = _load_frames(file)
        if pixels.shape != (1, *frames.shape[1:]) or pixels.dtype != frames.dtype:
            raise ValueError(f"{file.name} must be one picture of the size and kind of {files[0].name}")
        frames[number] = pixels[0]
        if opacities is not None:
            seen[number] = opacities[0] > 0

    def save(path: Path, filled: ndarray) -> None:
        path.mkdir()
        for file, frame in zip(files, filled, strict=True):
            _save_frames(path / (file.stem + LOSSY.get(file.suffix.lower(), file.suffix)), frame[None], None)

    return make_pixel_source(frames, seen, True, options, "", save)


def _save_frames(path: Path, frames: ndarray, opacities: ndarray | None) -> None:
    """Save the frames in one file, without loss. Pixels that were partly transparent stay so."""
    first, *others = images = [Image.fromarray(frame) for frame in frames]
    if opacities is not None and ((opacities > 0) & (opacities < 255)).any():
        for image, opacity in zip(images, opacities, strict=True):
            image.putalpha(Image.fromarray(np.where(opacity == 0, 255, opacity).astype(np.uint8)))
    if others:
        first.save(path, lossless=True, save_all=True, append_images=others)
    else:
        first.save(path, lossless=True)


def _is_scientific_tiff(path: Path) -> bool:
    """Return whether Pillow would lose part of a TIFF file. A file that is no TIFF is left to Pillow to report."""
    try:
        with tifffile.TiffFile(path) as file:
            page = file.pages.first
            plain = page.samplesperpixel == 1 and page.dtype in (bool, np.uint8, np.uint16, np.int32, np.float32)
            coloured = page.bitspersample == 8 and page.photometric != 1 and all(page.extrasamples)
            translucent = page.bitspersample == 8 and page.samplesperpixel == 2 and all(page.extrasamples)
            return any(tag in page.tags for tag in MAP_TAGS) or not (plain or coloured or translucent)
    except Exception:  # a parser may raise anything
        return False


def _read_tiff(path: Path, options: ReadOptions) -> Source:
    """Read a TIFF file with tifffile. Its completed copy keeps the map position and the layout of the bands."""
    with report_damage("a TIFF file"), tifffile.TiffFile(path) as file:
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
    with report_damage("a whole TIFF file"):
        stored = tifffile.imread(path)
    frame_order = 3 if "S" in axes else 2  # S is the axis of the bands
    if stored.dtype.kind not in "iuf" or stored.ndim > frame_order + 1 or not {"Y", "X"} <= set(axes):
        raise ValueError(f"it must hold one picture or one stack of real numbers, got {stored.dtype} with axes {axes}")
    pixels = np.moveaxis(stored, axes.index("S"), -1) if "S" in axes else stored
    nodata = next((float(tag[3].replace(",", ".")) for tag in tags if tag[0] == NODATA), None)
    alpha = bool(extra) and extra[-1] in (1, 2)

    def save(target: Path, filled: ndarray) -> None:
        layout: dict[str, Any] = {"photometric": RGB if photometric == YCBCR else photometric, "colormap": colours}
        if "S" in axes:
            filled = np.moveaxis(_append_opacity(filled, pixels[..., -1]) if alpha else filled, -1, axes.index("S"))
            layout |= {"planarconfig": "contig" if axes.endswith("S") else "separate", "extrasamples": extra or None}
        tifffile.imwrite(target, filled, compression="zlib" if compression != 1 else None, extratags=tags, **layout)

    moving = stored.ndim > frame_order
    if alpha:
        return make_pixel_source(pixels[..., :-1], pixels[..., -1] > 0, moving, options, path.suffix, save, nodata)
    return make_pixel_source(pixels, None, moving, options, path.suffix, save, nodata)


def _find_deep_colour_size(path: Path) -> tuple[int, int] | None:
    """Return the height and width of a PNG or PPM file with 16 bits for each of several channels, or else None."""
    with path.open("rb") as stream:
        head = stream.read(200)
    if head.startswith(PNG_MARK) and len(head) >= 26:
        width, height, bits, kind = struct.unpack(">IIBB", head[16:26])
        return (height, width) if bits == 16 and kind in (2, 4, 6) else None
    if (match := re.match(rb"P[36]\s+(\d+)\s+(\d+)\s+(\d+)", re.sub(rb"#.*", b"", head))) and int(match[3]) > 255:
        return int(match[2]), int(match[1])
    return None


def _read_deep_png(path: Path, options: ReadOptions) -> Source:
    """Read a PNG file that has 16 bits for each of several channels."""
    content = path.read_bytes()
    if not content.startswith(PNG_MARK):
        raise ValueError("it has 16 bits a colour, which is read only from PNG and TIFF. Convert it to one of those.")
    require_cells((*(_find_deep_colour_size(path) or ()), 4))
    codecs = extras.import_extra("imagecodecs")
    with report_damage("a whole PNG file"):
        pixels = codecs.png_decode(content)
    alpha = pixels.shape[2] in (2, 4)

    def save(target: Path, filled: ndarray) -> None:
        if alpha:
            filled = _append_opacity(filled, pixels[..., -1])
        target.write_bytes(codecs.png_encode(np.ascontiguousarray(filled)))

    if alpha:
        return make_pixel_source(pixels[..., :-1], pixels[..., -1] > 0, False, options, path.suffix, save)
    return make_pixel_source(pixels, None, False, options, path.suffix, save)


def _append_opacity(colours: ndarray, opacity: ndarray) -> ndarray:
    """Append the opacity as a last channel. Pixels that were transparent become opaque, and the others stay."""
    full = np.iinfo(opacity.dtype).max if opacity.dtype.kind in "iu" else 1
    return np.concatenate([colours, np.where(opacity == 0, full, opacity).astype(colours.dtype)[..., None]], -1)


def make_pixel_source(
    pixels: ndarray,
    seen: ndarray | None,
    moving: bool,
    options: ReadOptions,
    suffix: str,
    save: Callable[[Path, ndarray], None],
    nodata: float | None = None,
) -> Source:
    """Return the source for a picture or a video.

    Args:
        pixels: the values, of shape ([frames,] rows, columns[, colours]).
        seen: which pixels are not transparent, of shape ([frames,] rows, columns). None means all.
        moving: whether the first mode is of frames.
        options: the user's mask and marks for gaps.
        suffix: that of the completed file.
        save: the function that writes the filled pixels.
        nodata: the value that marks gaps in any band, if the file names one.
    """
    names = ["frame", "row", "column"] if moving else ["row", "column"]
    plane = pixels.shape[: len(names)]
    coloured = pixels.ndim > len(plane)
    if coloured:
        names.append("colour" if pixels.shape[-1] == 3 else "band")
    observed = np.ones(plane, bool) if seen is None else seen.copy()
    notes = [] if observed.all() else ["transparent pixels are missing"]
    if options.mask is not None:
        file = Path(options.mask).expanduser()
        white = np.broadcast_to(_read_mask(file, plane), plane)
        kept, note = orient_mask(pixels, white, f"white in {file.name}", options, (len(plane) - 2, len(plane) - 1))
        observed &= kept
        notes.append(note)
    elif options.mask_marks is not None:
        raise ValueError(
            f"mask_marks says how to read a mask, so pass one too, as in {format_option('mask', 'mask.png')}"
        )
    observed &= ~mark_named_colours(pixels, coloured, options)
    marks = np.broadcast_to(observed[..., None], pixels.shape) if coloured else observed

    numbers: list[float] = []
    if nodata is not None:
        numbers = [nodata]
        notes.append(f"its nodata value is {nodata:g}")
    elif pixels.dtype.kind != "u":  # the largest value of an unsigned picture is only white
        numbers, remarks = find_array_marks(pixels, marks, "the picture", options)
        notes += remarks
    for number in numbers:
        marks = marks & (pixels != (pixels.dtype.type(number) if pixels.dtype.kind == "f" else number))
    if marks.all() and not np.isnan(pixels).any():
        advice = f"{format_option('mask', 'mask.png')} or {format_option('missing', 0)}"
        notes.append(f"no pixel is marked as missing; pass {advice}")
        if pixels.dtype.kind == "u" and options.missing is None:
            warn_of_paint(pixels, coloured)

    bounds = None
    if pixels.dtype.kind in "iu":
        limits = np.iinfo(pixels.dtype)
        low = limits.min + 1 if nodata == limits.min else limits.min
        high = limits.max - 1 if nodata == limits.max else limits.max
        bounds = low, high

    def write(model: Model, path: Path, _: Extras) -> None:
        filled = filling.fill_array(model, pixels, marks)
        is_empty = np.isnan(filled)
        if is_empty.any() and seen is not None and not seen.all():
            raise ValueError("max_gap cannot keep pixels transparent. Mark the gaps with a mask, or leave it out.")
        if bounds:
            filled = filled.clip(*bounds).round()
        if bounds or nodata is not None:  # the file has no NaN, so a pixel that is left empty stays as it was
            filled = np.where(is_empty, pixels, filled)
        save(path, filled.astype(pixels.dtype))

    data = with_axes(collect_entries(pixels, marks), make_counting_axes(pixels.shape, names))
    peak = float(bounds[1] - bounds[0]) if bounds else float(data.values.abs().max())
    return Source(data, suffix, write, tuple(notes), bounds=bounds, peak=peak)


def _load_frames(path: Path) -> tuple[ndarray, ndarray | None]:
    """Load a picture with Pillow, and turn it upright.

    Returns:
        The pixels (frames, rows, columns[, colours]), and their opacities (frames, rows, columns) or None.
    """
    with report_damage("a picture"), warnings.catch_warnings(action="error", category=Image.DecompressionBombWarning):
        image = Image.open(path)
        count = getattr(image, "n_frames", 1)
    with image:
        require_cells((count, image.height, image.width, 3))
        grey = Image.getmodebase(image.mode) == "L"
        mode = "L" if grey else "RGB"
        if image.has_transparency_data:
            mode += "A"
        if image.mode.startswith(("I", "F")):  # more than 8 bits, which converting would lose
            mode = image.mode
        with report_damage("a whole picture"):
            upright = map(ImageOps.exif_transpose, ImageSequence.Iterator(image))
            frames = np.stack([np.asarray(each.convert(mode)) for each in upright])
    if not mode.endswith("A"):
        return frames.astype(frames.dtype.newbyteorder("=")), None
    return frames[..., 0] if grey else frames[..., :3], frames[..., -1]


def _read_mask(path: Path, plane: tuple[int, ...]) -> ndarray:
    """Return where a picture is white, for all of the `plane` or for one frame of it."""
    path.open("rb").close()  # the usual error for a missing file
    pixels, opacities = _load_frames(path)
    brightness = pixels if pixels.ndim == 3 else pixels.max(-1)
    marks = brightness > brightness.max() / 2
    if opacities is not None:
        marks &= opacities > 0
    if len(marks) == 1:
        marks = marks[0]
    if marks.shape not in (plane, plane[-2:]):
        raise ValueError(f"the mask must have the size {plane}, got {marks.shape}")
    return marks
