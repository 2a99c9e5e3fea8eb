"""Pictures, and folders of frames."""

import re
from pathlib import Path

import numpy as np
from numpy import ndarray
from PIL import Image

from tensorcomp.io import READERS
from tensorcomp.io.guards import require_cells
from tensorcomp.io.media import scientific
from tensorcomp.io.media.pixels import frames_in, pixel_source
from tensorcomp.io.source import ReadOptions, Source

SUFFIXES = READERS["media.images.read_image"]
# These would change the observed pixels, or have too few colours for the new ones.
LOSSY = {".jpg": ".png", ".jpeg": ".png", ".gif": ".png"}


def read_image(path: Path, options: ReadOptions) -> Source:
    if path.suffix.lower() in (".tif", ".tiff") and scientific.is_scientific_tiff(path):
        return scientific.read_tiff(path, options)
    if scientific.deep_colour(path):
        return scientific.read_deep_png(path, options)
    frames, opacities = frames_in(path)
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
    first = frames_in(files[0])[0]
    require_cells((len(files), *first.shape[1:]))
    frames, seen = np.empty((len(files), *first.shape[1:]), first.dtype), np.ones((len(files), *first.shape[1:3]), bool)
    for number, file in enumerate(files):
        if scientific.deep_colour(file) or scientific.is_scientific_tiff(file):
            raise ValueError(f"{file.name} has 16-bit colour, bands or a map position. Stack such frames in one TIFF.")
        pixels, opacities = frames_in(file)
        if pixels.shape != (1, *frames.shape[1:]) or pixels.dtype != frames.dtype:
            raise ValueError(f"{file.name} must be one picture of the size and kind of {files[0].name}")
        frames[number], seen[number] = pixels[0], True if opacities is None else opacities[0] > 0

    def save(path: Path, filled: ndarray) -> None:
        path.mkdir()
        for file, frame in zip(files, filled, strict=True):
            _save(path / (file.stem + LOSSY.get(file.suffix.lower(), file.suffix)), frame[None], None)

    return pixel_source(frames, seen, True, options, "", save)


def _save(path: Path, frames: ndarray, opacities: ndarray | None) -> None:
    """Pixels that were partly transparent stay so."""
    first, *others = images = [Image.fromarray(frame) for frame in frames]
    if opacities is not None and ((opacities > 0) & (opacities < 255)).any():
        for image, opacity in zip(images, opacities, strict=True):
            image.putalpha(Image.fromarray(np.where(opacity == 0, 255, opacity).astype(np.uint8)))
    first.save(path, lossless=True, **{"save_all": True, "append_images": others} if others else {})  # type: ignore[arg-type]
