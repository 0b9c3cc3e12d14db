"""Text files as Windows and spreadsheets save them."""

import codecs
import gzip
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.formats.checks import MAX_MESH_BYTES, Refusal

_NOT_XML = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def printable(name: str) -> str:
    """Control characters have no place in XML or in a picture, and are spelt out."""
    return _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], name)


def is_gzipped(path: Path) -> bool:
    """By the content, not the name: browsers unpack a download and keep its .gz."""
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> BufferedIOBase:
    """To be read from start to end."""
    return gzip.open(path) if is_gzipped(path) else path.open("rb")


def contents(path: Path, limit: int = MAX_MESH_BYTES) -> bytes:
    """The whole file, unpacked."""
    data = bytearray()
    with open_bytes(path) as stream:
        while (size := max(len(data), path.stat().st_size)) <= limit and (block := stream.read(2**20)):
            data += block
    if size > limit:
        raise Refusal(f"it is past the limit of {limit:,} bytes.\n  Give a smaller copy.")
    return bytes(data)


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy if it is gzipped, for libraries that jump about in it or take a name."""
    if not is_gzipped(path):
        yield path
        return
    with TemporaryDirectory() as scratch:
        (copy := Path(scratch, "copy")).write_bytes(contents(path))
        yield copy


def encoding(start: bytes) -> str:
    """From the first bytes. Numbers are the same in UTF-8 and in every legacy code page."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def plain_text(data: bytes) -> bytes:
    """Without a byte-order mark, in a superset of ASCII, with plain line ends."""
    if (code := encoding(data[:4])) != "utf-8-sig":
        data = data.decode(code, errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def without_comments(data: bytes) -> bytes:
    return re.sub(rb"#.*\n?", b"\n", plain_text(data))


def numbers(text: bytes) -> Array:
    try:
        with warnings.catch_warnings(action="error"):
            return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    except (ValueError, DeprecationWarning):
        hint = " (a decimal comma?)" if re.search(rb"\d,\d", text) else ""
        raise ValueError(f"it has other text where numbers should be{hint}") from None


def rows(text: bytes, count: int = 0) -> tuple[Array, Indices]:
    """The numbers on at least `count` lines, end to end, and how many each line has."""
    codes = np.frombuffer(b" " + text, dtype=np.uint8)
    words = np.flatnonzero((codes[:-1] <= 32) & (codes[1:] > 32))
    if len(values := numbers(text)) != len(words):
        raise ValueError("it has other text where numbers should be")
    return values, np.bincount(np.searchsorted(np.flatnonzero(codes == 10), words, side="right"), minlength=count)


def tagged_vertices(text: bytes, tag: bytes) -> Array:
    """The first three numbers of each line that begins with `tag`. Colours or normals may follow them."""
    lines = re.findall(rb"(?m)^[ \t]*%s[ \t](.*)" % tag, text)
    values, sizes = rows(b"\n".join(lines), len(lines))
    if not lines or (sizes < 3).any():
        raise ValueError("a vertex has fewer than three coordinates" if lines else "it has no vertices")
    return values[(np.cumsum(sizes) - sizes)[:, None] + np.arange(3)]
