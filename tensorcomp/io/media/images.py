"""Reading pictures and folders of frames.

Pillow reads most. Other libraries read those that it would cut down: GeoTIFF, TIFF of several bands, and colour of 16
bits.
"""

import re
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy import ndarray

from tensorcomp.io import READERS
from tensorcomp.io.folders import list_pictures
from tensorcomp.io.guards import report_damage, require_cells
from tensorcomp.io.media.pillow_files import load_frames, save_frames
from tensorcomp.io.media.pixels import append_opacity, make_pixel_source
from tensorcomp.io.media.tiff import is_scientific_tiff, read_tiff
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.support import extras

SUFFIXES = READERS["media.images.read_image"]
# These would change the observed pixels, or have too few colours for the new ones.
LOSSY = {".jpg": ".png", ".jpeg": ".png", ".gif": ".png"}
PNG_MARK = b"\x89PNG\r\n\x1a\n"
# A PNG's colour space, resolution and texts, which still hold once its gaps are filled.
KEPT_CHUNKS = (b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"pHYs", b"sCAL", b"tEXt", b"zTXt", b"iTXt")


def read_image(path: Path, options: ReadOptions) -> Source:
    """Read a picture, which may have several frames."""
    if path.suffix.lower() in (".tif", ".tiff") and is_scientific_tiff(path):
        return read_tiff(path, options)
    if _find_deep_colour_size(path):
        return _read_deep_png(path, options)
    frames, opacities = load_frames(path)
    single = len(frames) == 1

    def save(target: Path, filled: ndarray) -> None:
        _save_picture(target, filled[None] if single else filled, opacities, path)

    chosen = 0 if single else slice(None)
    seen = None if opacities is None else opacities[chosen] > 0
    suffix = LOSSY.get(path.suffix.lower(), path.suffix)
    return make_pixel_source(frames[chosen], seen, not single, options, suffix, save)


def read_frames(folder: Path, options: ReadOptions) -> Source:
    """Read a folder's pictures as the frames of a video, in the order of their names, with numbers by their value."""
    mask = options.mask and Path(options.mask).expanduser().resolve()
    files = [file for file in list_pictures(folder, SUFFIXES) if file.resolve() != mask]
    if not files:
        advice = "For a knowledge graph, use dataset=kg dataset.path=FOLDER."
        raise ValueError(f"it is a folder with no pictures and no parts of a Parquet table. {advice}")
    first = load_frames(files[0])[0]
    require_cells((len(files), *first.shape[1:]))
    frames = np.empty((len(files), *first.shape[1:]), first.dtype)
    seen = np.ones(frames.shape[:3], bool)
    for number, file in enumerate(files):
        if _find_deep_colour_size(file) or is_scientific_tiff(file, keeps_axes=False):
            raise ValueError(f"{file.name} has 16-bit colour, bands or a map position. Stack such frames in one TIFF.")
        pixels, opacities = load_frames(file)
        if pixels.shape != (1, *frames.shape[1:]) or pixels.dtype != frames.dtype:
            raise ValueError(f"{file.name} must be one picture of the size and kind of {files[0].name}")
        frames[number] = pixels[0]
        if opacities is not None:
            seen[number] = opacities[0] > 0

    def save(path: Path, filled: ndarray) -> None:
        path.mkdir()
        for file, frame in zip(files, filled, strict=True):
            _save_picture(path / (file.stem + LOSSY.get(file.suffix.lower(), file.suffix)), frame[None], None, file)

    return make_pixel_source(frames, seen, True, options, "", save)


def _save_picture(path: Path, frames: ndarray, opacities: ndarray | None, original: Path) -> None:
    save_frames(path, frames, opacities, original)
    if original.suffix.lower() == ".png":
        _copy_png_chunks(original, path)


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
            filled = append_opacity(filled, pixels[..., -1])
        target.write_bytes(codecs.png_encode(np.ascontiguousarray(filled)))
        _copy_png_chunks(path, target)

    if alpha:
        return make_pixel_source(pixels[..., :-1], pixels[..., -1] > 0, False, options, path.suffix, save)
    return make_pixel_source(pixels, None, False, options, path.suffix, save)


def _copy_png_chunks(original: Path, copy: Path) -> None:
    """Give a PNG file those chunks of the original that describe its colours, its resolution and its source."""
    kept = [chunk for kind, chunk in _split_png(original.read_bytes()) if kind in KEPT_CHUNKS]
    header, *others = [chunk for kind, chunk in _split_png(copy.read_bytes()) if kind not in KEPT_CHUNKS]
    copy.write_bytes(b"".join([PNG_MARK, header, *kept, *others]))


def _split_png(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the kind and all the bytes of each chunk of a PNG file. Any other file has none."""
    place = len(PNG_MARK)
    while content.startswith(PNG_MARK) and place + 12 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, place)
        end = place + length + 12  # its length, kind and checksum take four bytes each
        if end <= len(content):
            yield kind, content[place:end]
        place = end
