"""Reading video files through PyAV."""

from pathlib import Path

import numpy as np
from numpy import ndarray

from tensorcomp.io.guards import report_damage, require_cells
from tensorcomp.io.media.images import make_pixel_source
from tensorcomp.io.source import ReadOptions, Source
from tensorcomp.support import extras

# Each suffix's container, and a lossless codec and pixel format that it takes.
FORMATS = {
    ".avi": ("avi", "ffv1", "bgr0"),
    ".mkv": ("matroska", "ffv1", "bgr0"),
    ".mov": ("mov", "png", "rgb24"),
    ".mp4": ("mp4", "png", "rgb24"),
}


def read_video(path: Path, options: ReadOptions) -> Source:
    """Read a video. It is written back without loss, so that the observed pixels stay as they were decoded."""
    av = extras.import_extra("av")
    frames: list[ndarray] = []
    container, codec, pixel_format = FORMATS[path.suffix.lower()]
    # The container is named, since some that could be guessed are playlists, which open other files and hosts.
    with path.open("rb") as stream:
        with report_damage("a video"):
            video = av.open(stream, format=container)
            track = video.streams.video[0]
        with video:
            rate = track.average_rate or 25
            promised = track.frames
            decoded = video.decode(track)
            while True:
                require_cells((max(promised, len(frames) + 1), track.height, track.width, 3))
                with report_damage("a whole video"):
                    if (frame := next(decoded, None)) is None:
                        break
                    frames.append(frame.to_ndarray(format="rgb24"))
    # Some writers count frames that they dropped.
    if not frames or len(frames) < 0.9 * promised:
        raise ValueError(f"it is cut short: {len(frames)} of its {promised} frames are there")
    pixels = np.stack(frames)
    grey = bool((pixels == pixels[..., :1]).all())

    def save(path: Path, filled: ndarray) -> None:
        with path.open("wb") as stream, av.open(stream, "w", format=container) as output:
            track = output.add_stream(codec, rate, height=filled.shape[1], width=filled.shape[2], pix_fmt=pixel_format)
            for frame in filled[..., None].repeat(3, -1) if grey else filled:
                output.mux(track.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), format="rgb24")))
            output.mux(track.encode())

    return make_pixel_source(pixels[..., 0] if grey else pixels, None, True, options, path.suffix, save)
