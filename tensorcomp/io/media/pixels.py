"""Arrays of pixels as entries. They are missing where they are transparent, black in a mask, or marked so."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy import ndarray
from PIL import Image, ImageOps, ImageSequence

from tensorcomp.io.advice import option
from tensorcomp.io.guards import parsing, require_cells
from tensorcomp.io.marks import found_marks
from tensorcomp.io.source import Extras, ReadOptions, Source
from tensorcomp.models import Model
from tensorcomp.observations import Observations, with_axes
from tensorcomp.observations.axes import make_counting_axes


def pixel_source(
    pixels: ndarray,
    seen: ndarray | None,
    moving: bool,
    options: ReadOptions,
    suffix: str,
    save: Callable[[Path, ndarray], None],
    nodata: float | None = None,
) -> Source:
    """`pixels` are ([frames,] rows, columns[, colours]), and `seen` has no colours. `nodata` marks gaps in any band."""
    plane, coloured = pixels.shape[: 2 + moving], pixels.ndim > 2 + moving
    observed = np.ones(plane, bool) if seen is None else seen.copy()
    notes = ["transparent pixels are missing"] * (not observed.all())
    if options.mask is not None:
        observed &= _mask(Path(options.mask).expanduser(), plane)
        notes.append(f"white in {Path(options.mask).name} means observed")
    for number in options.missing_numbers:
        observed &= (pixels != number).any(-1) if coloured else pixels != number
    marks = np.broadcast_to(observed[..., None], pixels.shape) if coloured else observed

    numbers: list[float] = []
    if nodata is not None:
        numbers = [nodata]
        notes.append(f"its nodata value is {nodata:g}")
    elif pixels.dtype.kind != "u":  # the largest value of an unsigned picture is only white
        numbers, remarks = found_marks([pixels[marks].astype(float)], ["the picture"], options)
        notes += remarks
    for number in numbers:
        marks = marks & (pixels != (pixels.dtype.type(number) if pixels.dtype.kind == "f" else number))
    if marks.all() and not np.isnan(pixels).any():
        notes.append(f"no pixel is marked as missing; pass {option('mask', 'mask.png')} or {option('missing', 0)}")

    last = "colour" if pixels.shape[-1] == 3 else "band"
    names = ["frame"] * moving + ["row", "column"] + [last] * coloured
    bounds = None
    if pixels.dtype.kind in "iu":
        limits = np.iinfo(pixels.dtype)
        bounds = limits.min + (nodata == limits.min), limits.max - (nodata == limits.max)

    def write(model: Model, path: Path, _: Extras) -> None:
        filled = model.fill(pixels, marks)
        save(path, (filled.clip(*bounds).round() if bounds else filled).astype(pixels.dtype))

    data = with_axes(Observations.from_dense(pixels, marks), make_counting_axes(pixels.shape, names))
    return Source(data, suffix, write, tuple(notes), bounds=bounds)


def frames_in(path: Path) -> tuple[ndarray, ndarray | None]:
    """The pixels of each frame, upright, and their opacities if there are any."""
    with parsing("a picture"), warnings.catch_warnings(action="error", category=Image.DecompressionBombWarning):
        image = Image.open(path)
        count = getattr(image, "n_frames", 1)
    with image:
        require_cells((count, image.height, image.width, 3))
        grey, clear = Image.getmodebase(image.mode) == "L", image.has_transparency_data
        mode = image.mode if image.mode.startswith(("I", "F")) else ("L" if grey else "RGB") + "A" * clear
        with parsing("a whole picture"):
            frames = np.stack(
                [np.asarray(ImageOps.exif_transpose(each).convert(mode)) for each in ImageSequence.Iterator(image)]
            )
    if not mode.endswith("A"):
        return frames.astype(frames.dtype.newbyteorder("=")), None
    return frames[..., 0] if grey else frames[..., :3], frames[..., -1]


def _mask(path: Path, plane: tuple[int, ...]) -> ndarray:
    path.open("rb").close()
    marks, opacities = frames_in(path)
    marks = marks if marks.ndim == 3 else marks.max(-1)
    marks = (marks > marks.max() / 2) & (True if opacities is None else opacities > 0)
    marks = marks[0] if len(marks) == 1 else marks
    if marks.shape not in (plane, plane[-2:]):
        raise ValueError(f"the mask must have the size {plane}, got {marks.shape}")
    return marks
