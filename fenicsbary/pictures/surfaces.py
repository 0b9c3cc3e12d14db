"""A surface's panels: linear maps from its Gauss points to the pixels that see them."""

import numpy as np
from scipy import sparse

from fenicsbary.arrays import Array, Singles
from fenicsbary.domain.subcells import Subcells
from fenicsbary.pictures.camera import Camera, normals
from fenicsbary.pictures.raster import Projection
from fenicsbary.pictures.shading import SAMPLES, lit, projected, sample_grid, visible


def mesh_raster(mesh: Subcells, view: Camera, size: int, is_flat: bool) -> Projection:
    (width, height), (_, columns) = view.window(size), (shape := sample_grid(view, size))
    seen = visible(projected(mesh.vertices, view, size), mesh.cells[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3), shape)
    onto_vertices, count = _onto_vertices(mesh), len(seen.samples)
    pixels = seen.samples // columns // SAMPLES * width + seen.samples % columns // SAMPLES
    on, rows, hits = np.unique(pixels, return_inverse=True, return_counts=True)
    onto_pixels = sparse.csr_array((1 / hits[rows], (rows, np.arange(count))), (len(on), count)) @ seen.interpolation

    def sample(values: Array) -> Array:
        image = np.full(height * width, np.nan)
        image[on] = onto_pixels @ (onto_vertices @ values)
        return image.reshape(height, width)

    def averaged(values: Array) -> Singles:
        return (np.bincount(pixels, values, height * width) / SAMPLES**2).astype(np.float32).reshape(height, width, 1)

    light, gloss = np.ones(count), np.zeros(count)
    if not is_flat:
        # The mean of n nᵀ around a vertex turns a cell's normal into a smooth one. It keeps creases sharp, and needs
        # no orientation, which a mesh may lack.
        own = normals(mesh)
        tensors = seen.interpolation @ (onto_vertices @ np.einsum("cx,cy->cxy", own, own).reshape(-1, 9))
        light, gloss = lit(np.einsum("pxy,py->px", tensors.reshape(-1, 3, 3), own[seen.triangles // 2]), view)
    return Projection(sample, (averaged(light), 1 + averaged(gloss - 1)))


def _onto_vertices(mesh: Subcells) -> sparse.csc_array:
    """(vertex, cell): the mean of the cells around each vertex."""
    corners = mesh.cells.ravel()
    entries = 1 / np.bincount(corners)[corners], corners, mesh.cells.shape[1] * np.arange(len(mesh.cells) + 1)
    return sparse.csc_array(entries, (len(mesh.vertices), len(mesh.cells)))
