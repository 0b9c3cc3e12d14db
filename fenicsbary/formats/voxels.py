"""Voxels on the unit cube: binvox, and the text files of the paper's authors."""

import codecs
import gzip
import io
import logging
import re
from collections.abc import Iterator
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.errors import InputError
from fenicsbary.formats.arrays import from_array, write_npy
from fenicsbary.formats.checks import MAX_VOXELS, reading, require_size
from fenicsbary.formats.raster import Format, Raster, surface_level
from fenicsbary.formats.text import encoding, open_bytes

log = logging.getLogger("fenicsbary")

BLOCK = 2**18
NEWLINE, ZERO = b"\n0"


def read_binvox(path: Path) -> Raster:
    """Pairs of a value and a count, with y fastest and x slowest."""
    with reading(path, "binvox voxels"), open_bytes(path) as stream:
        if not stream.readline(100).startswith(b"#binvox"):
            raise ValueError('it does not start with "#binvox"')
        header: dict[bytes, list[bytes]] = {}
        while b"data" not in header:
            if not (line := stream.readline(1000)) or stream.tell() > 100_000:
                raise EOFError('it has no "data" line')
            if words := line.partition(b"#")[0].split():
                header[words[0]] = words[1:]
        if len(shape := tuple(map(int, header.get(b"dim", [])))) != 3:
            raise ValueError('it has no "dim" line with three sizes')
        require_size(path, shape)
        runs = np.frombuffer(stream.read(2 * prod(shape) + 2), np.uint8)
        if (count := runs[1::2].sum(dtype=np.int64)) != prod(shape):
            raise EOFError(f"it holds {count} of its {prod(shape)} voxels")
        values = np.repeat(runs[:-1:2] > 0, runs[1::2]).reshape(shape).transpose(0, 2, 1)
        placing = b"".join(b" ".join([key, *header[key]]) + b"\n" for key in (b"translate", b"scale") if key in header)
        return from_array(path, values, Format(partial(_write_binvox, placing)))


def _write_binvox(placing: bytes, raster: Raster, directory: Path) -> list[str]:
    """A voxel is full or empty, so the exact values go beside it."""
    full = (raster.values >= surface_level(raster.values)).transpose(0, 2, 1)
    flat = full.ravel()
    starts = np.union1d(np.flatnonzero(flat[1:] != flat[:-1]) + 1, np.arange(0, flat.size, 255))
    runs = np.stack([flat[starts], np.diff(starts, append=flat.size)], axis=1).astype(np.uint8)
    header = b"#binvox 1\ndim %d %d %d\n" % full.shape + placing + b"data\n"
    (directory / "barycenter.binvox").write_bytes(header + runs.tobytes())
    return ["barycenter.binvox", *write_npy(raster, directory)]


def is_voxel_text(path: Path) -> bool:
    """Whether a text file starts with one number on a line, as a table of samples does not."""
    with reading(path, "text"):
        return bool(re.match(rb"\s*[-+.\d][-+.\deE]*[ \t]*\n", next(_blocks(path), b"")))


def read_voxel_text(path: Path) -> Raster:
    """One value a line, with x fastest, for a cube of voxels."""
    with reading(path, "voxels, one value a line"):
        parts, count = [], 0
        for block in _blocks(path):
            size, lines, numbers = _parse(block)
            parts.append((count + lines, numbers))
            require_size(path, (max(count := count + size, 1),), MAX_VOXELS)
        side = round(count ** (1 / 3))
        if side**3 != count:
            raise InputError(
                f"{path}: it holds {count:,} values, which is not a cube of voxels.\n"
                "  If it is not cut off, give it as .npy; or as .csv, if the values are samples on a line."
            )
        values = np.zeros((side,) * 3)
        for lines, numbers in parts:
            values.T.flat[lines] = numbers
        log.info(f"{path.name} is read as {side}³ voxels, with x fastest.")
        name = "barycenter" + "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()
        return from_array(path, values, Format(partial(_write_text, name)))


def _blocks(path: Path) -> Iterator[bytes]:
    """Whole lines in UTF-8, each ended by a line feed."""
    with open_bytes(path) as stream:
        block, rest = stream.read(BLOCK), b""
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding(block))(), translate=True)
        while block:
            lines, end, rest = (rest + decoder.decode(block).encode()).rpartition(b"\n")
            if len(rest) > BLOCK:
                raise ValueError("a line has no end")
            yield lines + end
            block = stream.read(BLOCK)
        yield rest + b"\n"


def _parse(block: bytes) -> tuple[int, np.ndarray, Array]:
    """The number of values, and the positions and values of those not written as 0, which most are."""
    text = np.frombuffer(b"\n" + block, np.uint8)
    starts = np.flatnonzero((text[:-1] == NEWLINE) & (text[1:] != NEWLINE)) + 1
    zero = (text[starts] == ZERO) & (text[starts + 1] == NEWLINE)
    kept = np.ones(len(text), dtype=bool)
    kept[starts[zero]] = False
    words = text[kept].tobytes().split()
    if len(words) != np.count_nonzero(~zero):
        if (tidy := re.sub(rb"(?m)^[ \t]+", b"", block)) != block:
            return _parse(tidy)
        raise ValueError("a line does not hold one value")
    return len(starts), np.flatnonzero(~zero), np.fromiter(map(float, words), np.float64, len(words))


def _write_text(name: str, raster: Raster, directory: Path) -> list[str]:
    if len(set(raster.values.shape)) > 1:  # the format has no place for a shape
        return write_npy(raster, directory)
    path, negligible = directory / name, 1e-17 * raster.values.mean()
    with gzip.open(path, "wb", compresslevel=1) if name.endswith(".gz") else path.open("wb") as stream:
        for layer, full in zip(raster.values.T, (raster.values > negligible).T):
            # Few voxels are full, so the template is quickest made by widening their marks.
            template = np.where(full, b"x\n", b"0\n").tobytes(order="C").replace(b"x", b"%.15g")
            stream.write(template % tuple(layer[full].tolist()))
    return [name]
