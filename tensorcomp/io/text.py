"""Decoding a text file, however it was saved, to UTF-8 with plain line ends."""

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

from tensorcomp.io.guards import report_damage, require_bytes
from tensorcomp.io.source import format_option

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
GZIP_MARK = b"\x1f\x8b"
# This many first bytes tell text from other contents.
HEAD_BYTES = 4096
# Reading a table takes about this many times the memory of its text.
WORKING_COPIES = 6
# A gzip file may unpack to this many times its size. More is the sign of a decompression bomb.
MOST_GROWTH = 200
# Any gzip file may unpack to this many bytes, which do no harm.
ALWAYS_UNPACKED = 2**26
# The encodings to choose among, for text that is not UTF-8.
SCRIPTS = ["gb18030", "cp932", "euc_kr", "big5", "cp1251", "cp1252"]
FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][@-\xff]*")
# The choice is made from this many words that are not ASCII, which keeps it quick.
MOST_WORDS = 2000
# An encoding must lead the next by this much in a score, or else the user is asked.
CLEAR_LEAD = 0.1


class Text(NamedTuple):
    """The contents of a text file, and how it was saved."""

    content: bytes  # UTF-8 with line feeds
    notes: tuple[str, ...]  # on anything that was guessed
    encoding: str
    line_end: str
    zipped: bool

    @contextmanager
    def open_copy(self, path: Path) -> Iterator[TextIO]:
        """Open a new file for writing, with the encoding, line ends and compression of this one."""
        with path.open("wb") as raw:
            stream = gzip.GzipFile("", "wb", 4, raw, 0) if self.zipped else raw
            with io.TextIOWrapper(stream, self.encoding, newline=self.line_end) as text:
                yield text


def may_be_delimited(path: Path) -> bool:
    """Return whether a file begins as a table in text may: with no control codes, and not as JSON, XML or PDF."""
    with path.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    if head.startswith(GZIP_MARK):
        with report_damage("a gzip file"), gzip.open(path) as unpacked:
            head = unpacked.read(HEAD_BYTES)
    text = head.decode(_detect_unicode(head) or "latin1", "ignore").lstrip()
    return bool(text) and not re.search(r"[\x00-\x08\x0e-\x19]", text) and not text.startswith(("{", "[", "<", "%PDF"))


def read_text(path: Path, encoding: str | None) -> Text:
    """Read a text file, which may be gzipped. An `encoding` of None is inferred."""
    raw, zipped = _read_bytes(path)
    encoding = encoding or _detect_unicode(raw)
    notes = []
    if encoding is None and b"\0" not in raw and not raw.isascii() and not _can_decode(raw, "utf-8"):
        _refuse_damaged_utf8(raw)
        encoding = _guess_code_page(raw)
        advice = format_option("encoding", "cp1250")
        notes.append(f"not UTF-8, so read as {encoding}; if names look wrong, pass the right one, as in {advice}")
    if encoding is not None:
        try:
            raw = raw.decode(encoding).removeprefix("\ufeff").encode()
        except LookupError:
            raise ValueError(f'encoding "{encoding}" is unknown') from None
        except UnicodeError as error:
            advice = format_option("encoding", "latin1")
            raise ValueError(f"it is not {encoding} text ({error}). Pass its own, as in {advice}") from None
    if b"\0" in raw:
        raise ValueError("it is not a text file")
    line_end = "\n"
    if b"\r" in raw:
        line_end = "\r\n" if b"\r\n" in raw else "\r"
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = raw.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    return Text(content, tuple(notes), encoding or "utf-8", line_end, zipped)


def _read_bytes(path: Path) -> tuple[bytes, bool]:
    """Return the file's contents, unpacked, and whether they were gzipped."""
    require_bytes(WORKING_COPIES * path.stat().st_size, "Reading it")
    raw = path.read_bytes()
    if not raw.startswith(GZIP_MARK):
        return raw, False
    most = max(MOST_GROWTH * len(raw), ALWAYS_UNPACKED)
    parts = []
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


def _detect_unicode(raw: bytes) -> str | None:
    """Return the encoding that a byte order mark or a pattern of zero bytes shows, if any."""
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each digit and delimiter.
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess_code_page(raw: bytes) -> str:
    """Return Windows-1252, unless the bytes beyond ASCII come in runs, as whole words of another script do."""
    import charset_normalizer

    words = list(dict.fromkeys(match[0] for match in itertools.islice(FOREIGN_WORD.finditer(raw), MOST_WORDS)))
    sample = b" ".join(words)
    foreign = sum(byte > 127 for byte in sample)
    paired = sum(map(len, re.findall(rb"[\x80-\xff]{2,}", sample)))
    unusual = len(re.findall(rb"[\x81-\x90\x98\x9b\x9d]", sample))  # Shift-JIS begins its letters so
    if paired < foreign / 2 and unusual < foreign / 2:
        return "cp1252"
    candidates = charset_normalizer.from_bytes(sample, cp_isolation=SCRIPTS)
    matches = [each for each in candidates if _can_decode(raw, each.encoding)]
    if len(matches) == 1:
        return matches[0].encoding
    if matches:
        best, second = matches[:2]
        if best.coherence > second.coherence + CLEAR_LEAD or best.chaos + CLEAR_LEAD < second.chaos:
            return best.encoding
    choices = [each for each in SCRIPTS if _can_decode(raw, each)] or ["latin1"]
    word = words[0][:12]
    shown = (f'{format_option("encoding", each)} if it has "{word.decode(each, "ignore")}"' for each in choices)
    raise ValueError(f"it is not UTF-8, and its encoding is not plain. Pass {', or '.join(shown)}")


def _can_decode(raw: bytes, encoding: str) -> bool:
    try:
        return bool(raw.decode(encoding))
    except UnicodeError:
        return False


def _refuse_damaged_utf8(raw: bytes) -> None:
    """Raise if the text is UTF-8 but for a few bytes. Read in a code page, all its accents would be garbled."""
    text = raw.decode(errors="replace")
    wrong = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * wrong:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        advice = format_option("encoding", "latin1")
        raise ValueError(f"line {line}: a byte is not UTF-8, as the rest is. Mend it, or pass {advice}")
