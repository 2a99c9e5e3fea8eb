"""Loading and saving the pictures that Pillow holds whole."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray
from PIL import Image, ImageOps, ImageSequence

from tensorcomp.io.guards import report_damage, require_cells


def load_frames(path: Path) -> tuple[ndarray, ndarray | None]:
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


def save_frames(path: Path, frames: ndarray, opacities: ndarray | None, original: Path) -> None:
    """Save the frames in one file, without loss, and with the colour profile and resolution of the `original`.

    Pixels that were partly transparent stay so.
    """
    first, *others = images = [Image.fromarray(frame) for frame in frames]
    if opacities is not None and ((opacities > 0) & (opacities < 255)).any():
        for image, opacity in zip(images, opacities, strict=True):
            image.putalpha(Image.fromarray(np.where(opacity == 0, 255, opacity).astype(np.uint8)))
    options = _read_calibration(original)
    if others:
        options |= {"save_all": True, "append_images": others}
    first.save(path, lossless=True, **options)


def _read_calibration(path: Path) -> dict[str, Any]:
    """Return a picture's colour profile and resolution, as options for saving."""
    with Image.open(path) as image:
        options = {name: image.info[name] for name in ("icc_profile", "dpi") if image.info.get(name)}
        if image.mode in ("CMYK", "LAB"):  # its colours have become RGB, which the profile does not describe
            options.pop("icc_profile", None)
    if not all(0 < each < 2**24 for each in options.get("dpi", ())):  # a TIFF may hold 0/0
        del options["dpi"]
    return options
