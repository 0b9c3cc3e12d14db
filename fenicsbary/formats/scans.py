"""Voxels that an affine map places in space."""

import logging
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fenicsbary.arrays import Array
from fenicsbary.errors import InputError
from fenicsbary.formats.checks import as_density
from fenicsbary.formats.raster import Raster

log = logging.getLogger("fenicsbary")

# The cosine between two axes up to which they count as square. No length is off by more than half of it.
MAX_SHEAR = 0.01


def from_affine(place: object, values: NDArray[Any], affine: Array) -> tuple[Raster, Array]:
    """Flipped and permuted to run along x, y and z, and nibabel's record of that. A tilted grid keeps its axes."""
    from nibabel import orientations

    if not np.isfinite(affine).all() or np.isnan(turn := orientations.io_orientation(affine)).any():
        raise InputError(f"{place}: its voxels have no size.\n  Correct its spacing or its affine.")
    affine = affine @ orientations.inv_ornt_aff(turn, values.shape)
    values, spacing = orientations.apply_orientation(values, turn), np.linalg.norm(affine[:3, :3], axis=0)
    axes = affine[:3, :3] / spacing
    if (shear := abs(axes.T @ axes - np.eye(3)).max()) > MAX_SHEAR:
        raise InputError(
            f"{place}: its grid is sheared by {shear:.0%}, so distances in it would be wrong.\n"
            "  Resample it on a square grid, as with nibabel.processing.resample_to_output."
        )
    lower = np.linalg.solve(axes, affine[:3, 3]) - spacing / 2
    bounds = np.stack([lower, lower + spacing * values.shape], axis=1)
    if not (np.diff(bounds) > 1e-9 * abs(bounds).max()).all():
        raise InputError(f"{place}: its voxels have no size beside their distance from 0.\n  Correct its origin.")
    raster = Raster(as_density(place, values), bounds, placed=True, axes=axes)
    if raster.is_tilted:
        log.info(f"{place} is tilted in space, so x, y and z run along its grid.")
    return raster, turn


def affine_of(bounds: Array, shape: ArrayLike, axes: Array) -> Array:
    """From a voxel's indices to its centre."""
    spacing = np.diff(bounds)[:, 0] / np.asarray(shape)
    return np.vstack([axes @ np.column_stack([np.diag(spacing), bounds[:, 0] + spacing / 2]), [0, 0, 0, 1]])
