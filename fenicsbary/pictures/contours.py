"""A volume's panels: a contour, seen within its box or through the walls around it."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_rgb
from numpy.typing import NDArray
from PIL import Image
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersCore import vtkFlyingEdges3D

from fenicsbary.arrays import Array, Indices
from fenicsbary.pictures.camera import Camera
from fenicsbary.pictures.shading import SAMPLES, lit, projected, sample_grid, visible
from fenicsbary.pictures.style import FAINT, Rgb


class Veil(NamedTuple):
    """A contour of voxels that stands in every panel, and lets what is behind it show."""

    voxels: NDArray[Any]
    colour: str
    opacity: float


class _Layer(NamedTuple):
    samples: Indices
    heights: Array
    colours: Array  # (sample, RGB)


class Scene:
    """Panels of one size. The voxels fill the box with these `corners`, which is outlined if it `is_domain`."""

    def __init__(self, corners: Array, is_domain: bool, veils: Sequence[Veil], view: Camera, size: int) -> None:
        self._corners, self._view, self._size, self._shape = corners, view, size, sample_grid(view, size)
        layers = [(self._outline(), 1.0)] if is_domain else []
        for side in (-1, 1):
            layers += [(self._contour(veil.voxels, veil.colour, side), veil.opacity) for veil in veils]
        background = np.ones((np.prod(self._shape), 3))
        self._layers = []
        for (samples, heights, colours), opacity in layers:
            background[samples] += opacity * (colours - background[samples])
            rows = np.full(len(background), -1)
            rows[samples] = np.arange(len(samples))
            self._layers.append((rows, np.append(heights, -np.inf), colours, opacity))
        self._background = _as_bytes(background)

    def panel(self, voxels: NDArray[Any], colour: str) -> Rgb:
        """With the contour on which the voxels are 1."""
        samples, heights, colours = self._contour(voxels, colour)
        for rows, their_heights, their_colours, opacity in self._layers:
            behind = np.flatnonzero(heights < their_heights[theirs := rows[samples]])
            colours[behind] += opacity * (their_colours[theirs[behind]] - colours[behind])
        image = self._background.copy()
        image[samples] = _as_bytes(colours)
        return np.asarray(Image.fromarray(image.reshape(*self._shape, 3)).reduce(SAMPLES))

    def _contour(self, voxels: NDArray[Any], colour: str, side: int = 1) -> _Layer:
        """Its nearest part, or for the `side` −1 its farthest."""
        indices, triangles, normals = _flying_edges(voxels)
        lower, spacing = self._corners.min(axis=0), np.ptp(self._corners, axis=0) / np.subtract(voxels.shape, 1)
        points = projected(lower + spacing * indices, self._view, self._size)
        seen = visible(points * [1, 1, side], triangles, self._shape)
        light, gloss = lit(seen.interpolation @ (normals / spacing), self._view)
        return _Layer(seen.samples, side * seen.heights, np.outer(light, to_rgb(colour)) + gloss[:, None])

    def _outline(self) -> _Layer:
        ends = projected(self._corners, self._view, self._size)
        pairs = (pair for pair in combinations(range(8), 2) if (pair[0] ^ pair[1]).bit_count() == 1)
        points = np.concatenate([np.linspace(ends[a], ends[b], 2 * max(self._shape)) for a, b in pairs])
        points = points[np.argsort(-points[:, 2])]
        places = (points[:, None, 1::-1] + [[-0.5, -0.5], [-0.5, 0.5], [0.5, -0.5], [0.5, 0.5]]).reshape(-1, 2)
        covered = np.ravel_multi_index(tuple(places.T.astype(int)), self._shape, "clip")
        samples, nearest = np.unique(covered, return_index=True)
        return _Layer(samples, points[nearest // 4, 2], np.tile(to_rgb(FAINT), (len(samples), 1)))


def _flying_edges(voxels: NDArray[Any]) -> tuple[Array, NDArray[Any], Array]:
    """The contour's vertices as indices of the voxels, its triangles, and the normals at the vertices."""
    # A rim of zeros closes a contour that meets the boundary. VTK's first axis is the fastest, so its x is our z.
    padded, image, contour = np.pad(voxels.astype(np.float32, copy=False), 1), vtkImageData(), vtkFlyingEdges3D()
    image.SetDimensions(*padded.shape[::-1])
    image.GetPointData().SetScalars(numpy_to_vtk(padded.reshape(-1)))  # type: ignore[no-untyped-call]
    contour.SetInputData(image)
    contour.SetValue(0, 1.0)
    contour.ComputeScalarsOff()
    contour.Update()
    if not (found := contour.GetOutput()).GetNumberOfPolys():
        return np.empty((0, 3)), np.empty((0, 3), int), np.empty((0, 3))
    arrays = found.GetPoints().GetData(), found.GetPolys().GetConnectivityArray(), found.GetPointData().GetNormals()
    points, triangles, normals = (vtk_to_numpy(array).reshape(-1, 3).copy() for array in arrays)  # type: ignore[no-untyped-call]
    return points[:, ::-1] - 1, triangles, normals[:, ::-1]


def _as_bytes(colours: Array) -> NDArray[np.uint8]:
    return (255 * colours.clip(0, 1) + 0.5).astype(np.uint8)
