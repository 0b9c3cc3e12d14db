"""The Lagrangian as factors: each of its terms is a form in space times a form in time.

    (ρ, ∂ₜφ) = value ⊗ slope        (m, ∇φ) = slope ⊗ value        (s, φ) = value ⊗ value
    |Dφ|² = mass ⊗ stiffness + stiffness ⊗ mass + mass ⊗ mass

Time, and each axis of a cell, is an interval, so the forms on the unit interval make up D.
"""

from dataclasses import dataclass
from functools import cache

import basix.ufl
import numpy as np
import ufl
from mpi4py import MPI
from scipy import sparse
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.forms.assembly import compiled, local_matrix
from fenicsbary.forms.elements import density_element, gauss_rule, potential_element, tensor_order


def gauss_measure(kind: str, mesh: dolfinx.mesh.Mesh, count: int, **options: object) -> ufl.Measure:
    """`dx` or `ds` with `count` Gauss–Legendre points per axis."""
    return ufl.Measure(kind, mesh, metadata={"quadrature_degree": 2 * count - 1}, **options)


def stiffness_and_mass(
    space: dolfinx.fem.FunctionSpace, count: int, on_vertices: bool = False, factors: Array | None = None
) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """This rank's part of (∇φ, ∇ψ) and (φ, ψ), with `count` Gauss points per axis or else on the vertices.

    Each cell's part is multiplied by its entry in `factors`.
    """
    factor = dolfinx.fem.Function(dolfinx.fem.functionspace(space.mesh, ("DG", 0)))
    factor.x.array[factor.function_space.dofmap.list[:, 0]] = 1 if factors is None else factors
    phi, psi = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = gauss_measure("dx", space.mesh, count)
    if on_vertices:
        dx = dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 1})
    return _each_term(space.mesh, factor * ufl.inner(ufl.grad(phi), ufl.grad(psi)), factor * phi * psi, dx)


@dataclass(frozen=True)
class Interval:
    """The operators of one cell [0, 1], on nodes and Gauss points in rising order."""

    value: Array  # (point, node)
    slope: Array  # (point, node)
    weights: Array  # (point,)
    stiffness: Array  # (node, node)
    mass: Array  # (node, node), integrated fully


@cache
def interval(degree: int, count: int) -> Interval:
    """For a potential of that `degree` and `count` ≥ `degree` Gauss points."""
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.array([[0, 1]]), geometry, np.array([[0.0], [1.0]]))
    potentials = dolfinx.fem.functionspace(mesh, potential_element("interval", degree))
    densities = dolfinx.fem.functionspace(mesh, density_element("interval", count))
    nodes, points = (space.dofmap.list[0, tensor_order(space.ufl_element())] for space in (potentials, densities))

    phi, u = ufl.TrialFunction(potentials), ufl.TestFunction(densities)
    weights = gauss_rule(count)[1]
    value, slope = (
        pairing.toarray()[np.ix_(points, nodes)] / weights[:, None]
        for pairing in _each_term(mesh, u * phi, u * phi.dx(0), gauss_measure("dx", mesh, count))
    )
    stiffness, mass = (matrix.toarray()[np.ix_(nodes, nodes)] for matrix in stiffness_and_mass(potentials, degree + 1))
    return Interval(value, slope, weights, stiffness, mass)


def _each_term(
    mesh: dolfinx.mesh.Mesh, first: ufl.core.expr.Expr, second: ufl.core.expr.Expr, dx: ufl.Measure
) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """Two matrices for the price of one compilation."""
    select = dolfinx.fem.Constant(mesh, np.array([1.0, 0.0]))
    form = compiled((select[0] * first + select[1] * second) * dx)
    matrix = local_matrix(form)
    select.value[:] = 0, 1
    return matrix, local_matrix(form)
