"""Linear maps from the Gauss points to pixels and voxels, set up once for all the fields of a picture."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Singles
from fenicsbary.domain.subcells import as_grid, edges
from fenicsbary.pictures.snapshots import Snapshots

Sampler = Callable[[Array], Array]

VOXELS, MOST_VOXELS = 80, 128  # along the longest side: of a mesh or a coarse box, and of a fine box


@dataclass(frozen=True)
class Projection:
    sample: Sampler  # to (row, column), with NaN off the domain
    # (row, column, 1): the factor on a pixel's colour, and the white that is added to it.
    light: tuple[Singles, Singles] | None = None


def box_raster(series: Snapshots, size: int) -> Projection:
    assert series.box is not None
    lengths = np.array(series.box.lengths)
    sample = _on_even_grid(series, np.rint(size * np.maximum(lengths / lengths.max(), 0.05)).astype(int))
    return Projection(lambda values: sample(values).T[::-1])


def voxels(series: Snapshots) -> tuple[list[Array], Sampler]:
    """The centres of an even grid along each axis, and the map to it. Off the domain it gives 0."""
    vertices = np.array(series.box.bounds).T if series.box else series["mesh/vertices"]
    lower, lengths = vertices.min(axis=0), np.ptp(vertices, axis=0)
    longest = np.clip(series.degree * max(series.box.cells), VOXELS, MOST_VOXELS) if series.box else VOXELS
    counts = np.rint(longest * lengths / lengths.max()).astype(int).clip(2)
    axes = [start + length * (np.arange(n) + 0.5) / n for start, length, n in zip(lower, lengths, counts)]
    if series.box:
        # Just enough to round off the creases between the points.
        return axes, _on_even_grid(series, counts, (0.4 * counts / series.degree / series.box.cells).clip(0.6))

    from scipy.ndimage import gaussian_filter
    from scipy.spatial import KDTree

    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    points = series["points"]
    gap, nearest = KDTree(points).query(grid)
    inside = gap <= np.linalg.norm(vertices[series["mesh/cells"]] - points[:, None], axis=-1).max(axis=1)[nearest]
    blur = max(0.7, 0.4 * (inside.sum() / len(points)) ** (1 / 3))
    return axes, lambda values: gaussian_filter(values[nearest] * inside, blur)


def _on_even_grid(
    series: Snapshots, counts: Sequence[int] | NDArray[np.integer], blurs: Array | None = None
) -> Sampler:
    """Linear interpolation along each axis of a box, averaged where a pixel spans several points.

    `blurs` are the widths of a Gaussian along each axis, in pixels.
    """
    box, degree, order = series.box, series.degree, np.argsort(series["mesh/cell_ids"], kind="stable")
    assert box is not None
    matrices = []
    for axis, (cells, count) in enumerate(zip(box.cells, counts)):
        ends, parts = edges(cells, degree), -(-min(degree, 2) * cells * degree // count)
        index = np.interp(
            (np.arange(count * parts) + 0.5) / (count * parts), (ends[1:] + ends[:-1]) / 2, range(len(ends) - 1)
        )
        matrix, pixel = np.zeros((count, len(ends))), np.arange(count).repeat(parts)
        np.add.at(matrix, (pixel, index.astype(int)), 1 - index % 1)
        np.add.at(matrix, (pixel, index.astype(int) + 1), index % 1)
        if blurs is not None:
            gaussian = np.exp(-((np.subtract.outer(range(count), range(count)) / blurs[axis]) ** 2) / 2)
            matrix = (gaussian * (gaussian > 1e-4) / gaussian.sum(axis=1, keepdims=True)) @ matrix
        matrices.append((matrix[:, :-1] / parts).astype(np.float32))
    is_in_order = bool((np.diff(order) > 0).all())

    def sample(values: Array) -> Array:
        rows = values.reshape(len(order), -1)
        # Single precision is twice as fast, but only on normal numbers. The tails that it drops would not show.
        peak = rows.max() or 1.0
        rows = (np.maximum(rows if is_in_order else rows[order], 1e-12 * peak) / peak).astype(np.float32)
        grid = as_grid(box, degree, rows)
        for matrix in matrices:
            grid = (grid.reshape(len(grid), -1).T @ matrix.T).reshape(*grid.shape[1:], -1)
        return np.asarray(grid * peak)

    return sample
