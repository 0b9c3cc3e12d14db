"""The velocities and gradients of a result, taken from a solution or kept in solution.h5.

maps/times                 from 0; only that one where mass moves in straight lines
maps/flow/INPUT/TIME       (Gauss point, 1 + axis): ρ over its peak, and the velocity
maps/gradient/END          (Gauss point,), for the inputs and then the targets; also under shaped/
maps/weight_gradient
displacement/INPUT         (vertex, 3), or (z, y, x, 3) on the vertices of an image
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeGuard

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Native
from fenicsbary.densities.mesh.native import MeshNative
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.subcells import CORNERS, Subcells, as_grid, pixel_vertices, subcells
from fenicsbary.maps import vacuum
from fenicsbary.maps.box import BoxTracer
from fenicsbary.maps.gradients import Gradients, end_slopes, gradients
from fenicsbary.maps.lines import Lines
from fenicsbary.maps.mesh import MeshTracer
from fenicsbary.maps.paths import EMPTY, FAINT, Paths, Tracer, Velocities
from fenicsbary.methods.protocols import Solution
from fenicsbary.results.layout import Layout
from fenicsbary.runtime.ranks import allreduce, on_root

Shaping = Callable[[Native, Array], Array]


def tracer_of(
    box: Box | None, degree: int, cell_ids: NDArray[Any], mesh: Callable[[], Subcells], blocked: NDArray[Any] | None
) -> Tracer:
    """From whole arrays, with the cells in the order of `cell_ids`."""
    if box:
        order: Any = slice(None) if (np.diff(cell_ids) == 1).all() else np.argsort(cell_ids)
        return BoxTracer(box, degree, lambda v: as_grid(box, degree, v.reshape(len(cell_ids), -1)[order]), blocked)
    whole = mesh()
    by_bits = np.argsort(CORNERS[: whole.cells.shape[1]] @ [1, 2, 4])
    return MeshTracer(whole.vertices, whole.cells[:, by_bits], degree, blocked)


def live_tracer(solution: Solution) -> Tracer:
    """Collective. Every rank gets the whole domain."""
    points, blocked = solution.plan.data.points, solution.plan.data.blocked
    walls = None if blocked is None else _joined(points.comm, blocked.ravel())
    cell_ids = _joined(points.comm, points.domain.cell_ids)
    return tracer_of(points.domain.box, points.degree, cell_ids, lambda: _whole_subcells(points), walls)


def live_paths(solution: Solution, tracer: Tracer, index: int) -> Paths:
    """Its methods are collective. They hold one time of the whole flow at once."""
    times, comm = np.append(0, solution.times), solution.plan.data.points.comm

    def flow(k: int) -> Velocities:
        return _joined(comm, _flows(solution, times[k], slice(index, index + 1))[0])

    return _paths(tracer, times, flow, lambda: _joined(comm, solution.density(1.0)[index]))


def stored_paths(file: Any, tracer: Tracer, index: int, end: Callable[[], Array]) -> Paths:
    return _paths(tracer, file["maps/times"][()], partial(_stored_flow, file, index), end)


def _stored_flow(file: Any, index: int, k: int) -> Velocities:
    return np.asarray(file[f"maps/flow/{index}/{k}"][()])


def _is_straight(tracer: Tracer, times: Array) -> TypeGuard[BoxTracer]:
    """Where the velocity at t = 0 is all that is known, mass keeps it."""
    return isinstance(tracer, BoxTracer) and len(times) == 1


def _paths(tracer: Tracer, times: Array, flow: Callable[[int], Velocities], end: Callable[[], Array]) -> Paths:
    if _is_straight(tracer, times):
        return Lines(tracer, times, flow, lambda: tracer.as_grid(end()))
    return Paths(tracer, times, flow)


def live_gradients(solution: Solution) -> Gradients:
    """Collective."""
    model, data, slopes = solution.plan.model, solution.plan.data, end_slopes(solution)
    points, comm, box, ends = data.points, data.points.comm, data.points.domain.box, data.ends
    peaks = allreduce(comm, ends.max(axis=(1, 2), initial=0), MPI.MAX)
    has_vacuum = comm.allreduce(bool((ends < FAINT * peaks[:, None, None]).any()), MPI.LOR)
    if (
        has_vacuum
        and not solution.has_potential_in_vacuum
        and vacuum.is_plain(model)
        and points.count <= vacuum.MOST_POINTS
    ):
        # In the order of the cells' numbers, so that the rank count changes nothing.
        order = np.argsort(cell_ids := _joined(comm, points.domain.cell_ids))

        def whole(rows: NDArray[Any]) -> NDArray[Any]:
            return _joined(comm, rows)[order].reshape(points.count, *rows.shape[2:])

        x, blocked = whole(points.x), None if data.blocked is None else whole(data.blocked)
        if box and blocked is None:
            metric = vacuum.straight(box, x)
        else:
            corners = _whole_subcells(points).cells.reshape(len(cell_ids), points.shape[1], -1)[order]
            metric = vacuum.along_mesh(corners.reshape(points.count, -1), x, blocked)
        middle = solution.density(0.5).sum(axis=0) if solution.barycenter is None else solution.barycenter
        slopes, ends = (whole(np.moveaxis(values, 0, -1)).T.copy() for values in (slopes, ends))
        slopes = vacuum.continued(model, slopes, ends, whole(points.weights), whole(middle), metric)
        slopes = slopes.reshape(len(slopes), len(cell_ids), -1)[:, points.domain.cell_ids]
    return gradients(solution, slopes)


def signed(native: Native, points: GaussPoints, values: Array, shaped: Shaping = lambda n, v: n.array(v)) -> Array:
    """A gradient in the inputs' shape. The way back is made for densities, and holds them within bounds."""
    if isinstance(native, MeshNative):
        return shaped(replace(native, smooths=True), values)
    # A faint ripple on 1 is far from those bounds.
    scale = 1e5 * float(allreduce(points.comm, np.abs(values).max(initial=0), MPI.MAX)) or 1.0
    return scale * (shaped(native, 1 + values / scale) - 1)


def write_flows(layout: Layout, solution: Solution, native: Native | None, shaped: Shaping) -> None:
    """Collective, once the mesh and the obstacle are written."""
    writer, points, times, found = layout.writer, layout.points, np.append(0, solution.times), live_gradients(solution)
    writer.whole("maps/times", times)
    for k, t in enumerate(times):
        for i, flow in enumerate(_flows(solution, t)):
            writer.dataset(f"maps/flow/{i}/{k}", flow)
    writer.whole("maps/weight_gradient", found.weights)
    for end, values in enumerate(found.ends):
        layout.field(f"maps/gradient/{end}", values.ravel())
        if native:
            writer.whole(f"shaped/maps/gradient/{end}", signed(native, points, values, shaped))

    def displace(file: Any) -> None:
        mesh = cache(lambda: Subcells(file["mesh/vertices"][()], file["mesh/cells"][()]))
        cell_ids = np.arange(points.count) if layout.image else file["mesh/cell_ids"][()]
        blocked = file["obstacle"][()] if "obstacle" in file else None
        tracer = tracer_of(points.domain.box, points.degree, cell_ids, mesh, blocked)
        for i in range(len(solution.plan.model.species)):
            paths = Paths(tracer, times, partial(_stored_flow, file, i))
            if _is_straight(tracer, times):
                moves = tracer.at_corners(paths.flow(0))
                writer.whole(f"displacement/{i}", moves.swapaxes(0, 2) if layout.image else moves.reshape(-1, 3))
            elif image := layout.image:
                lattice = np.add(image.cells, 1)
                moves = paths.displacement(pixel_vertices(image, np.arange(lattice.prod())))
                writer.whole(f"displacement/{i}", moves.reshape(*lattice, 3).swapaxes(0, 2))
            else:
                writer.whole(f"displacement/{i}", paths.displacement(mesh().vertices))

    on_root(points.comm, lambda: displace(writer.file) if writer.is_writing else None)


def _flows(solution: Solution, t: float, species: slice = slice(None)) -> Velocities:
    """(species, Gauss point, 1 + axis) on this rank. Collective."""
    points, rho, velocity = solution.plan.data.points, solution.density(t)[species], solution.velocity(t)[species]
    axes = points.domain.dimension if points.domain.box else 3
    flows = np.empty((*rho.shape, 1 + axes), np.float32)
    peaks = allreduce(points.comm, rho.max(axis=(1, 2), initial=1e-300), MPI.MAX)
    flows[..., 0], flows[..., 1:] = rho / peaks[:, None, None] + EMPTY / 100, velocity[..., :axes]
    if (blocked := solution.plan.data.blocked) is not None:
        flows[:, blocked] = 0
    return flows.reshape(len(rho), rho[0].size, 1 + axes)


def _whole_subcells(points: GaussPoints) -> Subcells:
    mesh, dofs = subcells(points), points.potential_space.dofmap.index_map
    numbers = np.concatenate([np.arange(*dofs.local_range), dofs.ghosts]).astype(np.int64)
    return Subcells(_joined(points.comm, mesh.vertices[: dofs.size_local]), _joined(points.comm, numbers[mesh.cells]))


def _joined(comm: MPI.Intracomm, rows: NDArray[Any]) -> NDArray[Any]:
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))
