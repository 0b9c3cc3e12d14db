"""VTK's images: .vti, legacy structured points, and PyVista's ImageData."""

import logging
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.errors import InputError
from fenicsbary.formats.checks import Refusal, choose, reading
from fenicsbary.formats.raster import Format, Raster
from fenicsbary.formats.scans import affine_of, from_affine
from fenicsbary.formats.text import open_bytes, plain_text
from fenicsbary.formats.vtk import fields_of, save
from fenicsbary.formats.vtk_process import read_apart

log = logging.getLogger("fenicsbary")


class _Image(NamedTuple):
    counts: Indices  # of the points
    affine: Array  # from their indices to space
    fields: list[dict[str, Array]]  # on the points, and on the cells
    active: str | None
    signs: Array  # of the spacing, by which older files flip an axis


class _Layout(NamedTuple):
    """The way back from a raster, which runs along x, y and z, to the image's own indices."""

    bounds: Array  # (3, 2), with the axes of one point
    axes: Any  # (3, 3)
    kept: Any  # which of x, y and z the raster has
    back: Array  # nibabel's record of the flips and the permutation
    signs: Array
    at_cells: bool

    @property
    def own_kept(self) -> Any:
        """`kept`, in the order of the image's axes."""
        return self.kept[np.argsort(self.back[:, 0])]


def is_vtk_image(path: Path) -> bool:
    with reading(path, "a VTK file"), open_bytes(path) as stream:
        kind = re.search(rb"\n\s*DATASET\s+(\w+)", plain_text(stream.read(4096)).upper())
        if kind and kind[1] == b"RECTILINEAR_GRID":
            raise Refusal("it is a rectilinear grid.\n  Name its array in `field`, which makes it the domain.")
        return bool(kind and kind[1] == b"STRUCTURED_POINTS")


def read_vtk_image(path: Path, field: str | None, suffix: str) -> Raster:
    with reading(path, "a VTK image"):
        return _raster(path, read_apart(path, _extract), field, suffix)


def from_image_data(place: str, data: Any, field: str | None) -> Raster:
    return _raster(place, _extract(data), field or data.active_scalars_name, None)


def _extract(data: Any) -> _Image:
    counts, affine = np.array(data.GetDimensions()), np.eye(4)
    direction = np.reshape([data.GetDirectionMatrix().GetElement(*index) for index in np.ndindex(3, 3)], (3, 3))
    affine[:3, 3] = data.GetOrigin() + direction * data.GetSpacing() @ data.GetExtent()[::2]
    affine[:3, :3] = direction * np.where(counts > 1, data.GetSpacing(), np.abs(data.GetSpacing()).max())
    active = [held.GetScalars() for held in (data.GetPointData(), data.GetCellData())]
    name = next((array.GetName() for array in active if array is not None), None)
    return _Image(counts, affine, fields_of(data), name, np.where(counts > 1, np.sign(data.GetSpacing()), 1))


def _raster(place: object, image: _Image, field: str | None, suffix: str | None) -> Raster:
    """A value at a point fills the voxel around that point. An axis of one point is left out."""
    from nibabel.orientations import axcodes2ornt, ornt_transform

    fields, kept, affine = image.fields[0] | image.fields[1], image.counts > 1, image.affine.copy()
    name = choose(place, fields, field or image.active)
    if fields[name].ndim > 1:
        raise InputError(
            f'{place}: "{name}" has {fields[name].shape[1]} components.\n  Name a scalar array in `field`.'
        )
    at_cells = name in image.fields[1]
    if at_cells and name in image.fields[0]:
        log.warning(f'{place} has "{name}" on its points and on its cells, and that on the cells is used.')
    affine[:3, 3] += affine[:3, :3] @ (at_cells * kept / 2)
    scan, turn = from_affine(place, fields[name].reshape(image.counts - at_cells * kept, order="F"), affine)
    kept = kept[np.argsort(turn[:, 0])]
    if not kept.any() or (scan.is_tilted and not kept.all()):
        raise InputError(f"{place}: it is flat, and not along the axes.\n  Give its values as an array.")
    layout = _Layout(scan.bounds, scan.axes, kept, ornt_transform(axcodes2ornt("RAS"), turn), image.signs, at_cells)
    form = Format(partial(_write, f"barycenter{suffix}", layout) if suffix else None, partial(_arrange, layout))
    values = scan.values.squeeze(tuple(np.flatnonzero(~kept)))
    return replace(scan, values=values, bounds=scan.bounds[kept], format=form, axes=scan.axes if kept.all() else None)


def _arrange(layout: _Layout, values: Array) -> Array:
    from nibabel.orientations import apply_orientation

    values = apply_orientation(np.expand_dims(values, tuple(np.flatnonzero(~layout.kept))), layout.back)
    return values.squeeze(tuple(np.flatnonzero(~layout.own_kept)))


def _write(name: str, layout: _Layout, raster: Raster, directory: Path) -> list[str]:
    from nibabel.orientations import inv_ornt_aff
    from vtkmodules.vtkCommonDataModel import vtkImageData

    bounds, shape, data = layout.bounds.copy(), np.ones(3, int), vtkImageData()
    bounds[layout.kept], shape[layout.kept] = raster.bounds, raster.values.shape
    affine = affine_of(bounds, shape, layout.axes) @ inv_ornt_aff(layout.back, shape)
    spacing = layout.signs * np.linalg.norm(affine[:3, :3], axis=0)
    extra = layout.at_cells * layout.own_kept  # there is one point more than there are cells
    data.SetDimensions(*shape[np.argsort(layout.back[:, 0])] + extra)
    data.SetDirectionMatrix(*(affine[:3, :3] / spacing).ravel())
    data.SetSpacing(*spacing)
    data.SetOrigin(*affine[:3] @ [*(extra / -2), 1])
    fields = {"barycenter": _arrange(layout, raster.values).ravel(order="F")}
    save(directory / name, data, {} if layout.at_cells else fields, fields if layout.at_cells else {})
    return [name]
