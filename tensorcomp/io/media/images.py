"""Pictures, and folders of frames. Pixels are missing where they are transparent, or black in a mask."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy import ndarray
from PIL import Image, ImageOps, ImageSequence

from tensorcomp.io import READERS
from tensorcomp.io.guards import parsing, require_cells
from tensorcomp.io.source import Extras, ReadOptions, Source
from tensorcomp.models import Model
from tensorcomp.observations import Observations, with_axes
from tensorcomp.observations.axes import counted

SUFFIXES = READERS["media.images.read_image"]
# These would change the observed pixels, or have too few colours for the new ones.
LOSSY = {".jpg": ".png", ".jpeg": ".png", ".gif": ".png"}


def read_image(path: Path, options: ReadOptions) -> Source:
    frames, opacities = _frames(path)
    single = len(frames) == 1

    def save(path: Path, filled: ndarray) -> None:
        _save(path, filled[None] if single else filled, opacities)

    seen = None if opacities is None else opacities > 0
    if single:
        frames, seen = frames[0], None if seen is None else seen[0]
    return pixel_source(frames, seen, not single, options, LOSSY.get(path.suffix.lower(), path.suffix), save)


def read_frames(folder: Path, options: ReadOptions) -> Source:
    """In the order of their names, with numbers by their value."""
    mask = options.mask and Path(options.mask).expanduser().resolve()
    files = [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in SUFFIXES and file.name[0] != "." and file.resolve() != mask
    ]
    files.sort(key=lambda file: [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", file.name)])
    if not files:
        raise ValueError("it is a folder with no pictures. For a knowledge graph, use dataset=kg dataset.path=FOLDER.")
    first = _frames(files[0])[0]
    require_cells((len(files), *first.shape[1:]))
    frames, seen = np.empty((len(files), *first.shape[1:]), first.dtype), np.ones((len(files), *first.shape[1:3]), bool)
    for number, file in enumerate(files):
        pixels, opacities = _frames(file)
        if pixels.shape != (1, *frames.shape[1:]) or pixels.dtype != frames.dtype:
            raise ValueError(f"{file.name} must be one picture of the size and kind of {files[0].name}")
        frames[number], seen[number] = pixels[0], True if opacities is None else opacities[0] > 0

    def save(path: Path, filled: ndarray) -> None:
        path.mkdir()
        for file, frame in zip(files, filled, strict=True):
            _save(path / (file.stem + LOSSY.get(file.suffix.lower(), file.suffix)), frame[None], None)

    return pixel_source(frames, seen, True, options, "", save)


def pixel_source(
    pixels: ndarray,
    seen: ndarray | None,
    moving: bool,
    options: ReadOptions,
    suffix: str,
    save: Callable[[Path, ndarray], None],
) -> Source:
    """`pixels` are ([frames,] rows, columns[, colours]), and `seen` has no colours."""
    plane, coloured = pixels.shape[: 2 + moving], pixels.ndim > 2 + moving
    observed = np.ones(plane, bool) if seen is None else seen.copy()
    notes = ["transparent pixels are missing"] * (not observed.all())
    if options.mask is not None:
        observed &= _mask(Path(options.mask).expanduser(), plane)
        notes.append(f"white in {Path(options.mask).name} means observed")
    for number in options.missing_numbers:
        observed &= (pixels != number).any(-1) if coloured else pixels != number
    if observed.all() and not np.isnan(pixels).any():
        notes.append("no pixel is marked as missing; set mask or missing")
    marks = np.broadcast_to(observed[..., None], pixels.shape) if coloured else observed
    names = ["frame"] * moving + ["row", "column"] + ["colour"] * coloured
    bounds = (0, np.iinfo(pixels.dtype).max) if pixels.dtype.kind == "u" else None

    def write(model: Model, path: Path, _: Extras) -> None:
        filled = model.fill(pixels, marks)
        save(path, (filled.clip(*bounds).round() if bounds else filled).astype(pixels.dtype))

    data = with_axes(Observations.from_dense(pixels, marks), counted(pixels.shape, names))
    return Source(data, suffix, write, tuple(notes), bounds=bounds)


def _frames(path: Path) -> tuple[ndarray, ndarray | None]:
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
    marks, opacities = _frames(path)
    marks = marks if marks.ndim == 3 else marks.max(-1)
    marks = (marks > marks.max() / 2) & (True if opacities is None else opacities > 0)
    marks = marks[0] if len(marks) == 1 else marks
    if marks.shape not in (plane, plane[-2:]):
        raise ValueError(f"the mask must have the size {plane}, got {marks.shape}")
    return marks


def _save(path: Path, frames: ndarray, opacities: ndarray | None) -> None:
    """Pixels that were partly transparent stay so."""
    first, *others = images = [Image.fromarray(frame) for frame in frames]
    if opacities is not None and ((opacities > 0) & (opacities < 255)).any():
        for image, opacity in zip(images, opacities, strict=True):
            image.putalpha(Image.fromarray(np.where(opacity == 0, 255, opacity).astype(np.uint8)))
    first.save(path, lossless=True, **{"save_all": True, "append_images": others} if others else {})  # type: ignore[arg-type]
