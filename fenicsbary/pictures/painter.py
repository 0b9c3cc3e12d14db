"""Fields into panels of pixels, in the way that suits the domain."""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.pictures.camera import Camera, best_direction, camera, up_axis
from fenicsbary.pictures.earth import as_map, is_on_earth
from fenicsbary.pictures.raster import Projection, box_raster, mesh_raster, onto_vertices, voxels
from fenicsbary.pictures.snapshots import Snapshots
from fenicsbary.pictures.style import COLOURMAP, COLOURS, OBSTACLE, Rgb, shown_steps

RENDER_SECONDS = 180
log = logging.getLogger("fenicsbary")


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


def scale_tops(shots: Sequence[Shot], peak: Callable[[Array], float]) -> dict[str, float]:
    """Each colour scale ends at the highest `peak` among its shots."""
    scales = {shot.scale for shot in shots}
    return {scale: max(peak(shot.values()) for shot in shots if shot.scale == scale) or 1.0 for scale in scales}


def paint(series: Snapshots, shots: Sequence[Shot], tops: Mapping[str, float]) -> Painting:
    blocked = series.get("obstacle")
    if series.dimension == 3:
        return _volume(series, shots, blocked)
    if series.box:
        return Painting(_coloured(shots, tops, blocked, lambda size: box_raster(series, size)), tops)
    mesh = series.subcells()
    if is_on_earth(mesh):
        inputs = range(min(len(series.summary["names"]), len(COLOURS)))
        flat, view, note = as_map(mesh, series["weights"] * sum(series[f"rho/{i}/0"] for i in inputs))
        return Painting(_coloured(shots, tops, blocked, lambda size: mesh_raster(flat, view, size)), tops, note)
    extent = np.ptp(mesh.vertices, axis=0)
    if extent[2] <= 1e-9 * extent.max():
        view = camera(mesh.vertices, np.array([0.0, 0, 1]))
    else:
        inputs = range(min(len(series.summary["names"]), len(COLOURS)))
        shown = [series[f"rho/{i}/{step}"] for i in inputs for step in shown_steps(series)]
        view = camera(mesh.vertices, best_direction(mesh, series["weights"], shown))
        smooth = onto_vertices(mesh)
        fields = np.array([(smooth(shot.values()) / tops[shot.scale]).astype(np.float32) for shot in shots])
        if blocked is not None:
            fields[:, smooth(blocked) >= 0.5] = np.nan
        if panels := _render(shots, view, vertices=view.normalised(mesh.vertices), cells=mesh.cells, fields=fields):
            return Painting(panels, tops)
    return Painting(_coloured(shots, tops, blocked, lambda size: mesh_raster(mesh, view, size)), tops)


def _volume(series: Snapshots, shots: Sequence[Shot], blocked: Array | None) -> Painting:
    axes, sample = voxels(series)
    corners = np.stack(np.meshgrid(*(axis[[0, -1]] for axis in axes), indexing="ij"), axis=-1).reshape(-1, 3)
    weights = series["weights"]

    def relative(values: Array) -> NDArray[np.float32]:
        """1 on the contour, which lies half way up a plateau and holds most of a bump."""
        floor, mass = values.min(), values @ weights
        level = (floor + np.einsum("p,p,p", values, values, weights) / mass) / 2 if mass > 0 else 1.0
        return sample(values / level).astype(np.float32)

    job: dict[str, Any] = {"fields": np.array([relative(shot.values()) for shot in shots])}
    if blocked is not None:
        job["walls"] = 2 * sample(blocked)
    shapes = [field for field, shot in zip(job["fields"], shots) if shot.is_input]
    if series.box is None:
        job["inside"] = 2 * sample(np.ones_like(weights))
        shapes = [job["inside"]]
    up = up_axis([shape > 1 for shape in shapes])
    depth = 3 - up
    view = camera(corners, np.array([0.5, 0.55, 1] if up == 1 else [0.5, -1, 0.55]), up=np.eye(3)[up])
    job["corners"], standing = view.normalised(corners), f"{'xyz'[up]} is up."
    if panels := _render(shots, view, **job):
        return Painting(panels, {}, f"Each surface is the contour at half the panel's typical density; {standing}")

    def through(values: Array) -> Array:
        return np.asarray(sample(values).sum(axis=depth) * (axes[depth][1] - axes[depth][0]))

    def raster(size: int) -> Projection:
        from scipy.ndimage import zoom

        factor = size / max(len(axes[0]), len(axes[up]))
        return Projection(lambda values: zoom(through(values).T[::-1], factor, order=1))

    tops = scale_tops(shots, lambda values: through(values).max())
    note = f"Densities integrated along {'xyz'[depth]}; {standing}"
    return Painting(_coloured(shots, tops, None, raster), tops, note)


def _coloured(
    shots: Sequence[Shot], tops: Mapping[str, float], blocked: Array | None, make: Callable[[int], Projection]
) -> list[Rgb]:
    table = np.concatenate([COLOURMAP(np.arange(256))[:, :3], [to_rgb(OBSTACLE), (1, 1, 1)]])
    table = np.rint(255 * table).astype(np.uint8)
    rasters = {size: make(size) for size in {shot.size for shot in shots}}
    walls = {size: blocked is not None and raster.sample(blocked) >= 0.5 for size, raster in rasters.items()}
    panels = []
    for shot in shots:
        raster = rasters[shot.size]
        image = raster.sample(shot.values())
        index = np.where(walls[shot.size], 256, np.clip(255 / tops[shot.scale] * image, 0, 255))
        panel = table.take(np.where(np.isnan(image), 257, index).astype(np.intp), axis=0)
        panels.append(panel if raster.light is None else (panel * raster.light[..., None]).astype(np.uint8))
    return panels


def _render(shots: Sequence[Shot], view: Camera, **job: Any) -> list[Rgb] | None:
    """PyVista takes the process down with it where it finds no OpenGL, so it gets one of its own."""
    job |= {"axes": view.axes, "half_height": view.half_height, "obstacle_colour": OBSTACLE}
    job |= {"windows": [view.window(shot.size) for shot in shots], "colours": [shot.colour for shot in shots]}
    job |= {"colourmap": COLOURMAP(np.arange(256), bytes=True)}
    # With a launcher's variables, a VTK built with MPI would try to join this run.
    launcher = ("PMI_", "PMIX_", "OMPI_", "HYDI_", "HYDRA_", "MPIR_", "I_MPI_", "SLURM_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(launcher)}
    try:
        with tempfile.TemporaryDirectory() as folder:
            np.savez(Path(folder, "job.npz"), **job)
            command = [sys.executable, "-P", str(Path(__file__).with_name("render.py")), folder]
            subprocess.run(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=RENDER_SECONDS,
                check=True,
            )
            with np.load(Path(folder, "panels.npz")) as panels:
                return [panels[f"arr_{i}"] for i in range(len(shots))]
    except (OSError, subprocess.SubprocessError):
        log.warning(
            "PyVista could not render here, so the pictures are simpler.\n"
            "  Install OpenGL (on Debian: libegl1 libgl1 libgl1-mesa-dri), or run `fenicsbary plot` elsewhere."
        )
        return None
