"""Putting inputs of different sizes and positions on one box."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.errors import InputError
from fenicsbary.formats.raster import Cloud, Raster

log = logging.getLogger("fenicsbary")

Content = Raster | Cloud
# Room around solids and samples, as a share of the longest side.
MARGIN = 0.08


def place(
    contents: Mapping[str, Content], bounds: Array | None, periodic: Sequence[bool] = ()
) -> tuple[Array, Array, dict[str, Content]]:
    """The box, the same in the files' own coordinates, and the inputs on it. Keys say where the user named each.

    Grids are stretched together to fill `bounds`; solids and samples stay where they are. Giving the box that this
    returns as `bounds` changes nothing, so the config of a run repeats it.
    """
    _require_alike(contents, bounds)
    contents = _wrapped(_in_one_unit(contents), bounds, periodic)
    free = {key: c for key, c in contents.items() if isinstance(c, Cloud) or c.solid}
    grids = {key: c for key, c in contents.items() if isinstance(c, Raster) and not c.solid}
    scans = [c.bounds for c in grids.values() if c.placed]
    unplaced = [c.bounds for c in grids.values() if not c.placed]
    loose = _hull(unplaced) if unplaced else None

    world = scans + ([_with_margin(_hull(c.bounds for c in free.values()))] if free else [])
    if loose is None:
        frame = _hull(world)
    elif not scans and all(_contains(loose, c.bounds) for c in free.values()):
        frame = loose
    else:  # Plain images have no coordinates of their own, so they are scaled to cover the inputs that have.
        sides, cover = np.diff(loose), _hull(world)
        frame = cover.mean(axis=1, keepdims=True) + sides * (np.diff(cover) / sides).max() * [-0.5, 0.5]
    box = frame if bounds is None else bounds
    if free:
        frame = box

    moved = dict(contents)
    for key, grid in grids.items():
        source = frame if grid.placed or loose is None else loose
        moved[key] = replace(grid, bounds=box[:, :1] + (grid.bounds - source[:, :1]) / np.diff(source) * np.diff(box))
    for key, content in moved.items():
        # The voxels of a solid are stretched a little to get its volume, so they may pass a box that fits it.
        if not _contains(box, content.bounds, 2e-3 if isinstance(content, Raster) and content.solid else 1e-9):
            raise InputError(
                f"{key} spans {describe(content.bounds)}, which reaches outside the box.\n"
                f"  The box spans {describe(box)}. Widen domain.bounds, or leave them out."
            )
    return box, frame, moved


def common_shape(box: Array, rasters: Iterable[Raster]) -> tuple[int, ...]:
    """The grid on the box with the finest input's pixels, unless that is far larger than any input."""
    rasters = list(rasters)
    counts = np.diff(box)[:, 0] / np.min([raster.spacing for raster in rasters], axis=0)
    excess = counts.prod() / max(8 * max(raster.values.size for raster in rasters), 2**21)
    return tuple(max(1, round(n / max(1, excess) ** (1 / len(box)))) for n in counts)


def describe(bounds: Array) -> str:
    return ", ".join(f"{name} from {a:.4g} to {b:.4g}" for name, (a, b) in zip("xyz", bounds, strict=False))


def _require_alike(contents: Mapping[str, Content], bounds: Array | None) -> None:
    dimensions = ({} if bounds is None else {"domain.bounds": len(bounds)}) | {
        key: len(content.bounds) for key, content in contents.items()
    }
    first, expected = next(iter(dimensions.items()))
    for key, dimension in dimensions.items():
        if dimension != expected:
            raise InputError(
                f"{key} has {dimension} axes, but {first} has {expected}.\n  Give all of them the same dimension."
            )
    # Points, solids and PyVista's flat images lie along the axes of space.
    placed = {key: c for key, c in contents.items() if isinstance(c, Cloud) or c.placed}
    axes = {key: np.eye(3) if isinstance(c, Cloud) or c.axes is None else c.axes for key, c in placed.items()}
    for one, other in pairwise(axes):
        if abs(axes[one] - axes[other]).max() > 1e-3:
            raise InputError(
                f"The axes of {one} and {other} are tilted against each other.\n"
                "  Resample the tilted scan, as with nibabel.processing.resample_from_to or resample_to_output."
            )


def _in_one_unit(contents: Mapping[str, Content]) -> Mapping[str, Content]:
    """Scans that differ in their unit of length go to millimetres, and each is written back in its own."""
    units = {key: c.millimetres for key, c in contents.items() if isinstance(c, Raster) and c.millimetres}
    if len(set(units.values())) < 2:
        return contents
    log.info("The scans differ in their unit of length, so lengths are in millimetres.")

    def converted(scan: Any, unit: float) -> Raster:
        def write(raster: Raster, directory: Path) -> list[str]:
            return list(scan.format.write(replace(raster, bounds=raster.bounds / unit), directory))

        return replace(scan, bounds=scan.bounds * unit, format=replace(scan.format, write=write))

    return {key: converted(c, units[key]) if key in units else c for key, c in contents.items()}


def _wrapped(contents: Mapping[str, Content], bounds: Array | None, periodic: Sequence[bool]) -> Mapping[str, Content]:
    """Samples count modulo the length of a periodic side, which the `bounds` give, or else the grids."""
    clouds = {key: c for key, c in contents.items() if isinstance(c, Cloud)}
    if not (clouds and any(periodic)) or len(periodic) != len(next(iter(clouds.values())).bounds):
        return contents
    grids = [c.bounds for c in contents.values() if isinstance(c, Raster) and not c.solid]
    if bounds is None and not grids:
        log.warning("Samples do not tell the length of a periodic side, so it is guessed. Set domain.bounds.")
        return contents
    lower, upper = (_hull(grids) if bounds is None else bounds).T

    def within(x: Array) -> Array:
        return np.where(((x < lower) | (x > upper)) & periodic, lower + (x - lower) % (upper - lower), x)

    return {**contents, **{key: replace(c, positions=within(c.positions)) for key, c in clouds.items()}}


def _hull(boxes: Iterable[Array]) -> Array:
    stack = np.array(list(boxes))
    return np.stack([stack[..., 0].min(axis=0), stack[..., 1].max(axis=0)], axis=1)


def _with_margin(bounds: Array) -> Array:
    return np.asarray(bounds + MARGIN * (np.diff(bounds).max() or abs(bounds).max() or 1.0) * np.array([-1, 1]))


def _contains(outer: Array, inner: Array, slack: float = 1e-9) -> bool:
    return bool(((inner - outer) * [-1, 1] <= slack * np.diff(outer)).all())
