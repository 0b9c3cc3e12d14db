"""A field of pixels as a DOLFINx function that can be differentiated."""

import numpy as np
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.shapes import Pixels


def sloped_function(pixels: Pixels, values: Array, name: str) -> dolfinx.fem.Function:
    """Linear in each pixel, with `values` (cell, 1) as its means and central differences as its slopes. Collective.

    A field with no negative value gets none: its slopes are reduced where a corner of a pixel would fall below zero.
    """
    assert pixels.box
    whole = np.concatenate(pixels.comm.allgather(values)).reshape(pixels.box.cells)
    rises = np.zeros((len(values), whole.ndim))
    for axis in np.flatnonzero(np.array(whole.shape) > 1):
        rises[:, axis] = np.gradient(whole, axis=axis).ravel()[pixels.cell_ids]
    if whole.min() >= 0:
        drop = np.abs(rises).sum(axis=1, keepdims=True) / 2
        rises *= np.divide(values, drop, out=np.ones_like(drop), where=drop > values)
    nodes = GaussPoints(pixels, 2)
    return nodes.function(values + rises @ (nodes.reference - 0.5).T, name)
