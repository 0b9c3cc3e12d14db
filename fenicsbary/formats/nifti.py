"""NIfTI volumes, in the scanner's coordinates."""

from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.formats.checks import Refusal, reading, require_length, require_real, require_size
from fenicsbary.formats.raster import Format, Raster
from fenicsbary.formats.scans import affine_of, from_affine
from fenicsbary.formats.text import open_bytes

# By the lowest three bits of xyzt_units. A file that names no unit is in millimetres.
_MILLIMETRES = {1: 1e3, 3: 1e-3}
_CIFTI_INTENTS = range(3000, 3100)


def read_nifti(path: Path) -> Raster:
    from nibabel.orientations import axcodes2ornt, ornt_transform

    with reading(path, "a NIfTI volume"), open_bytes(path) as stream:
        image = _open(stream)
        header, shape = image.header, (*image.shape, 1, 1)[:3]
        if np.prod(image.shape[3:]) != 1:
            raise Refusal(f"it is a series of volumes, of shape {image.shape}.\n  Save one of them alone.")
        require_size(path, shape)
        require_real(path, image.get_data_dtype())
        require_length(stream, image.dataobj.offset + prod(shape) * image.get_data_dtype().itemsize)
        # With no code, the standard has the index times pixdim. nibabel would flip x and centre the volume.
        affine = image.affine if header["sform_code"] or header["qform_code"] else np.diag([*header["pixdim"][1:4], 1])
        scan, turn = from_affine(path, np.asarray(image.dataobj).reshape(shape), affine)
        back = ornt_transform(axcodes2ornt("RAS"), turn)
    name = "barycenter.nii" + ".gz" * (path.suffix.lower() == ".gz")
    form = Format(partial(_write, name, header, scan.axes, back), partial(_arrange, back, image.ndim))
    return replace(scan, format=form, millimetres=_MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0))


def _open(stream: Any) -> Any:
    """With its voxels still unread. `nibabel.load` would go by the name to tell whether it is gzipped."""
    from nibabel import FileHolder, Nifti1Image, Nifti2Image

    start = stream.read(540)
    kinds: list[Any] = [kind for kind in (Nifti1Image, Nifti2Image) if kind.header_class.may_contain_header(start)]
    if not kinds:
        raise ValueError("its header is not that of one")
    image = kinds[0].from_file_map({"image": FileHolder(fileobj=stream)}, mmap=False)
    if kinds[0] is Nifti2Image and int(image.header["intent_code"]) in _CIFTI_INTENTS:
        raise Refusal("it is a CIFTI file.\n  Give one surface's part as GIFTI, from wb_command -cifti-separate.")
    return image


def _arrange(back: Array, ndim: int, values: Array) -> Array:
    from nibabel.orientations import apply_orientation

    values = apply_orientation(values, back)
    shape = (*values.shape, 1, 1, 1, 1)
    return values.reshape(shape[:ndim]) if np.prod(shape[:ndim]) == values.size else values


def _write(name: str, header: Any, axes: Any, back: Array, raster: Raster, directory: Path) -> list[str]:
    import nibabel
    from nibabel.orientations import inv_ornt_aff

    affine = affine_of(raster.bounds, raster.values.shape, axes) @ inv_ornt_aff(back, raster.values.shape)
    kind: Any = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    image = kind(_arrange(back, len(header.get_data_shape()), raster.values), None)
    # A grid that begins at 0 needs no code, and then viewers show it as they show the inputs.
    code = header["sform_code"] or header["qform_code"] or 2 * (abs(affine[:3, 3]) > 1e-6 * raster.spacing).any()
    image.set_qform(affine, int(code) if header["qform_code"] else 0, update_affine=False)
    image.set_sform(affine, int(code), update_affine=False)
    image.header["xyzt_units"] = header["xyzt_units"]
    image.to_filename(directory / name)
    return [name]
