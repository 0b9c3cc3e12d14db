"""GIFTI: a surface, maps on its vertices, or both. A file of maps alone gives a grid with no vertices."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fenicsbary.formats.checks import Refusal
from fenicsbary.formats.grid import Grid, polygons, sparse
from fenicsbary.formats.records import integers
from fenicsbary.formats.text import open_bytes

log = logging.getLogger("fenicsbary")

_LABEL, _POINTS, _TRIANGLES, _NODE_INDEX = 1002, 1008, 1009, 2002
_STRUCTURE = "AnatomicalStructurePrimary"


def read(path: Path) -> Grid:
    """Maps go by their names if each has its own, and else by their numbers from 1."""
    from nibabel.fileholders import FileHolder
    from nibabel.gifti import GiftiImage

    with open_bytes(path) as stream:
        image: Any = GiftiImage.from_file_map({"image": FileHolder(str(path), stream)}, mmap=False)
    points, triangles, nodes = (
        [a.data for a in image.darrays if a.intent == i] for i in (_POINTS, _TRIANGLES, _NODE_INDEX)
    )
    if len(points) != len(triangles) or len(points) > 1:
        raise Refusal(
            f"it has {len(points)} sets of points and {len(triangles)} of triangles.\n  Save one of each in it."
        )
    if any(array.shape[1:] != (3,) for array in points + triangles):
        raise ValueError("its points or triangles do not have three columns")
    arrays = [array for array in image.darrays if array.intent not in (_POINTS, _TRIANGLES, _NODE_INDEX)]
    if any(array.intent == _LABEL and array.data.max() > 1 for array in arrays):
        log.warning(f"{path.name} holds the numbers of regions, which are no density. Save one region as 0 and 1.")
    maps = [(a.meta.get("Name", ""), column) for a in arrays for column in a.data.reshape(len(a.data), -1).T]
    names = [name for name, _ in maps]
    names = names if all(names) and len(set(names)) == len(names) else [str(i + 1) for i in range(len(names))]
    fields = {
        name: sparse(path.name, integers(nodes[0].ravel()), v) if nodes else v for name, (_, v) in zip(names, maps)
    }
    grid = polygons(points[0], integers(triangles[0])) if points else polygons(np.empty((0, 3)), [])
    structure = next(filter(None, (holder.meta.get(_STRUCTURE) for holder in (image, *image.darrays))), None)
    return replace(grid, vertex_fields=fields, structure=structure)


def write(path: Path, grid: Grid) -> None:
    """In single precision, the only one that GIFTI has."""
    from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

    about = {_STRUCTURE: grid.structure} if grid.structure else {}
    arrays = [GiftiDataArray(np.float32(values), meta={"Name": name}) for name, values in grid.vertex_fields.items()]
    if len(grid.nodes):
        points = GiftiDataArray(np.float32(grid.vertices), _POINTS, meta=about)
        arrays[:0] = points, GiftiDataArray(np.int32(grid.nodes.reshape(-1, 3)), _TRIANGLES)
    GiftiImage(meta=GiftiMetaData(about), darrays=arrays).to_filename(path)
