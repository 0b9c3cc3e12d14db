"""Files whose headers declare more than they hold, and inputs too large for the machine."""

import gzip
import io
import struct
import tracemalloc
import zipfile
import zlib

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from fenicsbary.densities.sources import read_content
from fenicsbary.errors import InputError
from fenicsbary.formats.images import read_image
from fenicsbary.formats.meshes import read_grid
from fenicsbary.problem.config import DensityTable

NOISE = np.random.default_rng(0).integers(1, 255, (40, 24), np.uint8)


def read(path):
    return read_content("a", DensityTable("a", file=path), None)


def declare(path, **tags):
    with tifffile.TiffFile(path, mode="r+b") as file:
        for tag, value in tags.items():
            file.pages[0].tags[tag].overwrite(value)


@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "packbits", "zstd", "lzma", "png", "jpeg"])
@pytest.mark.parametrize(
    ("layout", "tags"),
    [
        ({}, {"ImageLength": 41, "RowsPerStrip": 41}),
        ({}, {"ImageWidth": 25}),
        ({"rowsperstrip": 16}, {"ImageLength": 100}),
        ({"tile": (16, 16)}, {"ImageLength": 100}),
        ({"tile": (16, 16)}, {"TileLength": 32, "ImageLength": 96}),
    ],
)
def test_a_tiff_with_too_few_pixels_is_refused(layout, tags, compression, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", NOISE, compression=compression, **layout)
    assert read(path).values.shape == (24, 40)
    declare(path, **tags)
    with pytest.raises(InputError, match=r"a\.tif: it cannot be read"):
        read(path)


@pytest.mark.parametrize("tags", [{}, {266: 2}, {292: 1}, {292: 5}], ids=["plain", "bits reversed", "2D", "2D, filled"])
@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt"])
def test_a_fax_with_too_few_rows_is_refused(compression, tags, tmp_path):
    Image.fromarray(NOISE > 128).save(path := tmp_path / "a.tif", compression=compression, tiffinfo=tags)
    assert np.array_equal(np.rot90(read_image(path, "light").values), NOISE > 128)
    declare(path, ImageLength=50, RowsPerStrip=50)
    with pytest.raises(InputError, match=r"a\.tif: it cannot be read"):
        read(path)


def test_the_tiles_that_a_sparse_tiff_leaves_out_are_empty(tmp_path):
    tiles = iter([NOISE[:16, :16], None])
    tifffile.imwrite(path := tmp_path / "a.tif", tiles, shape=(16, 32), dtype="u1", tile=(16, 16), compression="zlib")
    assert np.rot90(read_image(path, "light").values) == pytest.approx(np.pad(NOISE[:16, :16], [(0, 0), (0, 16)]) / 255)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("jpg", {}), ("jpg", {"progressive": True}), ("jpg", {"restart_marker_rows": 1})]
    + [(kind, {}) for kind in ("png", "bmp", "gif")],
)
def test_other_images_with_too_few_rows_are_refused(kind, options, tmp_path):
    Image.fromarray(NOISE).save(path := tmp_path / f"a.{kind}", **options)
    assert read(path).values.shape == (24, 40)
    layout = {"jpg": ">HH", "png": ">II", "bmp": "<II", "gif": "<HH"}[kind]
    old, new = (struct.pack(layout, *[24, rows][:: -1 if kind == "jpg" else 1]) for rows in (40, 80))
    data = bytearray(path.read_bytes().replace(old, new))
    if kind == "png":
        data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    path.write_bytes(data)
    with pytest.raises(InputError, match="it cannot be read"):
        read(path)


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"progressive": True},
        {"restart_marker_blocks": 1},
        {"comment": b"\xff\xda\0\2 as in a thumbnail \xff\xd9"},
        {"format": "MPO", "save_all": True, "append_images": [Image.new("L", (8, 8))]},
    ],
)
def test_a_whole_jpeg_is_not_taken_for_a_short_one(options, mode, tmp_path):
    Image.fromarray(NOISE).convert(mode).save(path := tmp_path / "a.jpg", quality=100, **options)
    assert np.rot90(read_image(path, "light").values) == pytest.approx(NOISE / 255, abs=0.01)


def hollow(name):
    """A header that declares 64 MB or more, and next to nothing after it."""
    if name == "a.nii":
        (header := nibabel.Nifti1Header()).set_data_shape((256, 256, 256))
        header["vox_offset"] = 352
        return header.binaryblock + bytes(100)
    if name == "a.mgh":
        data = nibabel.MGHImage(np.ones((4, 1, 1), np.float32), np.eye(4)).to_bytes()
        return data[:4] + struct.pack(">4i", 4, 1, 1, 2**22) + data[20:]
    if name == "lh.area":
        return b"\xff\xff\xff" + struct.pack(">3i", 2**24, 0, 1) + bytes(100)
    if name == "lh.pial":
        return b"\xff\xff\xfemade\n\n" + struct.pack(">2i", 2**24, 1) + bytes(100)
    np.lib.format.write_array_header_1_0(
        array := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (2**23,)}
    )
    if name == "a.npy":
        return array.getvalue()
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", array.getvalue())
        archive.infolist()[0].file_size = 2**27
    return packed.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", ["a.nii", "a.mgh", "lh.area", "lh.pial", "a.npy", "a.npz"])
def test_what_a_file_lacks_is_never_allocated(name, pack, tmp_path):
    (path := tmp_path / name).write_bytes(pack(hollow(name)))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="shorter than its header declares"):
            (read if name.startswith("a.n") else read_grid)(path)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.npy", "a.png", None])
def test_an_input_whose_doubles_do_not_fit_in_memory_is_named(name, tmp_path, monkeypatch):
    def exhausted(*arguments, **options):
        raise MemoryError

    np.save(tmp_path / "a.npy", NOISE)
    Image.fromarray(NOISE).save(tmp_path / "a.png")
    table = DensityTable("a", file=tmp_path / name) if name else DensityTable("a", data=NOISE)
    monkeypatch.setattr(np, "ascontiguousarray", exhausted)
    with pytest.raises(InputError, match=f"{name or 'the array'}: it does not fit in memory"):
        read_content("the array", table, None)
