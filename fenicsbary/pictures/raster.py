"""Linear maps from the Gauss points to pixels and voxels, set up once for all the fields of a picture."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.transforms import IdentityTransform
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.domain.subcells import Subcells, as_grid, edges
from fenicsbary.pictures.camera import Camera, normals
from fenicsbary.pictures.snapshots import Snapshots

Sampler = Callable[[Array], Array]

VOXELS, MOST_VOXELS = 80, 128  # along the longest side: of a mesh or a coarse box, and of a fine box


@dataclass(frozen=True)
class Projection:
    sample: Sampler  # to (row, column), with NaN off the domain
    light: Array | None = None


def box_raster(series: Snapshots, size: int) -> Projection:
    assert series.box is not None
    lengths = np.array(series.box.lengths)
    sample = _on_even_grid(series, np.rint(size * np.maximum(lengths / lengths.max(), 0.05)).astype(int))
    return Projection(lambda values: sample(values).T[::-1])


def mesh_raster(mesh: Subcells, view: Camera, size: int) -> Projection:
    """Matplotlib paints each cell in the colour of its number, the nearest last. That tells each pixel its cell."""
    width, height = view.window(size)
    seen = (view.normalised(mesh.vertices) @ view.axes.T * size / 2 + [width / 2, height / 2, 0])[mesh.cells]
    order = np.argsort(seen[..., 2].mean(axis=1), kind="stable")
    digits = 256 ** np.arange(3)
    colours = (order[:, None] + 1) // digits % 256 / 255
    figure = Figure((width, height), dpi=1, facecolor="black")
    cells = PolyCollection(seen[order, :, :2], facecolors=colours, linewidths=0, antialiaseds=False, snap=False)
    figure.add_artist(cells).set_transform(IdentityTransform())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    cell = np.asarray(canvas.buffer_rgba())[..., :3] @ digits - 1
    rows, columns = np.nonzero(on := cell >= 0)

    # Bilinear weights, in the parallelogram nearest to the cell.
    corners = seen[cell[on], :, :2]
    sides = np.einsum("pcx,ca->pxa", corners, np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2)
    offset = np.stack([columns + 0.5, height - rows - 0.5], axis=1) - corners.mean(axis=1)
    local = np.linalg.solve(sides.mT @ sides + 1e-6 * np.eye(2), sides.mT @ offset[..., None])
    u, v = (local[..., 0].T + 0.5).clip(0, 1)
    shares = np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], axis=1)
    vertices, smooth = mesh.cells[cell[on]], onto_vertices(mesh)

    def sample(values: Array) -> Array:
        image = np.full(cell.shape, np.nan)
        image[on] = np.einsum("pc,pc->p", smooth(values)[vertices], shares)
        return image

    return Projection(sample, np.where(on, 0.55 + 0.45 * np.abs(normals(mesh) @ view.axes[2])[cell], 1))


def onto_vertices(mesh: Subcells) -> Sampler:
    """The mean of the cells around each vertex."""
    corners, per_cell = mesh.cells.ravel(), mesh.cells.shape[1]
    count = np.bincount(corners, minlength=len(mesh.vertices)).clip(1)
    return lambda values: np.bincount(corners, values.repeat(per_cell), len(count)) / count


def voxels(series: Snapshots) -> tuple[list[Array], Sampler]:
    """The centres of an even grid along each axis, and the map to it. Off the domain it gives 0."""
    from scipy.ndimage import gaussian_filter
    from scipy.spatial import KDTree

    vertices = np.array(series.box.bounds).T if series.box else series["mesh/vertices"]
    lower, lengths = vertices.min(axis=0), np.ptp(vertices, axis=0)
    longest = np.clip(series.degree * max(series.box.cells), VOXELS, MOST_VOXELS) if series.box else VOXELS
    counts = np.rint(longest * lengths / lengths.max()).astype(int).clip(2)
    axes = [start + length * (np.arange(n) + 0.5) / n for start, length, n in zip(lower, lengths, counts)]
    if series.box:
        # Just enough to round off the creases between the points.
        even, widths = _on_even_grid(series, counts), (0.4 * counts / series.degree / series.box.cells).clip(0.6)
        return axes, lambda values: gaussian_filter(even(values), widths, mode="nearest")

    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    points = series["points"]
    gap, nearest = KDTree(points).query(grid)
    inside = gap <= np.linalg.norm(vertices[series["mesh/cells"]] - points[:, None], axis=-1).max(axis=1)[nearest]
    blur = max(0.7, 0.4 * (inside.sum() / len(points)) ** (1 / 3))
    return axes, lambda values: gaussian_filter(values[nearest] * inside, blur)


def _on_even_grid(series: Snapshots, counts: Sequence[int] | NDArray[np.integer]) -> Sampler:
    """Linear interpolation along each axis of a box, averaged where a pixel spans several points."""
    box, degree, order = series.box, series.degree, np.argsort(series["mesh/cell_ids"], kind="stable")
    assert box is not None
    matrices = []
    for cells, count in zip(box.cells, counts):
        ends, parts = edges(cells, degree), -(-min(degree, 2) * cells * degree // count)
        index = np.interp(
            (np.arange(count * parts) + 0.5) / (count * parts), (ends[1:] + ends[:-1]) / 2, range(len(ends) - 1)
        )
        matrix, pixel = np.zeros((count, len(ends))), np.arange(count).repeat(parts)
        np.add.at(matrix, (pixel, index.astype(int)), 1 - index % 1)
        np.add.at(matrix, (pixel, index.astype(int) + 1), index % 1)
        matrices.append(matrix[:, :-1] / parts)
    is_in_order = bool((np.diff(order) > 0).all())

    def sample(values: Array) -> Array:
        rows = values.reshape(len(order), -1)
        grid = as_grid(box, degree, rows if is_in_order else rows[order])
        for matrix in matrices:
            grid = np.tensordot(grid, matrix, (0, 1))
        return grid

    return sample
