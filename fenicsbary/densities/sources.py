"""What kind of input a density is, and which reader it goes to. No file is opened for that, so all ranks agree."""

from pathlib import Path
from typing import Any

from fenicsbary.densities.box.placement import Content
from fenicsbary.densities.box.solids import from_surface, read_solid
from fenicsbary.errors import InputError
from fenicsbary.formats.arrays import from_array, read_array, write_npy
from fenicsbary.formats.checks import within_memory
from fenicsbary.formats.images import IMAGE_SUFFIXES, read_image
from fenicsbary.formats.labels import is_xarray
from fenicsbary.formats.meshes import MESH_SUFFIXES, mesh_suffix, suffix
from fenicsbary.formats.netcdf import is_netcdf
from fenicsbary.formats.nifti import read_nifti, read_pair
from fenicsbary.formats.raster import Cloud, Format
from fenicsbary.formats.samples import read_samples
from fenicsbary.formats.voxels import is_voxel_text, read_binvox, read_voxel_text
from fenicsbary.formats.vti import from_image_data, is_vtk_image, read_vtk_image
from fenicsbary.problem.config import DensityTable
from fenicsbary.problem.samples import Samples

GRID_SUFFIXES = (*IMAGE_SUFFIXES, ".nii", ".hdr", ".img", ".binvox", ".vti")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xyz")


def is_function(table: DensityTable) -> bool:
    """Whether it is a DOLFINx Function."""
    return hasattr(table.data, "function_space")


def is_formula(table: DensityTable) -> bool:
    return table.expression is not None or (callable(table.data) and not is_function(table))


def is_labelled(table: DensityTable) -> bool:
    return is_xarray(table.data) or is_netcdf(table.file)


def is_samples(table: DensityTable) -> bool:
    """Whether it may hold points, which fit any domain. A text file can still turn out to hold voxels."""
    return isinstance(table.data, Samples) or (table.file is not None and suffix(table.file) in TABLE_SUFFIXES)


def is_on_mesh(table: DensityTable) -> bool:
    """Whether, where the domain is a mesh, it gives values on that mesh: as an array, a field or a Function."""
    is_picture = table.file is not None and suffix(table.file) in GRID_SUFFIXES
    return not (is_formula(table) or is_samples(table) or is_picture)


def implied_domain(table: DensityTable) -> dict[str, Any]:
    """The domain's `file` and `mesh`, if the density comes with its own mesh. Otherwise it is empty."""
    data: Any = table.data
    if is_function(table):
        return {"file": None, "mesh": data.function_space.mesh}
    if table.field is not None and table.file is not None and suffix(table.file) in MESH_SUFFIXES:
        return {"file": table.file, "mesh": None}
    return {}


def read_content(place: str, table: DensityTable, dimension: int | None) -> Content:
    """Read an input that brings its own grid or positions. `dimension` is the domain's, if that is known."""
    with within_memory(table.file or place):
        if table.file is None:
            return _from_memory(place, table.data, table.field)
        return _from_file(place, table.file, table, dimension)


def _from_file(place: str, path: Path, table: DensityTable, dimension: int | None) -> Content:
    kind = suffix(path)
    if kind == ".vti" or (kind == ".vtk" and is_vtk_image(path)):
        return read_vtk_image(path, table.field, kind)
    if table.field is not None and kind != ".npz":
        raise InputError(
            f"{place}: `field` names an array in a .npz or netCDF file, a VTK image, or a mesh that is the domain.\n"
            "  Leave it out here."
        )
    if kind in (".npy", ".npz"):
        return from_array(path, read_array(path, table.field), Format(write_npy))
    if kind in IMAGE_SUFFIXES:
        return read_image(path, table.ink)
    if kind in (".txt", ".dat") and is_voxel_text(path):
        return read_voxel_text(path)
    if kind in TABLE_SUFFIXES:
        return read_samples(path, dimension)
    if reader := {".nii": read_nifti, ".hdr": read_pair, ".img": read_pair, ".binvox": read_binvox}.get(kind):
        return reader(path)
    if surface := mesh_suffix(path):
        return read_solid(path, surface)
    known = [*GRID_SUFFIXES, ".nc", ".npy", ".npz", *TABLE_SUFFIXES, *MESH_SUFFIXES]
    raise InputError(f"{path}: this kind of file is not known as a density.\n  Give one of {' '.join(known)}.")


def _from_memory(place: str, data: Any, field: str | None) -> Content:
    if isinstance(data, Samples):
        return Cloud(data.points, data.weights)
    if hasattr(data, "direction_matrix"):
        return from_image_data(place, data, field)
    if hasattr(data, "regular_faces"):
        surface = data.clean().triangulate()
        return from_surface(place, surface.points, surface.regular_faces)
    if data is None or hasattr(data, "function_space"):
        raise InputError(f"{place} is given on a mesh, but the domain is a box.\n  Make that mesh the domain.")
    return from_array(place, data)
