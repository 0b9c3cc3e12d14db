"""What a camera sees of some triangles, and how they are lit.

A surface is the same in all its panels, so this is done once for them all. An OpenGL renderer would do it again for
each, in software and in a process of its own, which takes longer than most solves.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.depth import nearest_triangles
from fenicsbary.kernels.jit import call
from fenicsbary.pictures.camera import Camera

# A panel is drawn with so many samples along each side of a pixel, and averaged, for smooth edges.
SAMPLES = 2
# One light near the camera, so that what faces the viewer has the colours of the colour bar.
_LIGHT = np.array([0.15, 0.25, 1]) / np.linalg.norm([0.15, 0.25, 1])


class Visible(NamedTuple):
    """The samples of a panel that see a triangle."""

    samples: Indices  # their numbers, row by row
    heights: Array  # towards the viewer
    triangles: NDArray[np.int32]
    interpolation: sparse.csr_array  # (sample, vertex)


def sample_grid(view: Camera, size: int) -> tuple[int, int]:
    """Rows and columns."""
    width, height = view.window(size)
    return SAMPLES * height, SAMPLES * width


def projected(points: Array, view: Camera, size: int) -> Array:
    """(point, 3): the column and the row in samples, and the height towards the viewer."""
    rows, columns = sample_grid(view, size)
    return view.normalised(points) @ view.axes.T * [1, -1, 1] * (SAMPLES * size / 2) + [columns / 2, rows / 2, 0]


def visible(points: Array, triangles: NDArray[Any], shape: tuple[int, int]) -> Visible:
    """`points` are `projected`."""
    depth, seen, shares = np.full(shape, -np.inf), np.full(shape, -1, np.int32), np.empty((*shape, 3))
    triangles = np.array(triangles, np.int64, order="C")
    call(nearest_triangles, np.ascontiguousarray(points), triangles, depth, seen, shares)
    numbers = seen.ravel()[samples := np.flatnonzero(seen >= 0)]
    entries = shares.reshape(-1, 3)[samples].ravel(), triangles[numbers].ravel(), 3 * np.arange(len(samples) + 1)
    return Visible(samples, depth.ravel()[samples], numbers, sparse.csr_array(entries, (len(samples), len(points))))


def lit(normals: Array, view: Camera) -> tuple[Array, Array]:
    """Phong's model, alike on both sides: the factor on a surface's colour, and the white that its gloss adds."""
    lengths = np.sqrt(np.einsum("px,px->p", normals, normals)).clip(1e-300)
    facing, to_light = normals @ view.axes[2] / lengths, normals @ (_LIGHT @ view.axes) / lengths
    mirrored = np.maximum(2 * facing * to_light - _LIGHT[2], 0.5)
    return 0.35 + 0.7 * np.maximum(to_light * np.sign(facing), 0), 0.14 * mirrored**25
