"""Images. Columns are x and rows are −y; the density is 1 under full ink."""

import logging
import re
from functools import partial
from io import BytesIO
from itertools import islice
from math import ceil, prod
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.formats.arrays import write_npy
from fenicsbary.formats.checks import (
    MAX_PIXELS,
    Refusal,
    as_density,
    reading,
    require_length,
    require_real,
    require_size,
)
from fenicsbary.formats.meshes import suffix
from fenicsbary.formats.raster import Format, Raster, unit_bounds
from fenicsbary.formats.text import unpacked

log = logging.getLogger("fenicsbary")

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".gif", ".bmp", ".webp")
# A few pixels that overshoot at an edge must not turn the whole picture grey.
CLIPPED_MASS = 0.005
_ORIENTATION = 274
_JPEG_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd8\xff]")  # but not those within a scan, which have no length
_TOO_FEW_PIXELS = "it holds fewer pixels than its header declares"


class _Pixels(NamedTuple):
    grey: NDArray[Any]  # (row, column)
    opacity: NDArray[Any] | int
    full: int  # the level of white, and of opaque
    orientation: int
    frames: int
    bits: int  # of a level


def read_image(path: Path, ink: str) -> Raster:
    with reading(path, "an image"), unpacked(path) as plain, plain.open("rb") as stream:
        pixels = (_read_tiff if stream.peek(2)[:2] in (b"II", b"MM") else _read_others)(path, stream)
    if pixels.frames > 1:
        log.warning(f"{path.name} has several frames, and only the first is used. Give a volume as .npy or NIfTI.")
    # EXIF's and TIFF's eight orientations.
    turns, mirrored = {2: (0, 1), 3: (2, 0), 4: (2, 1), 5: (-1, 1), 6: (-1, 0), 7: (1, 1), 8: (1, 0)}.get(
        pixels.orientation, (0, 0)
    )
    grey, opacity = (
        np.rot90(as_density(path, np.broadcast_to(levels, pixels.grey.shape)) / pixels.full, turns)[
            :, :: 1 - 2 * mirrored
        ]
        for levels in (pixels.grey, pixels.opacity)
    )
    if ink == "auto":
        ink = _find_ink(grey, opacity)
        log.info(f'{path.name}: {ink} pixels hold the mass. Set ink = "{"light" if ink == "dark" else "dark"}" if not.')
    values = np.rot90((max(1, grey.max()) - grey if ink == "dark" else grey) * opacity, -1)
    form = Format(partial(_write_image, suffix(path), ink, pixels.bits), np.rot90)
    return Raster(np.ascontiguousarray(values), unit_bounds(values.shape), form, ink=ink)


def _read_others(path: Path, stream: IO[bytes]) -> _Pixels:
    from imagecodecs import png_decode
    from PIL import Image

    try:
        image = Image.open(stream, formats=["PNG", "JPEG", "GIF", "BMP", "WEBP"])
    except Image.UnidentifiedImageError:
        raise ValueError("its header is not that of one") from None
    except Image.DecompressionBombError:
        raise Refusal(f"its size is past the limit of {MAX_PIXELS:,} pixels.\n  Give a smaller copy.") from None
    require_size(path, image.size, MAX_PIXELS)
    stream.seek(0)
    # Pillow narrows a PNG's colours to 8 bits, and misplaces its transparent level below 8.
    decoded = png_decode(stream.read()) if image.format == "PNG" else image.convert("RGBA")
    if image.format in ("JPEG", "MPO"):
        stream.seek(0)
        _require_whole_jpeg(stream.read(), image.tobytes())
    levels = np.atleast_3d(np.asarray(decoded))
    full, count = np.iinfo(levels.dtype).max, levels.shape[2]
    grey, frames = (
        _brightness(levels) if count > 2 else levels[..., 0],
        1 if image.format == "MPO" else 1 + getattr(image, "is_animated", 0),
    )
    opacity, orientation = full if count % 2 else levels[..., -1], image.getexif().get(_ORIENTATION, 1)
    return _Pixels(grey, opacity, full, orientation, frames, 8 * levels.itemsize)


def _require_whole_jpeg(data: bytes, pixels: bytes) -> None:
    """libjpeg paints grey what a scan lacks. Bytes added to the scan change the picture only then."""
    from PIL import Image

    start = 2  # each segment has a marker and its length, and the first scan follows that of marker DA
    while segment := _JPEG_MARKER.search(data, start):
        start = segment.end() + int.from_bytes(data[segment.end() : segment.end() + 2])
        if segment[0].endswith(b"\xda"):
            break
    if marker := _JPEG_MARKER.search(data, start):
        # The scan may end just where a restart marker is due, so each of the eight is offered.
        filler = bytes(256) + b"".join(bytes([0xFF, 0xD0 + i]) + bytes(256) for i in range(8))
        padded = data[: marker.start()] + filler + data[marker.start() :]
        if Image.open(BytesIO(padded), formats=["JPEG"]).tobytes() != pixels:
            raise EOFError(_TOO_FEW_PIXELS)


def _read_tiff(path: Path, stream: IO[bytes]) -> _Pixels:
    from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffFile

    with TiffFile(stream) as file:
        pages: list[Any] = [page for page in islice(file.pages, 8) if not getattr(page, "is_reduced", False)] or [
            file.pages[0]
        ]
        page = pages[0]
        require_size(path, (page.imagewidth, page.imagelength), MAX_PIXELS)
        require_size(path, (page.size,))
        require_length(stream, max(map(sum, zip(page.dataoffsets, page.databytecounts))))
        _require_whole_segments(page, stream)
        frames = max(len(pages), page.imagedepth)
        if frames == 1 and (file.is_imagej or file.is_stk or file.is_shaped):  # one directory may stand for a stack
            frames = max(series.size for series in file.series) // page.size
        planes = page.asarray(squeeze=False)[:, 0]
        colours, orientation = page.colormap, page.tags.valueof(_ORIENTATION, 1)
    require_real(path, planes.dtype)
    levels, kind = np.concatenate(planes, axis=-1), page.photometric
    bits = 8 if isinstance(page.bitspersample, tuple) else page.bitspersample
    # Pillow saves pictures of 16 bits in 32.
    full = 2 ** (bits - (levels.dtype.kind == "i")) - 1 if bits < 32 or levels.max() > 65535 else 65535
    full = 1 if levels.dtype.kind == "f" else full
    extra = dict(zip(page.extrasamples[::-1], levels.T[::-1]))
    opacity = np.transpose(extra.get(EXTRASAMPLE.UNASSALPHA, extra.get(EXTRASAMPLE.ASSOCALPHA, full)))
    if EXTRASAMPLE.ASSOCALPHA in extra:
        levels = np.minimum(levels * (full / np.where(opacity, opacity, 1))[..., None], max(full, levels.max()))
    if kind == PHOTOMETRIC.PALETTE:
        grey = _brightness(colours.T / (255 if colours.max() < 256 else 65535))[levels[..., 0].astype(int)] * full
    elif kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and page.compression in (6, 7)):  # JPEG gives RGB
        grey = _brightness(levels)
    elif kind == PHOTOMETRIC.SEPARATED:
        grey = _brightness((full - levels[..., :3]) * (1 - levels[..., 3:4].sum(axis=-1, keepdims=True) / full))
    elif kind == PHOTOMETRIC.MINISWHITE:
        grey = max(full, levels[..., 0].max()) - levels[..., 0].astype(np.float64)
    elif kind in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB):
        grey = levels[..., 0]
        if levels.shape[2] > 1 and kind == PHOTOMETRIC.MINISBLACK and np.ndim(opacity) == 0:
            log.warning(f"{path.name} has {levels.shape[2]} channels, and only the first is used.")
    else:
        raise Refusal(f"its colours are {getattr(kind, 'name', kind)}.\n  Save it in grey or RGB.")
    return _Pixels(grey, opacity, full, orientation, frames, bits)


def _require_whole_segments(page: Any, stream: IO[bytes]) -> None:
    """tifffile fills with zeros the strips or tiles that are missing, and the rest of one that unpacks too short."""
    from tifffile import TIFF

    if min(len(page.dataoffsets), len(page.databytecounts)) < (segments := prod(page.chunked)):
        raise EOFError(_TOO_FEW_PIXELS)
    if page.compression in TIFF.IMAGE_COMPRESSIONS:  # these fail on a segment of the wrong size
        return
    for index, offset, count in zip(range(segments), page.dataoffsets, page.databytecounts):
        if not (offset and count):  # a sparse file leaves out its empty segments
            continue
        _, (_, _, top, left, _), (_, rows, columns, samples) = page.decode(None, index)
        rows, inside = min(rows, page.imagelength - top), min(columns, page.imagewidth - left)
        bits = int(np.broadcast_to(page.bitspersample, samples).sum())
        whole, cropped = (rows * ceil(width * bits / 8) for width in (columns, inside))
        if page.compression != 1:
            stream.seek(offset)
            count = _unpacked_length(page, stream.read(count), columns)
        if count < whole and count != cropped:
            raise EOFError(_TOO_FEW_PIXELS)


def _unpacked_length(page: Any, segment: bytes, columns: int) -> int:
    from imagecodecs import bitorder_decode
    from tifffile import COMPRESSION, TIFF

    unpack: Any = TIFF.DECOMPRESSORS[page.compression]
    data = bitorder_decode(segment) if page.fillorder == 2 else segment
    if page.compression in (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4):
        options = {"t4options": page.tags.valueof("T4Options", 0)} if page.compression == COMPRESSION.CCITTFAX3 else {}
        # With no height given, the fax codecs return the rows that there are.
        return len(unpack(data, height=0, width=columns, **options)) * ceil(columns / 8)
    return memoryview(unpack(data, out=prod(page.chunks) * page.dtype.itemsize)).nbytes


def _brightness(colours: NDArray[Any]) -> Array:
    """ITU-R 601, with weights that add up to exactly 1. Whole levels stay whole."""
    grey = sum(weight / 65536 * colours[..., i].astype(np.float64) for i, weight in enumerate((19595, 38470, 7471)))
    return np.asarray(grey if colours.dtype.kind == "f" else np.floor(grey + 0.5))


def _find_ink(grey: Array, opacity: Array) -> str:
    """The border shows the paper. Where that is transparent, the ink is whatever is drawn."""

    def border(values: Array) -> float:
        return float(np.median(np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]]).astype(float)))

    if not opacity.any():
        return "dark"
    mean, paper = np.average(grey, weights=opacity), border(grey)
    if border(opacity) < 0.5:
        return "dark" if mean < 0.5 else "light"
    return "dark" if paper > (0.5 if np.isclose(paper, mean, atol=0, rtol=1e-12) else mean) else "light"


def _write_image(suffix: str, ink: str, bits: int, raster: Raster, directory: Path) -> list[str]:
    """On the inputs' scale, unless too much mass is clipped or rounded away. The exact values go beside it."""
    from PIL import Image

    values = np.rot90(raster.values)
    dtype = np.uint16 if bits > 8 and suffix in (".png", ".tif", ".tiff") else np.uint8
    step, allowed = raster.unit / np.iinfo(dtype).max, CLIPPED_MASS * values.sum()
    rounded = step * np.rint(values / step)
    # Rounding to the input's own levels is no loss, as long as something is left.
    is_faint = abs(rounded - values).sum() > allowed if bits > np.iinfo(dtype).bits else not rounded.any()
    fits = not is_faint and np.maximum(values - raster.unit, 0).sum() <= allowed
    shade = np.minimum(values / (raster.unit if fits else values.max() or 1), 1)
    levels = np.rint((1 - shade if ink == "dark" else shade) * np.iinfo(dtype).max).astype(dtype)
    options = {"quality": 98} if suffix in (".jpg", ".jpeg", ".webp") else {}
    Image.fromarray(levels).save(directory / f"barycenter{suffix}", None, **options)
    return [f"barycenter{suffix}", *write_npy(raster, directory)]
