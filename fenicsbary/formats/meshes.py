"""Mesh files, read and written by their suffix. All of it is serial."""

import re
from contextlib import suppress
from pathlib import Path

from fenicsbary.arrays import Array, Indices
from fenicsbary.formats import freesurfer, gifti, gmsh, obj, off, ply, stl, vtk, xdmf
from fenicsbary.formats.checks import Refusal, reading
from fenicsbary.formats.grid import Grid, polygons
from fenicsbary.formats.nifti import other_half

_FORMATS = {
    ".obj": obj, ".off": off, ".stl": stl, ".ply": ply, ".vtk": vtk, ".vtu": vtk, ".vtp": vtk, ".msh": gmsh,
    ".xdmf": xdmf, ".xmf": xdmf, ".gii": gifti,
    **dict.fromkeys([".surf", ".curv", ".mgh", ".mgz", ".label"], freesurfer),
}  # fmt: skip
MESH_SUFFIXES = tuple(_FORMATS)


def suffix(path: Path) -> str:
    """In lower case, and without .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def mesh_suffix(path: Path) -> str | None:
    """That of its format, if it is a mesh or holds maps on one. FreeSurfer's files mostly have none, and get .surf."""
    if suffix(path) in _FORMATS:
        return suffix(path)
    with reading(path, "a mesh"):
        return ".surf" if freesurfer.is_freesurfer(path) else None


def map_name(path: Path) -> str | None:
    """What to call a barycenter in the format of this file, if that is one for maps on a cortex."""
    if kind := re.search(r"((\.func|\.shape)?\.gii(\.gz)?|\.mg[hz])$", path.name.lower()):
        return f"barycenter{kind[0]}"
    # Not by its first bytes: it may be gone by now.
    return (
        None
        if suffix(path) in (".npy", ".npz") or _FORMATS.get(suffix(path), freesurfer) is not freesurfer
        else "barycenter.curv"
    )


def read_grid(path: Path) -> Grid:
    """The file's vertices, cells and arrays, in its own order."""
    kind = mesh_suffix(path)
    with reading(path, "a FreeSurfer file" if kind == ".surf" else f"a {kind} file"):
        if kind is None:
            raise Refusal(
                f"it is not a mesh file, by its name.\n  Give a FreeSurfer file, or one of {' '.join(_FORMATS)}."
            )
        grid: Grid = _FORMATS[kind].read(path)
    return grid


def write_grid(path: Path, grid: Grid) -> list[str]:
    """Write the mesh with those of its arrays that the format holds, and return the files' names."""
    (kind := _FORMATS[suffix(path)]).write(path, grid)
    return [path.name, path.with_suffix(".h5").name] if kind is xdmf else [path.name]


def write_triangles(path: Path, vertices: Array, triangles: Indices) -> list[str]:
    return write_grid(path, polygons(vertices, triangles))


def side_files(path: Path) -> list[Path]:
    """The other files that it cannot be read without. A damaged file has none."""
    with suppress(Exception):
        if suffix(path) in (".hdr", ".img"):
            return [other_half(path)]
        return xdmf.side_files(path) if _FORMATS.get(suffix(path)) is xdmf and path.is_file() else []
    return []
