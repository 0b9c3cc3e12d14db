"""The program that renders with PyVista: FOLDER/job.npz in, FOLDER/panels.npz out. It must not start MPI."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray

Job = Mapping[str, NDArray[Any]]
SHADING: dict[str, Any] = {"ambient": 0.35, "diffuse": 0.72, "specular": 0.15, "specular_power": 25}


def surface(plotter: pyvista.Plotter, job: Job) -> Callable[[int], None]:
    mesh = pyvista.PolyData.from_regular_faces(job["vertices"], job["cells"])
    mesh.point_data["number"] = np.arange(mesh.n_points)
    mesh = mesh.compute_normals(cell_normals=False, split_vertices=True, feature_angle=60)
    number = np.array(mesh.point_data["number"])
    mesh.point_data["rho"] = job["fields"][0][number]
    table = pyvista.LookupTable(values=job["colourmap"], scalar_range=(0, 1), nan_color=str(job["obstacle_colour"]))
    actor = plotter.add_mesh(mesh, scalars="rho", cmap=table, show_scalar_bar=False, **SHADING)
    actor.prop.interpolation = "phong"
    # One light near the camera, so that what faces the viewer has the colours of the colour bar.
    plotter.remove_all_lights()
    plotter.add_light(pyvista.Light(position=(0.15, 0.25, 1), light_type="camera light", intensity=0.97))

    def show(shot: int) -> None:
        actor.mapper.dataset.point_data["rho"][:] = job["fields"][shot][number]

    return show


def volume(plotter: pyvista.Plotter, job: Job) -> Callable[[int], None]:
    lower, upper, shape = job["corners"].min(axis=0), job["corners"].max(axis=0), np.array(job["fields"].shape[1:])
    spacing = (upper - lower) / (shape - 1)
    grid = pyvista.ImageData(dimensions=shape + 2, spacing=spacing, origin=lower - spacing)

    def contour(values: NDArray[Any]) -> pyvista.PolyData:
        # A rim of zeros closes a contour that meets the boundary.
        grid.point_data["rho"] = np.pad(values.astype(np.float32), 1).ravel(order="F")
        return grid.contour([1.0], "rho", method="flying_edges", compute_normals=True, compute_scalars=False)

    def add(mesh: pyvista.PolyData, **style: Any) -> Any:
        actor = plotter.add_mesh(mesh, **SHADING | style)
        actor.prop.interpolation = "phong"
        return actor

    pyvista.global_theme.allow_empty_mesh = True
    if "inside" in job:
        add(contour(job["inside"]), color="#c9ced6", opacity=0.15)
    else:
        plotter.add_mesh(pyvista.Box(np.column_stack([lower, upper]).ravel()).outline(), color="#c9ced6", line_width=2)
    if "walls" in job:
        add(contour(job["walls"]), color=str(job["obstacle_colour"]), opacity=0.35)
    actor = add(body := contour(job["fields"][0]), color="white")

    def show(shot: int) -> None:
        body.copy_from(contour(job["fields"][shot]))
        actor.prop.color = str(job["colours"][shot])

    return show


def main(folder: Path) -> None:
    with np.load(folder / "job.npz") as file:
        job = dict(file)
    plotter = pyvista.Plotter(off_screen=True)
    plotter.background_color = "white"  # type: ignore[assignment]
    # Twice the pixels, averaged: smooth edges for less than multisampling costs in software.
    plotter.disable_anti_aliasing()
    show = (surface if "cells" in job else volume)(plotter, job)
    plotter.enable_parallel_projection()
    plotter.camera_position = [10 * job["axes"][2], (0, 0, 0), job["axes"][1]]
    plotter.camera.parallel_scale = float(job["half_height"])
    plotter.show(auto_close=False, interactive=False, window_size=(2 * job["windows"][0]).tolist())
    panels = []
    for shot, (width, height) in enumerate(job["windows"].tolist()):
        show(shot)
        plotter.render_window.SetSize(2 * width, 2 * height)  # type: ignore[union-attr]
        plotter.reset_camera_clipping_range()
        plotter.render()
        image = np.asarray(plotter.image, dtype=np.uint16)[..., :3]
        panels.append(
            ((image[::2, ::2] + image[1::2, ::2] + image[::2, 1::2] + image[1::2, 1::2]) // 4).astype(np.uint8)
        )
    if all(panel.max() == 0 for panel in panels):
        sys.exit("OpenGL drew nothing")
    np.savez(folder / "panels.npz", *panels)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
