"""Making a `Source` of the pixels of a picture or a video, whatever file they came from."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy import ndarray

from tensorcomp.io.entries import collect_entries
from tensorcomp.io.marks import find_array_marks, orient_mask
from tensorcomp.io.media.paint import mark_named_colours, warn_of_paint
from tensorcomp.io.media.pillow_files import load_frames
from tensorcomp.io.source import Extras, ReadOptions, Source, format_option
from tensorcomp.io.storage import round_to_storage
from tensorcomp.models import Model, filling
from tensorcomp.observations import with_axes
from tensorcomp.observations.axes import make_counting_axes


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
        if pixels.dtype.kind == "f" and nodata is None:
            completed = np.where(is_empty, np.nan, pixels)
        else:  # the file has no NaN, so a pixel that is left empty stays as it was
            completed = pixels.copy()
        is_new = ~is_empty & (~marks | (filled != pixels))
        completed[is_new] = round_to_storage(filled[is_new], pixels.dtype, numbers)
        save(path, completed)

    data = with_axes(collect_entries(pixels, marks), make_counting_axes(pixels.shape, names))
    peak = float(bounds[1] - bounds[0]) if bounds else float(data.values.abs().max())
    return Source(data, suffix, write, tuple(notes), bounds=bounds, peak=peak)


def append_opacity(colours: ndarray, opacity: ndarray) -> ndarray:
    """Append the opacity as a last channel. Pixels that were transparent become opaque, and the others stay."""
    full = np.iinfo(opacity.dtype).max if opacity.dtype.kind in "iu" else 1
    return np.concatenate([colours, np.where(opacity == 0, full, opacity).astype(colours.dtype)[..., None]], -1)


def _read_mask(path: Path, plane: tuple[int, ...]) -> ndarray:
    """Return where a picture is white, for all of the `plane` or for one frame of it."""
    path.open("rb").close()  # the usual error for a missing file
    pixels, opacities = load_frames(path)
    brightness = pixels if pixels.ndim == 3 else pixels.max(-1)
    marks = brightness > brightness.max() / 2
    if opacities is not None:
        marks &= opacities > 0
    if len(marks) == 1:
        marks = marks[0]
    if marks.shape not in (plane, plane[-2:]):
        raise ValueError(f"the mask must have the size {plane}, got {marks.shape}")
    return marks
