"""Damaged and oversized files, and all readers under MPI."""

import gzip
import io
import struct
import tracemalloc
import zipfile
import zlib

import nibabel
import numpy as np
import pytest
from PIL import Image

from fenicsbary.densities.sources import read_content
from fenicsbary.errors import InputError
from fenicsbary.formats.raster import Raster
from fenicsbary.problem.config import DensityTable


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("good"), np.random.default_rng(0)
    volume = rng.random((6, 6, 6))
    picture = Image.fromarray(rng.integers(0, 255, (23, 37), np.uint8))
    for kind in ("png", "jpg", "gif", "bmp", "tif"):
        picture.save(folder / f"a.{kind}", compression="tiff_lzw")
    np.save(folder / "a.npy", volume)
    np.savez_compressed(folder / "a.npz", volume)
    for name in ("a.nii", "a.nii.gz"):
        nibabel.Nifti1Image(volume, np.diag([1, -2, 3, 1])).to_filename(folder / name)
    for name in ("a.txt", "a.txt.gz"):
        np.savetxt(folder / name, volume.ravel() * (volume.ravel() > 0.5), "%g")
    np.savetxt(folder / "a.csv", volume.reshape(-1, 3), "%g", ",", header="x,y,weight", comments="")
    (folder / "a.binvox").write_bytes(b"#binvox 1\ndim 4 4 4\nscale 1\ndata\n" + bytes([0, 3, 1, 5] * 8))
    return sorted(folder.iterdir())


def read(path):
    return read_content("density", DensityTable("a", file=path), None)


def test_fuzzed_files_give_a_density_or_one_message_and_print_nothing(good, tmp_path, capfd):
    rng, refused = np.random.default_rng(1), 0
    for original in good:
        for _ in range(120):
            data = bytearray(original.read_bytes())
            for _ in range(rng.integers(1, 4)):
                at = rng.integers(min(len(data), rng.choice([60, 360, 10**6])))
                patch = [rng.bytes(1), b"9" * 9, b"-", b"\n", b",", b'"', b"\0", b"nan", b""][rng.integers(9)]
                data[at : at + rng.choice([len(patch), 1])] = patch
            (path := tmp_path / original.name).write_bytes(data)
            try:
                content = read(path)
            except InputError as error:
                refused += 1
                assert path.name in str(error)
                assert str(error).count("\n") == 1
            else:
                values = content.values if isinstance(content, Raster) else content.masses
                assert 0 <= values.min() <= values.max() < np.inf
                assert np.isfinite(content.bounds).all()
    assert 0 < refused < 120 * len(good)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["a.npy", "a.nii.gz", "a.txt"])
def test_ten_times_the_voxels_take_at_most_ten_times_the_memory(name, tmp_path, load):
    peaks = []
    for side in (4, 40, 86):  # the first is for the imports
        volume = np.zeros((side,) * 3)
        volume[: side // 2] = 1
        np.save(tmp_path / "a.npy", volume)
        nibabel.Nifti1Image(volume, np.eye(4)).to_filename(tmp_path / "a.nii.gz")
        (tmp_path / "a.txt").write_text("1\n0\n" * (side**3 // 2))
        tracemalloc.start()
        load(tmp_path / name, cells=(2, 2, 2))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 10 * peaks[1]


RANKS = """
import sys
from pathlib import Path
from mpi4py import MPI
import numpy as np
from fenicsbary.densities.inputs import load_inputs
from fenicsbary.densities.survey import survey
from fenicsbary.methods.spacetime.resolution import with_default_grid
from fenicsbary.errors import InputError
from fenicsbary.problem.config import *

world, folder = MPI.COMM_WORLD, Path(sys.argv[1])

def load(comm, table, walls=None, **domain):
    config = Config((table,), domain=DomainTable(**domain), constraints=ConstraintsTable(obstacle_file=walls))
    return load_inputs(with_default_grid(survey(config, comm)))

def refusal(table, **domain):
    try:
        load(world, table, **domain)
    except InputError as error:
        assert len(set(world.allgather(str(error)))) == 1
        return str(error)
    raise AssertionError(f"{table} was accepted")

for path in [*sorted(folder.glob("bad/*")), folder / "missing.png", folder / "missing.txt"]:
    assert path.name in refusal(DensityTable("a", file=path))
assert "NaN" in refusal(DensityTable("a", expression="sqrt(0.9 - x)"), cells=(6,))
assert "raised" in refusal(DensityTable("a", data=lambda x: 1 / int(x.max() < 0.9)), cells=(6,))

for name, d in [("a.png", 2), ("a.csv", 2), ("a.nii", 3), ("line.npy", 1)]:
    for cells in [(1, 1, 1), (5, 2, 3)]:
        table, walls = DensityTable("a", file=folder / name), folder / name if name == "a.png" else None
        many, one = (load(comm, table, walls, cells=cells[:d]) for comm in (world, MPI.COMM_SELF))
        mine = np.argsort(one.data.points.domain.cell_ids)[many.data.points.domain.cell_ids]
        assert np.allclose(many.data.initial, one.data.initial[:, mine], rtol=1e-10, atol=1e-12), name
        assert walls is None or np.array_equal(many.data.blocked, one.data.blocked[mine])
        arrays = [inputs.native.array(inputs.data.initial[0]) for inputs in (many, one)]
        assert np.allclose(*arrays, rtol=1e-9, atol=1e-11), name
        assert many.native.write(many.data.initial[0], folder)

table = DensityTable("a", file=folder / "lh.area")
many, one = (load(comm, table, file=folder / "lh.pial") for comm in (world, MPI.COMM_SELF))
assert np.allclose(*(inputs.native.array(inputs.data.initial[0]) for inputs in (many, one)))
assert many.native.write(many.data.initial[0], folder) == ["barycenter.curv"]
assert "no surface" in refusal(table)
"""


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_all_ranks_read_the_same_and_refuse_together(ranks, good, tmp_path, mpirun):
    (bad := tmp_path / "bad").mkdir()
    for path in good:
        data = path.read_bytes()
        (tmp_path / path.name).write_bytes(data)
        (bad / f"empty {path.name}").touch()
        (bad / f"cut {path.name}").write_bytes(
            data[: data.index(b"\n", 50) + 3 if "csv" in path.name else len(data) // 2]
        )
        (bad / f"other {path.name}").write_bytes(b"<html>Not found</html>\n")
    for name, value in {"nan": np.nan, "negative": -1.0, "zero": 0.0, "object": None}.items():
        np.save(bad / name, np.full(4, value))
    (bad / "unknown.docx").write_text("text")
    (bad / "folder.png").mkdir()
    np.save(tmp_path / "line.npy", np.random.default_rng(0).random(77))
    nibabel.freesurfer.write_geometry(tmp_path / "lh.pial", np.eye(4, 3), np.array([[0, 1, 2], [3, 2, 1]]))
    nibabel.freesurfer.write_morph_data(tmp_path / "lh.area", np.arange(4.0))
    run = mpirun(ranks, "-m", "mpi4py", "-c", RANKS, tmp_path)
    assert run.returncode == 0, run.stderr


CAPPED = """
import resource, sys
from pathlib import Path
import nibabel, PIL.Image
from fenicsbary.densities.sources import read_content
from fenicsbary.errors import InputError
from fenicsbary.problem.config import DensityTable

cap = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + 2**27
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in Path(sys.argv[1]).iterdir():
    try:
        read_content("a", DensityTable("a", file=path), None)
    except InputError as error:
        print(str(error).splitlines()[0])
"""


def test_oversized_files_are_refused_under_a_memory_cap(good, tmp_path, mpirun):
    png = bytearray(next(path for path in good if path.suffix == ".png").read_bytes())
    for side in (12_000, 100_000):
        png[16:24] = struct.pack(">II", side, side)
        png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
        (tmp_path / f"{side}.png").write_bytes(png)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (2**22,) * 3})
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    scan = nibabel.Nifti1Header()
    scan.set_data_shape((30_000,) * 3)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(scan.binaryblock + bytes(100)))
    (tmp_path / "a.binvox").write_bytes(b"#binvox 1\ndim 9999 9999 9999\ndata\n\1\1")
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(2**30)
    run = mpirun(1, "-c", CAPPED, tmp_path)
    assert run.stdout.count("past the limit") == 7, run.stdout + run.stderr
