"""Fields into panels of pixels, in the way that suits the domain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from matplotlib.colors import to_rgb
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.pictures.camera import best_direction, camera, up_axis
from fenicsbary.pictures.earth import as_map, is_on_earth
from fenicsbary.pictures.raster import Projection, box_raster, voxels
from fenicsbary.pictures.sharing import Share, alone
from fenicsbary.pictures.snapshots import Snapshots
from fenicsbary.pictures.style import COLOURMAP, COLOURS, FAINT, OBSTACLE, Rgb, shown_steps


@dataclass(frozen=True)
class Shot:
    values: Callable[[], Array]  # read when needed, since a field may be large
    size: int
    colour: str  # of a contour
    is_input: bool = True
    scale: str = "paths"  # Shots that name the same colour scale share it.


@dataclass(frozen=True)
class Painting:
    panels: list[Rgb]
    tops: Mapping[str, float]  # where each colour scale ends; contours have none
    note: str = ""


def scale_tops(shots: Sequence[Shot], peak: Callable[[Array], float], share: Share = alone) -> dict[str, float]:
    """Each colour scale ends at the highest `peak` among its shots."""
    peaks = share(lambda shot: peak(shot.values()), shots)
    scales = {shot.scale for shot in shots}
    return {scale: max(top for shot, top in zip(shots, peaks) if shot.scale == scale) or 1.0 for scale in scales}


def paint(series: Snapshots, shots: Sequence[Shot], tops: Mapping[str, float], share: Share = alone) -> Painting:
    """The modules for three dimensions are imported late, since a plane needs neither SciPy nor VTK."""
    blocked = series.get("obstacle")
    if series.dimension == 3:
        return _volume(series, shots, blocked, share)
    if series.box:
        return Painting(share(_colouring(tops, blocked, partial(box_raster, series)), shots), tops)
    from fenicsbary.pictures.surfaces import mesh_raster

    mesh, weights, note = series.subcells(), series["weights"], ""
    extent, inputs = np.ptp(mesh.vertices, axis=0), range(min(len(series.summary["names"]), len(COLOURS)))
    if is_flat := is_on_earth(mesh):
        mesh, view, note = as_map(mesh, weights * sum(series[f"rho/{i}/0"] for i in inputs))
    elif is_flat := bool(extent[2] <= 1e-9 * extent.max()):
        view = camera(mesh.vertices, np.array([0.0, 0, 1]))
    else:
        shown = (series[f"rho/{i}/{step}"] for i in inputs for step in shown_steps(series))
        view = camera(mesh.vertices, best_direction(mesh, weights, shown, share))
    raster = partial(mesh_raster, mesh, view, is_flat=is_flat)
    return Painting(share(_colouring(tops, blocked, raster), shots), tops, note)


def _volume(series: Snapshots, shots: Sequence[Shot], blocked: Array | None, share: Share) -> Painting:
    from fenicsbary.pictures.contours import Scene, Veil

    axes, sample = voxels(series)
    corners = np.stack(np.meshgrid(*(axis[[0, -1]] for axis in axes), indexing="ij"), axis=-1).reshape(-1, 3)
    weights = np.ascontiguousarray(series["weights"])

    def relative(shot: Shot) -> Array:
        """1 on the contour, which lies half way up a plateau and holds most of a bump."""
        values = shot.values()
        floor, mass = values.min(), values @ weights
        level = (floor + np.einsum("p,p,p", values, values, weights) / mass) / 2 if mass > 0 else 1.0
        return sample(values / level)

    veils = [] if blocked is None else [Veil(2 * sample(blocked), OBSTACLE, 0.35)]
    if series.box:
        up = up_axis(share(lambda shot: relative(shot) > 1, [shot for shot in shots if shot.is_input]))
    else:
        veils.append(Veil(2 * sample(np.ones_like(weights)), FAINT, 0.15))
        up = up_axis([veils[-1].voxels > 1])
    view = camera(corners, np.array([0.5, 0.55, 1] if up == 1 else [0.5, -1, 0.55]), up=np.eye(3)[up])
    scene = cache(partial(Scene, corners, series.box is not None, veils, view))
    panels = share(lambda shot: scene(shot.size).panel(relative(shot), shot.colour), shots)
    return Painting(panels, {}, f"Each surface is the contour at half the panel's typical density; {'xyz'[up]} is up.")


def _colouring(
    tops: Mapping[str, float], blocked: Array | None, make: Callable[[int], Projection]
) -> Callable[[Shot], Rgb]:
    table = np.concatenate([COLOURMAP(np.arange(256))[:, :3], [to_rgb(OBSTACLE), (1, 1, 1)]])
    table = np.rint(255 * table).astype(np.uint8)

    @cache
    def for_size(size: int) -> tuple[Projection, NDArray[np.bool_] | bool]:
        raster = make(size)
        return raster, blocked is not None and raster.sample(blocked) >= 0.5

    def panel(shot: Shot) -> Rgb:
        raster, walls = for_size(shot.size)
        image = raster.sample(shot.values())
        index = np.where(walls, 256, np.clip(255 / tops[shot.scale] * image, 0, 255))
        colours = table.take(np.where(np.isnan(image), 257, index).astype(np.intp), axis=0)
        if raster.light is None:
            return colours
        return np.asarray(np.minimum(colours * raster.light[0] + (255 * raster.light[1] + 0.5), 255), np.uint8)

    return panel
