"""The velocities and gradients of a result, taken from a solution or kept in solution.h5.

maps/times                 from 0; only that one where mass moves in straight lines
maps/flow/INPUT/TIME       (Gauss point, 1 + axis): ρ over its peak, and the velocity; or an image of that
maps/gradient/END          (Gauss point,), for the inputs and then the targets; also under shaped/
maps/weight_gradient
maps/pieces/INPUT/...      masses, angles, starts and shifts, if the input was solved on its samples
displacement/INPUT         (vertex, 3), or (z, y, x, 3) on the vertices of an image
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, TypeGuard

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Native
from fenicsbary.densities.mesh.native import MeshNative
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.shapes import Pixels
from fenicsbary.domain.subcells import CORNERS, Subcells, as_grid, pixel_vertices, subcells
from fenicsbary.maps import vacuum
from fenicsbary.maps.box import BoxTracer
from fenicsbary.maps.displacements import along_lines, along_paths
from fenicsbary.maps.gradients import Gradients, end_slopes, gradients
from fenicsbary.maps.lines import Lines
from fenicsbary.maps.mesh import MeshTracer
from fenicsbary.maps.paths import EMPTY, FAINT, Paths, Tracer, Velocities
from fenicsbary.maps.samples import SamplePaths
from fenicsbary.methods.protocols import Solution
from fenicsbary.problem.pieces import Pieces
from fenicsbary.results.layout import Layout
from fenicsbary.runtime.ranks import allreduce
from fenicsbary.runtime.threads import ThreadPool

Shaping = Callable[[Native, Array], Array]

# A flow's ρ is raised by this, so that it is 0 only in obstacles.
_FLOOR = np.float32(EMPTY / 100)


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
        return _joined(comm, next(_flows(solution, times[k], ThreadPool(), slice(index, index + 1))))

    return _paths(tracer, times, flow, lambda: _joined(comm, solution.density(1.0)[index]), solution.pieces(index))


def stored_paths(file: Any, tracer: Tracer, index: int, end: Callable[[], Array]) -> Paths:
    group = file.get(f"maps/pieces/{index}")
    pieces = Pieces(*(group[name][()] for name in Pieces._fields)) if group else None
    return _paths(tracer, file["maps/times"][()], partial(_stored_flow, file, index), end, pieces)


def _stored_flow(file: Any, index: int, k: int) -> Velocities:
    dataset = file[f"maps/flow/{index}/{k}"]
    if "image" not in dataset.attrs:
        return np.asarray(dataset[()])
    flow = np.ascontiguousarray(dataset[()].swapaxes(0, 2)).reshape(-1, dataset.shape[-1])
    flow[:, 0] += _FLOOR
    return flow


def _is_straight(tracer: Tracer, times: Array) -> TypeGuard[BoxTracer]:
    """Where the velocity at t = 0 is all that is known, mass keeps it."""
    return isinstance(tracer, BoxTracer) and len(times) == 1


def _paths(
    tracer: Tracer, times: Array, flow: Callable[[int], Velocities], end: Callable[[], Array], pieces: Pieces | None
) -> Paths:
    if pieces and isinstance(tracer, BoxTracer):
        return SamplePaths(tracer, times, flow, pieces)
    if _is_straight(tracer, times):
        return Lines(tracer, times, flow, lambda: tracer.as_grid(end()))
    return Paths(tracer, times, flow)


def live_gradients(solution: Solution) -> Gradients:
    """Collective."""
    model, data, slopes = solution.plan.model, solution.plan.data, end_slopes(solution)
    points, comm, box = data.points, data.points.comm, data.points.domain.box
    if not solution.has_potential_in_vacuum and vacuum.is_plain(model) and points.count <= vacuum.MOST_POINTS:
        peaks = allreduce(comm, (ends := data.ends).max(axis=(1, 2), initial=0), MPI.MAX)
        if comm.allreduce(bool((ends < FAINT * peaks[:, None, None]).any()), MPI.LOR):
            if box and data.blocked is None:
                metric = vacuum.straight(box, points)
            else:
                metric = vacuum.along_mesh(points, _own_subcells(points).cells, data.blocked)
            middle = solution.density(0.5).sum(axis=0) if solution.barycenter is None else solution.barycenter
            slopes = vacuum.continued(model, points, slopes, ends, middle, metric)
    return gradients(solution, slopes)


def signed(native: Native, points: GaussPoints, values: Array, shaped: Shaping = lambda n, v: n.array(v)) -> Array:
    """A gradient in the inputs' shape. The way back is made for densities, and holds them within bounds."""
    if isinstance(native, MeshNative):
        return shaped(replace(native, smooths=True), values)
    # A faint ripple on 1 is far from those bounds.
    scale = 1e5 * float(allreduce(points.comm, np.abs(values).max(initial=0), MPI.MAX)) or 1.0
    return scale * (shaped(native, 1 + values / scale) - 1)


def write_flows(layout: Layout, solution: Solution, native: Native | None, shaped: Shaping) -> None:
    """Collective."""
    writer, points, times = layout.writer, layout.points, np.append(0, solution.times)
    _write_gradients(layout, live_gradients(solution), native, shaped)
    writer.whole("maps/times", times)
    for i in range(len(solution.plan.model.species)):
        for name, values in zip(Pieces._fields, solution.pieces(i) or ()):
            writer.whole(f"maps/pieces/{i}/{name}", values)

    def flows() -> Iterator[Velocities]:
        """Each is written on its way to the particles."""
        for k, t in enumerate(times):
            for i, flow in enumerate(_flows(solution, t, pool)):
                if layout.image:  # Its vacuum then takes no room.
                    flow[:, 0] -= _FLOOR
                    layout.field(f"maps/flow/{i}/{k}", flow, is_exact=True)
                    flow[:, 0] += _FLOOR
                else:
                    writer.dataset(f"maps/flow/{i}/{k}", flow)
                yield flow

    comm, pool, inputs = points.comm, layout.pool, len(solution.plan.model.species)
    if (box := points.domain.box) and len(times) == 1:
        moves: Iterator[Velocities] = (along_lines(comm, box, flow, pool) for flow in flows())
    else:
        moves = along_paths(comm, live_tracer(solution), _whole_vertices(points), times, inputs, flows(), pool)
    for i, rows in enumerate(moves):
        layout.on_vertices(f"displacement/{i}", rows)


def _write_gradients(layout: Layout, found: Gradients, native: Native | None, shaped: Shaping) -> None:
    layout.writer.whole("maps/weight_gradient", found.weights)
    for end, values in enumerate(found.ends):
        layout.field(f"maps/gradient/{end}", values.ravel())
        if native:
            layout.writer.whole(f"shaped/maps/gradient/{end}", signed(native, layout.points, values, shaped))


def _flows(solution: Solution, t: float, pool: ThreadPool, species: slice = slice(None)) -> Iterator[Velocities]:
    """(Gauss point, 1 + axis) of each species, on this rank. Collective."""
    points, rho, velocity = solution.plan.data.points, solution.density(t)[species], solution.velocity(t)[species]
    axes = points.domain.dimension if points.domain.box else 3
    peaks = allreduce(points.comm, rho.max(axis=(1, 2), initial=1e-300), MPI.MAX)

    def fill(peak: float, flow: Velocities, density: Array, vectors: Array) -> None:
        flow[..., 0] = density / peak + _FLOOR
        for axis in range(axes):
            flow[..., 1 + axis] = vectors[..., axis]

    for density, peak, vectors in zip(rho, peaks, velocity):
        pool.by_rows(partial(fill, peak), flow := np.empty((*density.shape, 1 + axes), np.float32), density, vectors)
        if (blocked := solution.plan.data.blocked) is not None:
            flow[blocked] = 0
        yield flow.reshape(-1, 1 + axes)


def _own_subcells(points: GaussPoints) -> Subcells:
    """The vertices that this rank owns, and its cells with the vertices' numbers in the whole mesh."""
    mesh, dofs = subcells(points), points.potential_space.dofmap.index_map
    numbers = np.concatenate([np.arange(*dofs.local_range), dofs.ghosts]).astype(np.int64)
    return Subcells(mesh.vertices[: dofs.size_local], numbers[mesh.cells])


def _whole_subcells(points: GaussPoints) -> Subcells:
    own = _own_subcells(points)
    return Subcells(_joined(points.comm, own.vertices), _joined(points.comm, own.cells))


def _whole_vertices(points: GaussPoints) -> Array:
    if isinstance(points.domain, Pixels) and (box := points.domain.box):
        return pixel_vertices(box, np.arange(prod(n + 1 for n in box.cells)))
    return _joined(points.comm, _own_subcells(points).vertices)


def _joined(comm: MPI.Intracomm, rows: NDArray[Any]) -> NDArray[Any]:
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))
