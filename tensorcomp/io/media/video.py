"""Reading video files through PyAV."""

import heapq
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from tensorcomp.io.guards import report_damage, require_cells
from tensorcomp.io.media.pixels import make_pixel_source
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.support import extras
from tensorcomp.support.errors import DataWarning, warn


class Codec(NamedTuple):
    """A lossless codec, and its pixel formats: for 8 bits, for grey of 16 bits, and for colour of 16 bits."""

    name: str
    shallow: str
    deep_grey: str
    deep_colour: str


FFV1 = Codec("ffv1", "bgr0", "gray16le", "gbrp16le")
PNG = Codec("png", "rgb24", "gray16be", "rgb48be")
# Each suffix's container, and a codec that it takes. The container is always named, since some that could be guessed
# are playlists, which open other files and hosts.
FORMATS = {".avi": ("avi", FFV1), ".mkv": ("matroska", FFV1), ".mov": ("mov", PNG), ".mp4": ("mp4", PNG)}
# Some writers count frames that they dropped, so a video is cut short only if it has less than this share of them.
LEAST_PRESENT = 0.9
TRACK_NAMES = {"audio": "sound", "subtitle": "subtitles"}


def read_video(path: Path, options: ReadOptions) -> Source:
    """Read a video. It is written back without loss, so that the observed pixels stay as they were decoded."""
    av = extras.import_extra("av")
    container, codec = FORMATS[path.suffix.lower()]
    with path.open("rb") as stream:
        with report_damage("a video"):
            video = av.open(stream, format=container)
            track = video.streams.video[0]
            decoded_format, stored_format = _choose_pixel_formats(track.format, codec)
        with video:
            rate = track.average_rate or 25
            pixels = _decode_frames(video, track, decoded_format)
    is_grey_as_colour = pixels.ndim == 4 and bool((pixels == pixels[..., :1]).all())

    def save(target: Path, filled: ndarray) -> None:
        if is_grey_as_colour:
            filled = filled[..., None].repeat(3, -1)
        with (
            path.open("rb") as old_stream,
            av.open(old_stream, format=container) as old,
            target.open("wb") as new_stream,
            av.open(new_stream, "w", format=container) as new,
        ):
            size = {"height": filled.shape[1], "width": filled.shape[2]}
            track = new.add_stream(codec.name, rate, pix_fmt=stored_format, **size)
            others = _copy_packets(old, _add_other_tracks(old, new))
            for packet in heapq.merge(_encode_frames(track, filled, decoded_format), others, key=_get_moment):
                new.mux(packet)

    return make_pixel_source(pixels[..., 0] if is_grey_as_colour else pixels, None, True, options, path.suffix, save)


def _choose_pixel_formats(given: Any, codec: Codec) -> tuple[str, str]:
    """Return the pixel format to decode to and the one to store, both of which hold every level of the `given` one."""
    bits = max(component.bits for component in given.components)
    if bits > 16:
        raise ValueError(f"its pixels have {bits} bits, and at most 16 are read. Save the frames as a TIFF stack.")
    if bits <= 8:
        return "rgb24", codec.shallow
    if len(given.components) == 1:
        return "gray16le", codec.deep_grey
    return "rgb48le", codec.deep_colour


def _decode_frames(video: Any, track: Any, pixel_format: str) -> ndarray:
    """Return the track's pixels (frames, rows, columns[, colours])."""
    frames: list[ndarray] = []
    decoded = video.decode(track)
    while True:
        require_cells((max(track.frames, len(frames) + 1), track.height, track.width, 3))
        with report_damage("a whole video"):
            if (frame := next(decoded, None)) is None:
                break
            frames.append(frame.to_ndarray(format=pixel_format))
    if not frames or len(frames) < LEAST_PRESENT * track.frames:
        raise ValueError(f"it is cut short: {len(frames)} of its {track.frames} frames are there")
    return np.stack(frames)


def _encode_frames(track: Any, frames: ndarray, pixel_format: str) -> Iterator[Any]:
    av = extras.import_extra("av")
    for frame in frames:
        yield from track.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), format=pixel_format))
    yield from track.encode()


def _add_other_tracks(old: Any, new: Any) -> dict[int, Any]:
    """Add a track to `new` for the sound and the subtitles of `old`. Return them by their old numbers."""
    copies = {}
    for track in old.streams:
        if track.type not in TRACK_NAMES:
            continue
        try:
            copies[track.index] = new.add_stream_from_template(track)
        except ValueError as error:
            warn(f"the completed video is without its {TRACK_NAMES[track.type]}: {error}", DataWarning)
    return copies


def _copy_packets(old: Any, copies: dict[int, Any]) -> Iterator[Any]:
    """Yield the packets of the copied tracks as they are, without decoding them."""
    for packet in old.demux() if copies else ():
        if packet.stream.index in copies and packet.size:
            packet.stream = copies[packet.stream.index]
            yield packet


def _get_moment(packet: Any) -> float:
    return float((packet.dts or 0) * (packet.time_base or 0))
