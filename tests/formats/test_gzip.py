"""Whether a file is gzipped goes by its content, whatever its name says."""

import gzip

import nibabel
import numpy as np
import pytest
from PIL import Image

from fenicsbary.densities.sources import read_content
from fenicsbary.formats.grid import polygons
from fenicsbary.formats.meshes import read_grid, write_grid
from fenicsbary.problem.config import DensityTable

VALUES = np.float32(np.arange(24).reshape(2, 3, 4) % 5 == 0)
PICTURE = Image.fromarray(np.uint8(255 * np.rot90(VALUES[0])))
WRITERS = {
    "a.nii": nibabel.Nifti1Image(VALUES, np.eye(4)).to_filename,
    "two.nii": nibabel.Nifti2Image(VALUES, np.eye(4)).to_filename,
    "a.npy": lambda path: np.save(path, VALUES),
    "a.npz": lambda path: np.savez(path, VALUES),
    **dict.fromkeys(["a.png", "a.tif", "a.bmp"], PICTURE.save),
}
FORMS = pytest.mark.parametrize(("ending", "pack"), [(".gz", bytes), (".gz", gzip.compress), ("", gzip.compress)])


def repacked(path, ending, pack):
    (other := path.with_name(path.name + ending)).write_bytes(pack(path.read_bytes()))
    return other


@FORMS
@pytest.mark.parametrize("name", WRITERS)
def test_images_and_volumes_are_read_and_written_back(name, ending, pack, tmp_path):
    WRITERS[name](tmp_path / name)
    path = repacked(tmp_path / name, ending, pack)
    for _ in ("the input", "the barycenter"):
        raster = read_content("a", DensityTable("a", file=path, ink="light"), None)
        assert np.array_equal(raster.values, VALUES[0] if raster.ink else VALUES)
        path = tmp_path / raster.format.write(raster, tmp_path)[0]


@FORMS
@pytest.mark.parametrize("suffix", ["surf", "xdmf", "gii", "msh", "ply", "off", "obj"])
def test_meshes_are_read(suffix, ending, pack, tmp_path):
    write_grid(path := tmp_path / f"a.{suffix}", polygons(np.eye(3), [0, 1, 2]))
    grid = read_grid(repacked(path, ending, pack))
    assert np.array_equal(grid.vertices[grid.nodes], np.eye(3))


@FORMS
def test_freesurfers_maps_are_read(ending, pack, tmp_path):
    nibabel.freesurfer.write_morph_data(tmp_path / "lh.area", np.array([0.0, 1]))
    (tmp_path / "lh.a.label").write_text("#!ascii label\n1\n1 0 0 0 0\n")
    for name in ("lh.area", "lh.a.label"):
        assert read_grid(repacked(tmp_path / name, ending, pack)).vertex_fields["1"].tolist() == [0, 1]
