"""Densities that are arrays on the user's mesh, or DOLFINx Functions, carried to the Gauss points."""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Native
from fenicsbary.densities.mesh import functions as mesh_functions
from fenicsbary.densities.mesh.arrays import density_label, find_array
from fenicsbary.densities.mesh.fit import exact_rule
from fenicsbary.densities.mesh.native import MeshNative
from fenicsbary.densities.sources import is_function, is_on_mesh
from fenicsbary.domain.cells import tensor_cell
from fenicsbary.domain.exchange import scatter
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.source import MeshSource
from fenicsbary.formats.checks import require_sign
from fenicsbary.problem.config import DensityTable
from fenicsbary.runtime.ranks import allreduce


def sample_on_mesh(source: MeshSource, points: GaussPoints, table: DensityTable) -> Array:
    """Values (cell, point) that are not negative, with the mass of the array's interpolant. Collective."""
    comm, label = source.comm, density_label(table)
    if isinstance(function := table.data, dolfinx.fem.Function):
        dofs = _checked(comm, label, mesh_functions.cell_dofs(function, label))
        degree = function.function_space.ufl_element().embedded_superdegree
        return _conserving(
            source, points, degree, lambda rule: mesh_functions.evaluate(source, rule, function, dofs, label)
        )
    array, nodal = find_array(source, table), None
    # Values on unused vertices and on ignored cells may be anything.
    used = np.empty(0, dtype=np.int64)
    if array and source.user:
        blocks = source.user.splitting.blocks
        used = np.hstack([block.origin if array.on_cells else block.nodes.ravel() for block in blocks])
    checked = _checked(comm, label, array.values[used] if array else np.empty(0))
    if array and source.user:
        values, splitting = np.zeros(len(array.values)), source.user.splitting
        values[used] = checked
        nodal = values[splitting.origins(), None] if array.on_cells else splitting.interpolate(values)
    local = scatter(comm, nodal, points.domain.cell_ids)

    def at(rule: GaussPoints) -> Array:
        if local.shape[1] == 1:
            return np.broadcast_to(local, rule.shape)
        return local @ tensor_cell(source.dimension, source.degree).basis(rule.reference).T

    return _conserving(source, points, source.degree, at)


def mesh_native(source: MeshSource, points: GaussPoints, tables: Sequence[DensityTable], cap: float = np.inf) -> Native:
    """The user's cells if all arrays among the inputs were on cells, else the vertices. Collective."""
    on_cells, covered = False, None
    for table in (table for table in tables if is_on_mesh(table) and not is_function(table)):
        array = find_array(source, table)
        on_cells = source.comm.bcast(array and array.on_cells)
        covered = array.covered if array else None
        if not on_cells:
            break
    return MeshNative(source, points, on_cells, covered, cap, files=tuple(table.file for table in tables if table.file))


def _checked(comm: MPI.Intracomm, label: str, values: Array) -> Array:
    """Checked before interpolation, which could hide a negative value."""
    # MPI's maximum may drop a NaN.
    finite = np.where(np.isfinite(values), values, np.inf)
    depth, height = allreduce(comm, [-finite.min(initial=0), finite.max(initial=0)], MPI.MAX)
    require_sign(label, -depth, height)
    return np.maximum(values, 0)


def _conserving(source: MeshSource, points: GaussPoints, degree: int, at: Callable[[GaussPoints], Array]) -> Array:
    """The polynomial that `at` evaluates, at the points: clipped at 0, and scaled to its true mass in each cell."""
    rule, values = exact_rule(source, points, degree), at(points)
    masses = ((values if rule is points else at(rule)) * rule.weights).sum(axis=1)
    # Relative to each cell's peak, since the far tail of a Gaussian times a weight underflows.
    peaks = values.max(axis=1, keepdims=True)
    values = np.divide(np.maximum(values, 0), peaks, out=np.ones(points.shape), where=peaks > 0)
    values *= (np.maximum(masses, 0) / (values * points.weights).sum(axis=1))[:, None]
    # Beside a jump, the undershoot of a higher degree can give a whole cell a negative mass.
    signed, positive = allreduce(points.comm, [masses.sum(), np.maximum(masses, 0).sum()])
    return values * (signed / positive) if 0 < signed < positive else values
