"""The paper's spaces: continuous Qᵏ for the potential, and discontinuous Qᵏ⁻¹ on the Gauss points."""

from collections.abc import Iterable, Sequence

import basix
import basix.ufl
import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array


def gauss_rule(count: int) -> tuple[Array, Array]:
    """The Gauss–Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def lobatto_points(degree: int) -> Array:
    """The nodes of the potential on [0, 1], in rising order."""
    return np.sort(potential_element("interval", degree).basix_element.points[:, 0])


def tensor_points(axes: Sequence[Array]) -> Array:
    """All combinations (point, axis) of one value per axis, with the last axis fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def tensor_product(factors: Iterable[Array]) -> Array:
    """The matrix that acts on each axis by its factor, with the last axis fastest."""
    product = np.ones((1, 1))
    for factor in factors:
        product = np.kron(product, factor)  # type: ignore[assignment]
    return product


def potential_element(cell: str, degree: int, shape: tuple[int, ...] | None = None) -> basix.ufl._ElementBase:
    return basix.ufl.element("Lagrange", cell, degree, basix.LagrangeVariant.gll_warped, shape=shape)


def density_element(cell: str, degree: int, shape: tuple[int, ...] | None = None) -> basix.ufl._ElementBase:
    """The partner of the potential of that `degree`: its dofs are the values at the Gauss points."""
    variant = basix.LagrangeVariant.gl_centroid
    return basix.ufl.element("Lagrange", cell, degree - 1, variant, discontinuous=True, shape=shape)


def tensor_order(element: basix.ufl._ElementBase) -> NDArray[np.intp]:
    """The element's nodes, listed with the last axis fastest."""
    return np.lexsort(np.round(element.basix_element.points, 10).T[::-1])
