"""The one pass over the state in an iteration. On each block of cells: Dφ̃, the prox, relaxation, and the next residual.

This is the paper's step (36), with its D (17). The plain twins are in `spacetime/operators.py` and `energy.py`.

A row of the potential holds, for one space dof, each species' values at the Gauss times, and then their values at
t = 1. So φ at the Gauss times is there to be read, and only ∂ₜφ needs a matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.gradient import CellBlock, Cells, block_at, integrate, interpolate
from fenicsbary.kernels.jit import kernel, subroutine
from fenicsbary.kernels.lanes import WIDTH, Lanes, formula, load, splat, store, total
from fenicsbary.kernels.prox import Coefficients, Flow, Minimiser
from fenicsbary.kernels.tracing import Index, Memory, prefetch, span, traced

# What a sweep adds up, with the weights wᵢ and ωₚ. Squares are divided by their σ.
SUMS = ("transport", "reaction", "running", "movement", "flux", "mass", "square", "change")
TRANSPORT, REACTION, RUNNING, MOVEMENT, FLUX, MASS, SQUARE, CHANGE = range(len(SUMS))


class Times(NamedTuple):
    """The time factor of D. Lanes past the last Gauss time are 0."""

    weights: Array  # (pack, lane)
    slope: Array  # (time, pack, lane): what the value at one Gauss time adds to ∂ₜφ at each
    slope_transposed: Array
    reach: Indices  # (2, pack, 2): for each of those and each pack of the sum, the run of packs that add to it
    end_slope: Array  # (pack, lane): what the value at t = 1 adds


class Constraint(NamedTuple):
    weights: Array  # (species,)
    reaction_weights: Array  # (reaction,)
    gamma: Array  # (species, reaction)
    initial: Array  # (species, place), where a place is a cell's point
    target: Array  # the same, or empty for a barycenter
    room: Array  # (place,): 0 in an obstacle, else 1
    step_scale: Array  # (cell,): the factor of every σ there
    sigma_end: float


class Workspace(NamedTuple):
    """For the points of one block."""

    drive: Flow  # Dφ̃, then ū; on the way out, the weighted state that Dᵀ acts on
    end: Array  # (pack, 1, point, lane), with the species along the lanes
    minimiser: Minimiser
    line: Array  # (species, pack, 1, point, lane): the part of `drive` that belongs to ρ, on its way through time
    places: NDArray[np.uint64]  # (point,)
    weights: Array  # (point,)
    metric: Array  # (point,): the weight over the relief
    room: Array  # (point,)
    offsets: Indices  # (3, point): the first pack in the state's transport, in its source, and of the next block
    scratch: Array
    sums: Array  # (sum, lane)


@subroutine
def _locate(cells: Cells, k: Constraint, block: CellBlock, u: Flow, work: Workspace) -> None:
    _, species, packs, fields, points, _ = u.transport.shape
    for n, cell in enumerate(block.cells):
        step_scale, inverse = k.step_scale[cell], 1 / k.step_scale[cell]
        for point in range(points):
            at, place = point * len(block.cells) + n, np.uint64(cell * points + point)
            work.places[at], work.weights[at], work.room[at] = place, cells.weights[cell, point], k.room[place]
            work.minimiser.step_scale[0, at], work.minimiser.step_scale[1, at] = step_scale, inverse
            work.metric[at] = inverse * cells.weights[cell, point]
            work.offsets[0, at] = cell * species * packs * fields * points + point
            work.offsets[1, at] = cell * u.source.shape[1] * packs * points + point
            work.offsets[2, at] = block.later[n] * species * packs * fields * points + point


@traced
def _add_in_time(matrix: Memory, reach: Memory, x: Memory, out: Memory, count: Index) -> None:
    """Apply a matrix (time, pack, lane) along the time axis of x[:, 0, :count, :], and add to the same part of out."""
    packs, rows = x.shape[0], matrix.vectors(WIDTH)
    for target in span(packs):
        sums = out.vectors(WIDTH) + target * out.shape[1] * out.shape[2]
        for source in span(reach[2 * target + 1], reach[2 * target]):
            block = [rows[(source * WIDTH + lane) * packs + target] for lane in range(WIDTH)]
            for point in span(count):
                values = x + (source * x.shape[1] * x.shape[2] + point) * WIDTH
                sums[point] = sum((values.broadcast(lane) * row for lane, row in enumerate(block)), sums[point])


@subroutine
def _differentiate(cells: Cells, times: Times, k: Constraint, block: CellBlock, phi: Array, work: Workspace) -> None:
    """Dφ: ∂ₜφ in work.line, the rest in work.drive, and φ(1) in work.end."""
    transport, source = work.drive
    (species, packs, fields, _, _), count = transport.shape, len(block.cells) * cells.weights.shape[1]
    for n in range(phi.shape[1]):
        inner = n < species * packs
        out = transport[n // packs, n % packs] if inner else work.end[n - species * packs]
        interpolate(cells, block, phi, n, out, fields - 1 if inner else 0, work.scratch)
    for p in range(source.shape[0]):
        for pack in range(packs):
            for point in range(count):
                store(source, (p, pack, point), splat(0.0))
            for i in range(species):
                factor = k.gamma[i, p] * k.weights[i] / k.reaction_weights[p]
                for point in range(count if factor else 0):
                    at = p, pack, point
                    store(source, at, load(source, at) + factor * load(transport, (i, pack, 0, point)))
    for i in range(species):
        for pack in range(packs):
            slope = load(times.end_slope, pack)
            for point in range(count):
                store(work.line, (i, pack, 0, point), work.end[i // WIDTH, 0, point, i % WIDTH] * slope)
        _add_in_time(times.slope, times.reach[0], transport[i], work.line[i], count)


@subroutine
def _shift(c: Coefficients, u: Flow, count: int, work: Workspace) -> None:
    """work.drive = ū = u + σ Dφ. The prox starts from the last ρ."""
    (transport, source), step_scale = work.drive, work.minimiser.step_scale[0]
    _, species, packs, fields, points, _ = u.transport.shape
    for pack in range(packs):
        for i in range(species):
            first = (i * packs + pack) * fields * points
            for point in range(count):
                old = load(u.transport, work.offsets[0, point] + first)
                store(work.minimiser.rho, (i, pack, point), old)
                rate = load(work.line, (i, pack, 0, point))
                store(transport, (i, pack, 0, point), old + c.sigma_rho * step_scale[point] * rate)
            for a in range(1, fields):
                m = u.transport, work.offsets[0, :count], first + a * points
                _shift_flux(*m, c.sigma_m, step_scale, transport[i, pack, a])
        for p in range(source.shape[0]):
            s = u.source, work.offsets[1, :count], (p * packs + pack) * points
            _shift_flux(*s, c.sigma_s[p], step_scale, source[p, pack])


@subroutine
def _shift_flux(u: Array, offsets: Indices, first: int, sigma: float, step_scale: Array, drive: Array) -> None:
    for point in range(len(offsets)):
        store(drive, point, load(u, offsets[point] + first) + sigma * step_scale[point] * load(drive, point))


@formula
def _relaxed(old: Lanes, new: Lanes, theta: Lanes) -> Lanes:
    value = old + theta * (new - old)
    # Empty regions decay geometrically, and subnormal numbers are very slow.
    return theta.equals(1).select(new, (abs(value) < 1e-100).select(0, value))


@subroutine
def _relax_density(
    times: Times, k: Constraint, c: Coefficients, u: Array, count: int, theta: float, work: Workspace
) -> None:
    found, (_, species, packs, fields, points, _) = work.minimiser, u.shape
    for i in range(species):
        for pack in range(packs):
            first, time = (i * packs + pack) * fields * points, load(times.weights, pack)
            running = movement = mass = square = splat(0.0)
            for point in range(count):
                prefetch(u, work.offsets[2, point] + first)
                at, weight, room = work.offsets[0, point] + first, work.weights[point], work.room[point]
                old, new = load(u, at), room * load(found.rho, (i, pack, point))
                relaxed = _relaxed(old, new, theta)
                store(u, at, relaxed)
                # (ρ⁰, ∂ₜψ) = ⟨ρ⁰, ψ(1) − ψ(0)⟩, which brings in the initial data.
                store(work.line, (i, pack, 0, point), weight * time * (k.initial[i, work.places[point]] - relaxed))
                running += weight * room * load(found.cost, (i, pack, point))
                movement += work.metric[point] * (new - old) * (new - old)
                mass += weight * new
                square += weight * new * new
            time *= k.weights[i]
            _count(work, RUNNING, time * running)
            _count(work, MOVEMENT, time * (1 / c.sigma_rho) * movement)
            _count(work, MASS, time * mass)
            _count(work, SQUARE, time * square)


@subroutine
def _count(work: Workspace, kind: int, amount: Lanes) -> None:
    store(work.sums, np.int64(kind), load(work.sums, np.int64(kind)) + amount)


@subroutine
def _relax_flux(
    u: Array, offsets: Indices, first: int, drive: Array, keep: Array, theta: float, time: Lanes, work: Workspace
) -> tuple[Lanes, Lanes, Lanes]:
    """One component of m or s. Gives 2σ times its kinetic energy, its movement² and its size², at each time."""
    energy = movement = size = splat(0.0)
    for point in range(len(offsets)):
        if u.ndim == 6:  # The transport, not the source.
            prefetch(u, work.offsets[2, point] + first)
        at, weight, bar = offsets[point] + first, work.weights[point], load(drive, point)
        old, new = load(u, at), work.room[point] * load(keep, point) * bar
        relaxed = _relaxed(old, new, theta)
        store(u, at, relaxed)
        store(drive, point, -weight * time * relaxed)
        # At the minimiser m/V = (m̄ − m)/σ, which is safe where V = 0.
        energy += work.metric[point] * new * (bar - new)
        movement += work.metric[point] * (new - old) * (new - old)
        size += work.metric[point] * new * new
    return energy, movement, size


@subroutine
def _count_flux(work: Workspace, kind: int, weight: Lanes, sums: tuple[Lanes, Lanes, Lanes]) -> None:
    _count(work, kind, 0.5 * weight * sums[0])
    _count(work, MOVEMENT, weight * sums[1])
    _count(work, FLUX, weight * sums[2])


@subroutine
def _relax_fluxes(
    times: Times, k: Constraint, c: Coefficients, u: Flow, count: int, theta: float, work: Workspace
) -> None:
    found, drive = work.minimiser, work.drive
    _, species, packs, fields, points, _ = u.transport.shape
    for pack in range(packs):
        time = load(times.weights, pack)
        for i in range(species):
            for a in range(1, fields):
                m = u.transport, work.offsets[0, :count], ((i * packs + pack) * fields + a) * points
                sums = _relax_flux(*m, drive.transport[i, pack, a], found.keep_m[i, pack], theta, time, work)
                _count_flux(work, TRANSPORT, k.weights[i] / c.sigma_m * time, sums)
        for p in range(u.source.shape[1]):
            s = u.source, work.offsets[1, :count], (p * packs + pack) * points
            sums = _relax_flux(*s, drive.source[p, pack], found.keep_s[p, pack], theta, time, work)
            _count_flux(work, REACTION, k.reaction_weights[p] / c.sigma_s[p] * time, sums)


@subroutine
def _relax_end(k: Constraint, c: Coefficients, varrho: Array, count: int, theta: float, work: Workspace) -> None:
    """The step of the barycenter ϱ, where there is one. Leaves the weighted ρᵢ(1) − ρᵢ⁰ in work.end."""
    ceiling, movement, change = np.inf, 0.0, 0.0
    for value in c.ceiling:
        ceiling = min(ceiling, value)
    for point in range(count):
        weight, place = work.weights[point], work.places[point]
        if not k.target.size:
            old = new = varrho.flat[place]
            sigma = k.sigma_end * work.minimiser.step_scale[0, point]
            for i in range(k.weights.size):
                new -= sigma * k.weights[i] * work.end[i // WIDTH, 0, point, i % WIDTH]
            new = work.room[point] * min(max(new, 0.0), ceiling)
            relaxed = new if theta == 1 else old + theta * (new - old)
            varrho.flat[place] = 0.0 if abs(relaxed) < 1e-100 else relaxed
            movement, change = movement + work.metric[point] * (new - old) ** 2, change + weight * abs(new - old)
        for i in range(k.weights.size):
            end = k.target[i, place] if k.target.size else varrho.flat[place]
            work.end[i // WIDTH, 0, point, i % WIDTH] = weight * (end - k.initial[i, place])
    work.sums[MOVEMENT, 0] += movement / k.sigma_end
    work.sums[CHANGE, 0] += change


@subroutine
def _add_residual(
    cells: Cells, times: Times, k: Constraint, block: CellBlock, residual: Array, work: Workspace
) -> None:
    """The transpose of `_differentiate`."""
    transport, source = work.drive
    (species, packs, fields, _, _), count = transport.shape, len(block.cells) * cells.weights.shape[1]
    for i in range(species):
        for point in range(count):
            last = splat(0.0)
            for pack in range(packs):
                last += load(times.end_slope, pack) * load(work.line, (i, pack, 0, point))
                store(transport, (i, pack, 0, point), splat(0.0))
            work.end[i // WIDTH, 0, point, i % WIDTH] += total(last)
        for p in range(source.shape[0]):
            for pack in range(packs if k.gamma[i, p] else 0):
                for point in range(count):
                    at = i, pack, 0, point
                    store(transport, at, load(transport, at) + k.gamma[i, p] * load(source, (p, pack, point)))
        _add_in_time(times.slope_transposed, times.reach[1], work.line[i], transport[i], count)
    for n in range(residual.shape[1]):
        inner = n < species * packs
        weighted = transport[n // packs, n % packs] if inner else work.end[n - species * packs]
        integrate(cells, block, weighted, fields - 1 if inner else 0, residual, n, work.scratch)


@kernel
def sweep(
    prox: Any,
    cells: Cells,
    times: Times,
    k: Constraint,
    c: Coefficients,
    u: Flow,
    varrho: Array,
    extrapolated: Array,
    residual: Array,
    theta: float,
    batch: Indices,
    work: Workspace,
) -> None:
    """Move (u, ϱ) by θ times the way to the prox on the cells in `batch`, and add their part of the new residual."""
    points = cells.weights.shape[1]
    size = len(work.places) // points
    for start in range(0, len(batch), size):
        block = block_at(batch, start, size)
        count = len(block.cells) * points
        _locate(cells, k, block, u, work)
        _differentiate(cells, times, k, block, extrapolated, work)
        _shift(c, u, count, work)
        prox(c, work.places[:count], work.drive, work.minimiser)
        _relax_density(times, k, c, u.transport, count, theta, work)
        _relax_fluxes(times, k, c, u, count, theta, work)
        _relax_end(k, c, varrho, count, theta, work)
        _add_residual(cells, times, k, block, residual, work)


@kernel
def extrapolate(phi: Array, ascent: Array, residual: Array, weights: Array, step: float, theta: float) -> float:
    """With δφ = step × ascent: ascent = φ + 2δφ, and φ += θ δφ. Returns Σ wᵢ rᵢ·δφᵢ, and clears r."""
    energy = splat(0.0)
    for dof in range(phi.shape[0]):
        row = splat(0.0)
        for pack in range(phi.shape[1]):
            old, delta = load(phi, (dof, pack)), step * load(ascent, (dof, pack))
            row += load(weights, pack) * delta * load(residual, (dof, pack))
            store(phi, (dof, pack), old + theta * delta)
            store(ascent, (dof, pack), old + 2.0 * delta)
            store(residual, (dof, pack), splat(0.0))
        energy += row
    return total(energy)
