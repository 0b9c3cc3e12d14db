"""The levels of PNG and TIFF files, in the forms that Pillow narrows or misreads."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from fenicsbary.errors import InputError
from fenicsbary.formats.checks import reading
from fenicsbary.formats.images import read_image

SHADES = np.arange(16).reshape(2, 8) / 15
OPACITY = np.roll(SHADES, 5)


def seen(path):
    return np.rot90(read_image(path, "light").values)


def levels(full, *channels, dtype=np.uint16):
    return np.rint(np.dstack(channels).squeeze() * full).astype(dtype)


def png(path, pixels, bits, kind, **chunks):
    rows = (np.packbits(row.reshape(-1, 1).astype(int) >> np.arange(bits)[::-1] & 1).tobytes() for row in pixels)
    header = struct.pack(">IIBBBBB", pixels.shape[1], len(pixels), bits, kind, 0, 0, 0)
    chunks = {"IHDR": header, **chunks, "IDAT": zlib.compress(b"".join(b"\0" + row for row in rows)), "IEND": b""}
    named = [name.encode() + data for name, data in chunks.items()]
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in named)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    return path


@pytest.mark.parametrize(("kind", "colours", "alpha"), [(0, 1, 0), (2, 3, 0), (4, 1, 1), (6, 3, 1)])
def test_a_png_keeps_its_16_bits(kind, colours, alpha, tmp_path):
    pixels = levels(65535, *[SHADES * 15 / 65535] * colours, *[OPACITY] * alpha)
    assert seen(png(tmp_path / "a.png", pixels, 16, kind)) == pytest.approx(SHADES * 15 / 65535 * OPACITY**alpha)


@pytest.mark.parametrize(("bits", "colours"), [(1, 1), (2, 1), (4, 1), (8, 1), (16, 1), (8, 3), (16, 3)])
def test_a_pngs_transparent_level_holds_nothing(bits, colours, tmp_path):
    full, grey = 2**bits - 1, np.arange(16).reshape(2, 8) % 2**bits
    key = min(full, 2)
    path = png(
        tmp_path / "a.png", levels(1, *[grey] * colours), bits, colours - 1, tRNS=struct.pack(">H", key) * colours
    )
    assert seen(path) == pytest.approx(grey / full * (grey != key))


RGB = [SHADES] * 3
TIFFS = {
    "4 bits": (levels(15, SHADES, dtype="u1"), {"bitspersample": 4}),
    "12 bits": (levels(4095, SHADES), {"bitspersample": 12}),
    "signed": (levels(32767, SHADES, dtype="i2"), {"byteorder": ">", "compression": "zlib"}),
    "32 bits": (levels(2**32 - 1, SHADES, dtype="u4"), {"bigtiff": True}),
    "16 bits in 32": (levels(65535, SHADES, dtype="i4"), {}),
    "doubles": (SHADES, {"compression": "lzw", "predictor": True}),
    "white is zero": (levels(65535, 1 - SHADES), {"photometric": "miniswhite"}),
    "white is zero, in singles": (np.float32(1 - SHADES), {"photometric": "miniswhite"}),
    "tiles": (levels(65535, *RGB), {"tile": (16, 16), "compression": "lzw"}),
    "planes": (levels(65535, *RGB).transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}),
    "palette": (levels(15, 1 - SHADES, dtype="u1"), {"colormap": np.tile((15 - np.arange(256)) % 16 * 4369, (3, 1))}),
    "inks": (levels(65535, *[0 * SHADES] * 3, 1 - SHADES), {"photometric": "separated"}),
    "alpha": (levels(65535, *[SHADES**0] * 3, SHADES), {"extrasamples": ["unassalpha"]}),
    "grey and alpha": (levels(65535, SHADES**0, SHADES), {"extrasamples": ["unassalpha"], "photometric": "minisblack"}),
    "multiplied alpha": (levels(65535, *RGB, np.maximum(SHADES, 0.6)), {"extrasamples": ["assocalpha"]}),
    "a spare channel": (levels(65535, *RGB, OPACITY), {"extrasamples": ["unspecified"]}),
}


@pytest.mark.parametrize("form", TIFFS)
def test_every_tiff_gives_the_same_shades(form, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", TIFFS[form][0], **TIFFS[form][1])
    assert seen(tmp_path / "a.tif") == pytest.approx(SHADES, abs=2e-5)


@pytest.mark.parametrize(
    ("mode", "compression"), [("1", "group4"), ("1", "packbits"), ("RGB", "jpeg"), ("YCbCr", "jpeg"), ("YCbCr", "raw")]
)
def test_scanners_compressions_are_read(mode, compression, tmp_path):
    ink = np.kron(np.eye(2, 3), np.ones((16, 16)))
    Image.fromarray(levels(255, ink, dtype="u1")).convert(mode).save(tmp_path / "a.tif", compression=compression)
    assert seen(tmp_path / "a.tif") == pytest.approx(ink, abs=0.01)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_set_upright(orientation, suffix, tmp_path):
    image = Image.fromarray(levels(255, SHADES, dtype="u1"))
    image.getexif()[274] = orientation
    image.save(tmp_path / f"a.{suffix}", exif=image.getexif())
    assert seen(tmp_path / f"a.{suffix}") == pytest.approx(np.asarray(ImageOps.exif_transpose(image)) / 255)


def test_a_thumbnail_is_passed_over_and_further_pages_are_named(tmp_path, caplog):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        file.write(SHADES[:1, :4], subfiletype=1)
        file.write(SHADES)
    assert (seen(path).tolist(), caplog.text) == (SHADES.tolist(), "")
    tifffile.imwrite(path, [SHADES, OPACITY], photometric="minisblack")
    assert seen(path).tolist() == SHADES.tolist()
    assert "several frames" in caplog.text
    tifffile.imwrite(path, SHADES * 1j)
    with pytest.raises(InputError, match="complex"):
        seen(path)


def test_a_missing_library_is_not_blamed_on_the_file(tmp_path):
    (path := tmp_path / "sound.png").write_bytes(b"sound")
    with pytest.raises(InputError, match=r"sound\.png: its reader cannot be loaded"), reading(path, "an image"):
        raise ModuleNotFoundError("No module named 'imagecodecs'")


@pytest.mark.parametrize("imagej", [True, False])
@pytest.mark.parametrize("frames", [1, 5])
def test_a_stack_with_one_directory_is_named_too(frames, imagej, tmp_path, caplog):
    stack = np.float32([SHADES, *[OPACITY] * (frames - 1)])
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=imagej, truncate=True)
    assert seen(tmp_path / "a.tif") == pytest.approx(SHADES)
    assert ("several frames" in caplog.text) == (frames > 1)


@pytest.mark.parametrize(
    ("pixels", "peak"),
    [(1e-6 * SHADES, 1), (1e-4 * SHADES, 1), (levels(1e5, SHADES, dtype="u4"), 1), (SHADES / 2, 0.5)],
)
def test_a_picture_too_faint_for_16_bits_is_written_at_full_ink(pixels, peak, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", pixels)
    raster = read_image(tmp_path / "a.tif", "light")
    raster.format.write(raster, tmp_path)
    assert tifffile.imread(tmp_path / "barycenter.tif") / 65535 == pytest.approx(peak * SHADES, abs=2e-5)
