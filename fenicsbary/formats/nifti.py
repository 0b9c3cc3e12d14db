"""NIfTI volumes and Analyze pairs, in the scanner's coordinates."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from io import BytesIO
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.formats.checks import Refusal, reading, report_missing, require_length, require_real, require_size
from fenicsbary.formats.raster import Format, Raster
from fenicsbary.formats.scans import affine_of, from_affine
from fenicsbary.formats.text import open_bytes

# By the lowest three bits of xyzt_units. A file that names no unit is in millimetres.
_MILLIMETRES = {1: 1e3, 3: 1e-3}
_CIFTI_INTENTS = range(3000, 3100)


def read_nifti(path: Path) -> Raster:
    with reading(path, "a NIfTI volume"), open_bytes(path) as stream:
        image, name = _open(stream), "barycenter.nii" + ".gz" * (path.suffix.lower() == ".gz")
        return _scan(path, _voxels(path, image, stream), image.header, name)


def read_pair(path: Path) -> Raster:
    """Analyze or NIfTI, from either of its two files. SPM writes NaN outside its mask, so that counts as missing."""
    from nibabel import FileHolder, Nifti1Header, Nifti1Pair, Nifti2Pair, Spm2AnalyzeImage

    with reading(path, "an Analyze pair"), ExitStack() as stack:
        if not (other := other_half(path)).is_file():
            raise Refusal(f"it is half of an Analyze pair, and {other.name} is missing.\n  Put that file beside it.")
        head, body = (path, other) if ".hdr" in path.name.lower()[-7:] else (other, path)
        files = {"header": head, "image": body, "mat": _beside(head, ".mat")}
        held = {
            key: stack.enter_context(open_bytes(file)) if file.is_file() else BytesIO() for key, file in files.items()
        }
        start, kinds = held["header"].read(540), list[Any]([Nifti1Pair, Nifti2Pair, Spm2AnalyzeImage])
        if not (kind := next((kind for kind in kinds if kind.header_class.may_contain_header(start)), None)):
            raise ValueError("its header is not that of one")
        image = kind.from_file_map({key: FileHolder(fileobj=stream) for key, stream in held.items()}, mmap=False)
        header, voxels = image.header, _voxels(path, image, held["image"])
        if kind is Spm2AnalyzeImage:
            # Its own header cannot hold every affine. That of a NIfTI pair can, and Analyze's readers take it too.
            (header := Nifti1Header()).set_data_shape(image.shape)
            header.set_sform(image.affine, "aligned")
        report_missing({str(path): (int(np.isnan(voxels).sum()), voxels.size)})
        return _scan(path, np.where(np.isnan(voxels), 0, voxels), header, "barycenter.hdr")


def other_half(path: Path) -> Path:
    """Of a pair."""
    return _beside(path, ".img" if ".hdr" in path.name.lower()[-7:] else ".hdr")


def _beside(path: Path, suffix: str) -> Path:
    """Each file may be gzipped or not, and in either case."""
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    names = [plain.with_suffix(case + packed) for case in (suffix, suffix.upper()) for packed in ("", ".gz")]
    return next((name for name in names if name.is_file()), names[0])


def _voxels(path: Path, image: Any, stream: Any) -> Array:
    shape = (*image.shape, 1, 1)[:3]
    if np.prod(image.shape[3:]) != 1:
        raise Refusal(f"it is a series of volumes, of shape {image.shape}.\n  Save one of them alone.")
    require_size(path, shape)
    require_real(path, image.get_data_dtype())
    require_length(stream, image.dataobj.offset + prod(shape) * image.get_data_dtype().itemsize)
    return np.asarray(image.dataobj).reshape(shape)


def _scan(path: Path, voxels: Array, header: Any, name: str) -> Raster:
    from nibabel.orientations import axcodes2ornt, ornt_transform

    # With no code, the standard has the index times pixdim. nibabel would flip x and centre the volume.
    has_code = header["sform_code"] or header["qform_code"]
    scan, turn = from_affine(
        path, voxels, header.get_best_affine() if has_code else np.diag([*header["pixdim"][1:4], 1])
    )
    back = ornt_transform(axcodes2ornt("RAS"), turn)
    form = Format(partial(_write, name, header, scan.axes, back), partial(_arrange, back, len(header.get_data_shape())))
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
    is_pair, version = name.endswith(".hdr"), 2 if isinstance(header, nibabel.Nifti2Header) else 1
    kind = getattr(nibabel, f"Nifti{version}{'Pair' if is_pair else 'Image'}")
    image = kind(_arrange(back, len(header.get_data_shape()), raster.values), None)
    # A grid that begins at 0 needs no code, and then viewers show it as they show the inputs.
    code = header["sform_code"] or header["qform_code"] or 2 * (abs(affine[:3, 3]) > 1e-6 * raster.spacing).any()
    image.set_qform(affine, int(code) if header["qform_code"] else 0, update_affine=False)
    image.set_sform(affine, int(code), update_affine=False)
    image.header["xyzt_units"] = header["xyzt_units"]
    image.to_filename(directory / name)
    return [name, "barycenter.img"] if is_pair else [name]
