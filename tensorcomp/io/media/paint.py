"""Damage that is painted into a picture in one colour: marking a colour that the user names, and noticing one."""

import numpy as np
from numpy import ndarray
from PIL import ImageColor

from tensorcomp.io.source import ReadOptions, format_option
from tensorcomp.observations.suspects import FEWEST_DISTINCT, MOST_DAMAGE
from tensorcomp.support.errors import DataWarning, warn

# The corners of the cube of colours, which people paint with. A name's place is 4 red + 2 green + blue.
PURE_COLOURS = ("black", "blue", "lime", "cyan", "red", "magenta", "yellow", "white")
# Paint differs from the pixels beside it by this share of the range. Highlights and shadows are reached by degrees.
SHARP = 0.15
# Fewer pixels of one colour than this share are specks, which any photograph may have.
LEAST_PAINT = 0.002


def mark_named_colours(pixels: ndarray, is_coloured: bool, options: ReadOptions) -> ndarray:
    """Mark the pixels whose colour the option `missing` names, by a number for all channels or by a name or code."""
    cells = pixels if is_coloured else pixels[..., None]
    marks = np.zeros(cells.shape[:-1], bool)
    for word in options.missing_marks:
        marks |= (cells == _parse_colour(word, cells)).all(-1)
    return marks


def _parse_colour(word: str, cells: ndarray) -> float | ndarray:
    try:
        return float(word)
    except ValueError:
        pass
    try:
        colour = np.array(ImageColor.getrgb(word)[:3], np.uint64)
    except ValueError:
        raise ValueError(
            f'missing must be a number, or a colour such as magenta or "#ff00ff", for a picture; got "{word}"'
        ) from None
    is_grey = colour.min() == colour.max()
    if cells.dtype.kind != "u" or not (is_grey or cells.shape[-1] == 3):
        raise ValueError(f"this picture cannot hold the colour {word}. Pass a number as missing.")
    colour *= np.iinfo(cells.dtype).max // 255
    return colour[:1] if is_grey else colour


def warn_of_paint(pixels: ndarray, is_coloured: bool) -> None:
    """Warn if a picture of unsigned integers has sharp marks in one pure colour."""
    cells = pixels if is_coloured else pixels[..., None]
    if cells.shape[-1] not in (1, 3):
        return
    top = np.iinfo(cells.dtype).max
    is_pure = ((cells == 0) | (cells == top)).all(-1)
    colours, counts = np.unique(cells[is_pure], axis=0, return_counts=True)
    for place in np.argsort(-counts):
        colour, share = colours[place], counts[place] / is_pure.size
        if counts[place] < FEWEST_DISTINCT or not LEAST_PAINT <= share <= MOST_DAMAGE:
            continue
        if _measure_contrast(cells, colour) > SHARP * top:
            name = PURE_COLOURS[int(np.broadcast_to(colour > 0, 3) @ [4, 2, 1])]
            advice = format_option("missing", name)
            warn(f"{share:.1%} of the pixels are pure {name}. If that marks the damage, pass {advice}", DataWarning)
            return


def _measure_contrast(cells: ndarray, colour: ndarray) -> float:
    """Return how far the pixels that border on a colour usually are from it, in the channel that differs most."""
    marks = (cells == colour).all(-1)
    grown = marks.copy()
    grown[..., 1:] |= marks[..., :-1]
    grown[..., :-1] |= marks[..., 1:]
    grown[..., 1:, :] |= marks[..., :-1, :]
    grown[..., :-1, :] |= marks[..., 1:, :]
    border = cells[grown & ~marks].astype(float)
    return float(np.median(abs(border - colour).max(-1))) if len(border) else 0.0
