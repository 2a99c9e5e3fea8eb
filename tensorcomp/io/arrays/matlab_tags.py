"""A check of the tags in a MATLAB 5 file. SciPy's reader trusts them, and a wrong one crashes the interpreter."""

import struct
import zlib
from collections.abc import Iterator

HEADER_BYTES = 128
# The types of element. Those from 1 to 18 that are not reserved, nor these two, hold numbers or characters.
MATRIX, COMPRESSED = 14, 15
PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# The classes of array. The others hold matrices.
CHARACTERS, SPARSE, LAST_NUMERIC = 4, 5, 15
COMPLEX_FLAG = 0x800


def check_tags(content: bytes) -> None:
    """Raise unless each array of numbers has the elements that its class calls for."""
    order = "<" if content[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
    _check_matrices(memoryview(content)[HEADER_BYTES:], order)


def _check_matrices(content: memoryview, order: str) -> None:
    for kind, body in _elements(content, order):
        if kind == COMPRESSED:
            _check_matrices(memoryview(zlib.decompressobj().decompress(body)), order)
        elif kind == MATRIX and len(body):
            _check_matrix(body, order)


def _check_matrix(body: memoryview, order: str) -> None:
    (flags,) = struct.unpack_from(f"{order}I", body, 8)
    array_class, rest = flags & 0xFF, body[16:]
    if not CHARACTERS <= array_class <= LAST_NUMERIC:
        _check_matrices(rest, order)
        return
    needed = 5 if array_class == SPARSE else 3  # the size, the name, any row indices and column starts, and the values
    if flags & COMPLEX_FLAG and array_class != CHARACTERS:
        needed += 1
    elements = list(_elements(rest, order))
    if len(elements) != needed or any(kind not in PLAIN_TYPES for kind, _ in elements) or not len(elements[0][1]):
        raise ValueError("an array lacks a part")


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each."""
    place = 0
    while place + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, place)
        if kind >> 16:  # up to four bytes share the tag with their number
            kind, size, begin, following = kind & 0xFFFF, kind >> 16, place + 4, place + 8
        else:
            begin = place + 8
            following = begin + size + (0 if kind == COMPRESSED else -size % 8)
        if begin + size > min(following, len(content)):
            raise ValueError("an element is cut short")
        yield kind, content[begin : begin + size]
        place = following
