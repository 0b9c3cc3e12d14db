"""Arrays, in memory or in NumPy's files. Index [i, j, k] is x, y, z."""

import zipfile
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.errors import InputError
from fenicsbary.formats.checks import as_density, choose, reading, require_length, require_real, require_size
from fenicsbary.formats.raster import Format, Raster, unit_bounds
from fenicsbary.formats.text import unpacked


def from_array(place: object, data: object, form: Format | None = None) -> Raster:
    try:
        array = np.ma.filled(data, 0) if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{place} is not an array ({error}).\n  Give an array, a path or a function.") from None
    require_real(place, array.dtype)
    require_size(place, array.shape)
    return Raster(as_density(place, array), unit_bounds(array.shape), form or Format())


def read_array(path: Path, field: str | None = None) -> NDArray[Any]:
    """Of a .npy file, or the one that `field` names in a .npz file."""
    with reading(path, "a NumPy file"), unpacked(path) as plain, plain.open("rb") as stream:
        if stream.peek(2)[:2] != b"PK":
            return _read_stream(path, stream)
        with zipfile.ZipFile(stream) as archive:
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            member = members[choose(path, members, field)]
            return _read_stream(path, archive.open(member))


def write_npy(raster: Raster, directory: Path) -> list[str]:
    np.save(directory / "barycenter.npy", raster.values)
    return ["barycenter.npy"]


def _read_stream(path: Path, stream: IO[bytes]) -> NDArray[Any]:
    """The header is checked first, since NumPy allocates whatever it declares."""
    npy = np.lib.format
    header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = header(stream)
    require_real(path, dtype)
    require_size(path, shape)
    require_length(stream, stream.tell() + prod(shape) * dtype.itemsize)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
