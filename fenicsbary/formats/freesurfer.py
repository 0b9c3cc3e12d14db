"""FreeSurfer's surfaces, and its maps on their vertices: curv files, MGH overlays and labels.

Surfaces and curv files have names such as lh.pial and lh.thickness, so only their first bytes tell what they are.
"""

import re
import struct
from dataclasses import replace
from io import BytesIO
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from fenicsbary.formats.checks import Refusal, require_length, require_size
from fenicsbary.formats.grid import Grid, polygons, sparse
from fenicsbary.formats.records import integers
from fenicsbary.formats.text import contents, numbers, open_bytes, unpacked

_CURV, _TRIANGLES, _QUADRILATERALS = b"\xff\xff\xff", b"\xff\xff\xfe", b"\xff\xff\xfd"


def is_freesurfer(path: Path) -> bool:
    with open_bytes(path) as stream:
        return stream.read(3) in (_CURV, _TRIANGLES, _QUADRILATERALS)


def read(path: Path) -> Grid:
    """A file of maps gives a grid with no vertices. Frames go by their numbers from 1."""
    from nibabel import freesurfer

    data, grid, maps = contents(path), polygons(np.empty((0, 3)), []), list[Any]()
    if path.name.lower().removesuffix(".gz").endswith(".label"):
        table = numbers(data.split(b"\n", 1)[1])
        vertices, *_, values = table[1:].reshape(int(table[0]), 5).T
        maps = [sparse(path.name, integers(vertices), values if values.any() else np.ones(len(values)))]
    elif not is_freesurfer(path):
        image: Any = freesurfer.MGHImage.from_bytes(data)
        require_size(path, (size := np.prod(image.shape[:3], dtype=float),))
        # Some programs fold the vertices into a few slices.
        if image.shape[1] > 1:
            raise Refusal(
                f"it is a volume, of {size:.0f} voxels.\n  Save it as NIfTI, or project it with mri_vol2surf."
            )
        length = image.dataobj.offset + prod(map(int, image.shape)) * image.get_data_dtype().itemsize
        require_length(BytesIO(data), length)
        maps = list(np.asarray(image.dataobj).reshape(int(size), -1, order="F").T)
    elif data.startswith(_CURV) and data[11:15] == b"\0\0\0\1":  # the oldest surfaces begin like a curv file
        require_length(BytesIO(data), 15 + 4 * int.from_bytes(data[3:7]))
        with unpacked(path) as plain:
            maps = [freesurfer.read_morph_data(plain)]
    else:
        require_length(BytesIO(data), _surface_length(data))
        with unpacked(path) as plain:
            grid = polygons(*freesurfer.read_geometry(plain))
    side = re.match(r"([lr])h\.", path.name)
    structure = side and {"l": "CortexLeft", "r": "CortexRight"}[side[1]]
    return replace(grid, vertex_fields={str(i): values for i, values in enumerate(maps, 1)}, structure=structure)


def _surface_length(data: bytes) -> int:
    """The bytes that a surface's header declares, from its counts of vertices and faces."""
    if data.startswith(_TRIANGLES):
        start = data.index(b"\n", data.index(b"\n") + 1) + 1  # after two lines of text
        return start + 8 + 12 * sum(struct.unpack_from(">II", data, start))
    vertex = 12 if data.startswith(_QUADRILATERALS) else 6  # the oldest have coordinates of 16 bits
    return 9 + vertex * int.from_bytes(data[3:6]) + 12 * int.from_bytes(data[6:9])


def write(path: Path, grid: Grid) -> None:
    """Its one map, or else its surface."""
    from nibabel import freesurfer

    values: Any = next(iter(grid.vertex_fields.values()), None)
    if values is None:
        freesurfer.write_geometry(path, grid.vertices, grid.nodes.reshape(-1, 3), "created by fenicsbary")
    elif path.suffix == ".curv":
        freesurfer.write_morph_data(path, values, len(grid.sizes))
    else:
        freesurfer.MGHImage(values.astype(np.float32).reshape(-1, 1, 1), np.eye(4)).to_filename(path)
