"""Where to look from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.domain.subcells import Subcells
from fenicsbary.pictures.sharing import Share


@dataclass(frozen=True, eq=False)
class Camera:
    """A parallel projection. In its normalised lengths the picture's longer side is 2, whatever the user's units."""

    axes: Array  # rows: right, up, towards the viewer
    centre: Array
    scale: float
    half_width: float
    half_height: float

    def normalised(self, points: Array) -> Array:
        return (points - self.centre) / self.scale

    def window(self, size: int) -> tuple[int, int]:
        """Width and height in pixels."""
        return round(size * self.half_width), round(size * self.half_height)


def camera(points: Array, direction: Array, up: Array | None = None) -> Camera:
    """The view from `direction` that just holds the points."""
    towards = direction / np.linalg.norm(direction)
    if up is None:
        # Shapes stand along z or y: take the one along which this looks taller.
        upright = np.ptp(points, axis=0) * (1 - towards**2) ** 2 * [0, 1, 1.3]
        up = np.eye(3)[2 if upright[2] > upright[1] or abs(towards[1]) > 0.99 else 1]
    right = np.cross(up, towards) / np.linalg.norm(np.cross(up, towards))
    axes = np.array([right, np.cross(towards, right), towards])
    seen = (axes @ points.T).T
    half = 1.03 * np.ptp(seen[:, :2], axis=0) / 2
    width, height = np.maximum(half / half.max(), 0.05)
    return Camera(axes, (seen.min(axis=0) + seen.max(axis=0)) / 2 @ axes, half.max(), width, height)


def up_axis(solids: Sequence[NDArray[np.bool_]]) -> int:
    """2 for z, unless these voxels clearly stand along y: things are broader at their foot than at their top."""

    def footing(solid: NDArray[np.bool_], axis: int) -> float:
        layers = np.moveaxis(solid, axis, 0)
        layers = layers[layers.any(axis=(1, 2))]
        thickness = -(-len(layers) // 12)
        return (_spread(layers[:thickness]) - _spread(layers[-thickness:])) / _spread(layers)

    y, z = (sum(footing(solid, axis) for solid in solids if solid.any()) for axis in (1, 2))
    return 1 if y > max(z, 0) + 0.1 else 2


def _spread(layers: NDArray[np.bool_]) -> float:
    """The area of the rectangle round them."""
    return float(np.prod([np.ptp(indices) + 1 for indices in np.nonzero(layers.any(axis=0))]))


def normals(mesh: Subcells) -> Array:
    corners = mesh.vertices[mesh.cells]
    across = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    return np.asarray(across / np.linalg.norm(across, axis=1, keepdims=True).clip(np.finfo(float).tiny))


def best_direction(mesh: Subcells, weights: Array, densities: Iterable[Array], share: Share) -> Array:
    """The direction that shows the most of every density, and of the surface, face on."""
    chosen = np.random.default_rng(0).permutation(len(weights))[:20_000]
    some = Subcells(mesh.vertices, mesh.cells[chosen])
    # With the long axis fastest, which suits NumPy's reductions.
    x, normal = np.asfortranarray(mesh.vertices[some.cells].mean(axis=1)), np.asfortranarray(normals(some))
    shares = np.array([np.ones(len(chosen)), *(values[chosen] for values in densities)]) * weights[chosen]
    shares /= shares.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    bins = max(2, int(len(x) ** 0.5 / 4))

    def merit(direction: Array) -> float:
        view = camera(x, direction)
        right, up, height = view.axes @ view.normalised(x).T
        pixel = ((right + 1) / 2 * bins).astype(int) * bins + ((up + 1) / 2 * bins).astype(int)
        nearest = np.full(bins**2, -np.inf)
        np.maximum.at(nearest, pixel, height)
        shown = shares @ (np.abs(normal @ direction) * (height > nearest[pixel] - 4 / bins))
        # A little in favour of the usual view, from the front and above.
        return float(shown[0] ** 0.5 + np.mean(shown[1:] ** 0.5) + 0.01 * direction.sum())

    around, above = np.meshgrid(np.radians(np.arange(0, 360, 15)), np.radians([-65, -40, -20, 20, 40, 65]))
    directions = np.stack([np.cos(above) * np.cos(around), np.cos(above) * np.sin(around), np.sin(above)], axis=-1)
    return np.asarray(directions.reshape(-1, 3)[np.argmax(share(merit, directions.reshape(-1, 3)))])
