"""From the bytes of a text file, however it was saved, to UTF-8 with plain line ends."""

import codecs
import gzip
import zlib
from pathlib import Path

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
GZIP_MARK = b"\x1f\x8b"


def read_text(path: Path, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text as UTF-8 with line feeds, and notes on anything that was guessed."""
    raw, notes = path.read_bytes(), []
    if raw.startswith(GZIP_MARK):
        try:
            raw = gzip.decompress(raw)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"not a whole gzip file ({error})") from None
    encoding = encoding or _marked_encoding(raw)
    if encoding is None and not _is_utf8(raw):
        encoding = "cp1252"
        notes.append("not UTF-8, so read as Windows-1252; if names look wrong, set encoding")
    if encoding is not None:
        try:
            raw = raw.decode(encoding).removeprefix("\ufeff").encode()
        except LookupError:
            raise ValueError(f'encoding "{encoding}" is unknown') from None
        except UnicodeError as error:
            raise ValueError(f"it is not {encoding} text ({error}). Set encoding to the one that it has.") from None
    if b"\0" in raw:
        raise ValueError("it is not a text file")
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.removesuffix(b"\x1a"), notes  # the end-of-file mark of DOS


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each digit and delimiter.
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(raw: bytes) -> bool:
    try:
        return raw.isascii() or bool(raw.decode())
    except UnicodeDecodeError:
        return False
