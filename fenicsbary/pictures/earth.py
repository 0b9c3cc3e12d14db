"""A surface on the Earth as a map, which has north up and hides nothing."""

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.labelled.fields import EARTH_RADIUS
from fenicsbary.domain.subcells import Subcells
from fenicsbary.pictures.camera import Camera, camera

_UP = np.array([0.0, 0, 1])


def is_on_earth(mesh: Subcells) -> bool:
    return bool(abs(np.linalg.norm(mesh.vertices, axis=1) / EARTH_RADIUS - 1).max() < 0.01)


def as_map(mesh: Subcells, masses: Array) -> tuple[Subcells, Camera, str]:
    """The same cells in a plane, the view of them, and a note. `masses` (cell,) decide where a globe is cut open."""
    east, north = _degrees(mesh.vertices)
    middles = _degrees(mesh.vertices[mesh.cells].mean(axis=1))[0]
    meridians = np.unique(middles)
    gaps = np.diff(meridians, append=meridians[0] + 360)
    south_end, north_end = north.min(), north.max()
    if gaps.max() > 10:
        seam = (meridians + gaps / 2)[gaps.argmax()]
    elif south_end > 15 or north_end < -15:
        # Seen from above its pole, with the prime meridian at the bottom in the north and at the top in the south.
        side = np.sign(north_end)
        x, y, _ = mesh.vertices.T
        flat = np.column_stack([y, -side * x, 0 * x])
        note = (
            f"Seen from above the {'North' if side > 0 else 'South'} Pole, to latitude {side * abs(north).min():.4g}°."
        )
        return Subcells(flat, mesh.cells), camera(flat, _UP), note
    else:
        # The date line, unless another meridian cuts through much less of the mass.
        seams = np.array([180, 0, 90, -90])
        cut = (abs((middles - seams[:, None] + 180) % 360 - 180) < 20) @ masses / masses.sum()
        seam = seams[(cut <= cut.min() + 0.1).argmax()]
    east, middles = (seam + (longitudes - seam) % 360 for longitudes in (east, middles))
    # A corner that lies across the seam from its cell, or on a pole, becomes a vertex of that cell's own.
    offsets = east[mesh.cells] - middles[:, None]
    is_apart = (abs(offsets) > 180) | (abs(north[mesh.cells]) > 90 - 1e-6)
    moved = (middles[:, None] + np.where(abs(north[mesh.cells]) > 90 - 1e-6, 0, (offsets + 180) % 360 - 180))[is_apart]
    cells = mesh.cells.copy()
    cells[is_apart] = len(east) + np.arange(len(moved))
    east, north = np.r_[east, moved.clip(seam, seam + 360)], np.r_[north, north[mesh.cells[is_apart]]]
    flat = np.column_stack([east * np.cos(np.radians(south_end + north_end) / 2), north, 0 * north])
    west_end, east_end = (east[cells].min(), east[cells].max()) if gaps.max() > 10 else (seam, seam + 360)
    turn = 360 * np.floor((west_end + 180) / 360)
    note = f"Longitude {west_end - turn:.4g}° to {east_end - turn:.4g}°, latitude {south_end:.4g}° to {north_end:.4g}°."
    return Subcells(flat, cells), camera(flat[cells.ravel()], _UP), note


def _degrees(points: Array) -> tuple[Array, Array]:
    x, y, z = points.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
