"""From the bytes of a text file, however it was saved, to UTF-8 with plain line ends."""

import codecs
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

from tensorcomp.io.advice import option
from tensorcomp.io.guards import require_bytes

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
GZIP_MARK = b"\x1f\x8b"
# Reading a table takes about this many times its text. A gzip file may grow to so many times its size, or to this size.
WORKING_COPIES = 6
MOST_GROWTH, ALWAYS_UNPACKED = 200, 2**26
# The encodings to choose among, by so many words that are not ASCII; and the lead in a score that is clear.
SCRIPTS = ["gb18030", "cp932", "euc_kr", "big5", "cp1251", "cp1252"]
FOREIGN_WORD, MOST_WORDS, CLEAR = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][@-\xff]*"), 2000, 0.1


class Text(NamedTuple):
    content: bytes  # UTF-8 with line feeds
    notes: tuple[str, ...]  # on anything that was guessed
    encoding: str
    line_end: str
    zipped: bool

    @contextmanager
    def writing(self, path: Path) -> Iterator[TextIO]:
        """A new file that is saved as this one was."""
        with path.open("wb") as raw:
            stream = gzip.GzipFile("", "wb", 4, raw, 0) if self.zipped else raw
            with io.TextIOWrapper(stream, self.encoding, newline=self.line_end) as text:
                yield text


def read_text(path: Path, encoding: str | None) -> Text:
    raw, zipped = read_bytes(path)
    encoding, notes = encoding or _marked_encoding(raw), []
    if encoding is None and b"\0" not in raw and not _is_utf8(raw):
        _refuse_damaged_utf8(raw)
        encoding = _legacy_encoding(raw)
        advice = option("encoding", "cp1250")
        notes.append(f"not UTF-8, so read as {encoding}; if names look wrong, pass the right one, as in {advice}")
    if encoding is not None:
        try:
            raw = raw.decode(encoding).removeprefix("\ufeff").encode()
        except LookupError:
            raise ValueError(f'encoding "{encoding}" is unknown') from None
        except UnicodeError as error:
            raise ValueError(
                f"it is not {encoding} text ({error}). Pass its own, as in {option('encoding', 'latin1')}"
            ) from None
    if b"\0" in raw:
        raise ValueError("it is not a text file")
    line_end = "\n"
    if b"\r" in raw:
        line_end = "\r\n" if b"\r\n" in raw else "\r"
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = raw.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    return Text(content, tuple(notes), encoding or "utf-8", line_end, zipped)


def read_bytes(path: Path) -> tuple[bytes, bool]:
    """The file's contents, unpacked, and whether they were gzipped."""
    require_bytes(WORKING_COPIES * path.stat().st_size, "Reading it")
    raw = path.read_bytes()
    if not raw.startswith(GZIP_MARK):
        return raw, False
    most, parts = max(MOST_GROWTH * len(raw), ALWAYS_UNPACKED), []
    try:
        with gzip.open(io.BytesIO(raw)) as stream:
            while part := stream.read(ALWAYS_UNPACKED // 4):
                parts.append(part)
                if (size := sum(map(len, parts))) > most:
                    raise ValueError(
                        f"it unpacks to over {MOST_GROWTH} times its size. If that is right, unpack it first."
                    )
                require_bytes(WORKING_COPIES * size, "Unpacking it")
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"not a whole gzip file ({error})") from None
    return b"".join(parts), True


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


def _legacy_encoding(raw: bytes) -> str:
    """Windows-1252, unless the bytes beyond ASCII come in runs, as whole words of another script do."""
    import charset_normalizer

    words = list(dict.fromkeys(match[0] for match in itertools.islice(FOREIGN_WORD.finditer(raw), MOST_WORDS)))
    sample = b" ".join(words)
    foreign = sum(byte > 127 for byte in sample)
    paired = sum(map(len, re.findall(rb"[\x80-\xff]{2,}", sample)))
    unusual = len(re.findall(rb"[\x81-\x90\x98\x9b\x9d]", sample))  # Shift-JIS begins its letters so
    if paired < foreign / 2 and unusual < foreign / 2:
        return "cp1252"
    matches = [
        each for each in charset_normalizer.from_bytes(sample, cp_isolation=SCRIPTS) if _decodes(raw, each.encoding)
    ]
    if len(matches) == 1 or (
        matches and (matches[0].coherence > matches[1].coherence + CLEAR or matches[0].chaos + CLEAR < matches[1].chaos)
    ):
        return matches[0].encoding
    choices = [each for each in SCRIPTS if _decodes(raw, each)] or ["latin1"]
    shown = (f'{option("encoding", each)} if it has "{words[0][:12].decode(each, "ignore")}"' for each in choices)
    raise ValueError(f"it is not UTF-8, and its encoding is not plain. Pass {', or '.join(shown)}")


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        return bool(raw.decode(encoding))
    except UnicodeError:
        return False


def _refuse_damaged_utf8(raw: bytes) -> None:
    """Read in a code page, all its other accents would be garbled."""
    text = raw.decode(errors="replace")
    wrong = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * wrong:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ValueError(
            f"line {line}: a byte is not UTF-8, as the rest is. Mend it, or pass {option('encoding', 'latin1')}"
        )
