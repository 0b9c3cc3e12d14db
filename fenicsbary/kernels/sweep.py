"""The one pass over the state in an iteration. On each cell: Dφ̃, the prox, relaxation, and the next residual.

A row of the potential holds, for one space dof, each species' values at the Gauss times, and then their values at
t = 1. So φ at the Gauss times is there to be read, and only ∂ₜφ needs a matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsbary.kernels.gradient import Cells, integrate, interpolate
from fenicsbary.kernels.jit import kernel, subroutine
from fenicsbary.kernels.lanes import WIDTH, Lanes, formula, load, splat, store, total
from fenicsbary.kernels.prox import Coefficients, Flow, Minimiser

Array = NDArray[np.float64]

# What a sweep adds up, with the weights wᵢ and ωₚ. Squares are divided by their σ.
SUMS = ("transport", "reaction", "running", "movement", "flux", "mass", "square", "change")
TRANSPORT, REACTION, RUNNING, MOVEMENT, FLUX, MASS, SQUARE, CHANGE = range(len(SUMS))


class Times(NamedTuple):
    """The time factor of D. Lanes past the last Gauss time are 0."""

    weights: Array  # (pack, lane)
    slope: Array  # (time, pack, lane): what the value at one Gauss time adds to ∂ₜφ at each
    slope_transposed: Array
    end_slope: Array  # (pack, lane): what the value at t = 1 adds


class Coupling(NamedTuple):
    weights: Array  # (species,)
    reaction_weights: Array  # (reaction,)
    gamma: Array  # (species, reaction)
    initial: Array  # (species, cell, point)
    target: Array  # the same, or empty for a barycenter
    room: Array  # (cell, point): 0 in an obstacle, else 1
    sigma_end: float


class Workspace(NamedTuple):
    drive: Flow  # Dφ̃ on the way in; on the way out, the weighted state that Dᵀ acts on
    end: Array  # (pack, 1, point, lane), with the species along the lanes
    minimiser: Minimiser
    line: Array  # (pack, lane)
    scratch: Array
    sums: Array


@subroutine
def _differentiate(cells: Cells, times: Times, k: Coupling, cell: int, phi: Array, work: Workspace) -> None:
    """work.drive = Dφ, and work.end = φ(1)."""
    transport, source = work.drive
    species, packs, fields, points, _ = transport.shape
    for n in range(phi.shape[1]):
        inner = n < species * packs
        out = transport[n // packs, n % packs] if inner else work.end[n - species * packs]
        interpolate(cells, cell, phi, n, out, fields - 1 if inner else 0, work.scratch)
    for p in range(source.shape[0]):
        for pack in range(packs):
            for point in range(points):
                affinity = splat(0.0)
                for i in range(species):
                    affinity += k.gamma[i, p] * k.weights[i] * load(transport, (i, pack, 0, point))
                store(source, (p, pack, point), affinity * (1 / k.reaction_weights[p]))
    for i in range(species):
        for point in range(points):
            last = work.end[i // WIDTH, 0, point, i % WIDTH]
            for pack in range(packs):
                store(
                    work.line,
                    pack,
                    _in_time(times.slope, pack, transport[i], point) + last * load(times.end_slope, pack),
                )
            for pack in range(packs):
                store(transport, (i, pack, 0, point), load(work.line, pack))


@subroutine
def _in_time(matrix: Array, pack: int, fields: Array, point: int) -> Lanes:
    """One pack of a matrix (time, pack, lane) applied along the time axis of fields[:, 0, point, :]."""
    even = odd = splat(0.0)
    for source in range(fields.shape[0]):
        for lane in range(0, WIDTH, 2):
            even += fields[source, 0, point, lane] * load(matrix, (source * WIDTH + lane, pack))
            odd += fields[source, 0, point, lane + 1] * load(matrix, (source * WIDTH + lane + 1, pack))
    return even + odd


@formula
def _relaxed(old: Lanes, new: Lanes, theta: Lanes) -> Lanes:
    value = old + theta * (new - old)
    # Empty regions decay geometrically, and subnormal numbers are very slow.
    return theta.equals(1).select(new, (abs(value) < 1e-100).select(0, value))


@subroutine
def _relax_density(
    cells: Cells, times: Times, k: Coupling, c: Coefficients, cell: int, u: Flow, theta: float, work: Workspace
) -> None:
    found, drive = work.minimiser, work.drive.transport
    running = movement = mass = square = splat(0.0)
    for i in range(drive.shape[0]):
        for pack in range(drive.shape[1]):
            for point in range(drive.shape[3]):
                weight, room = cells.weights[cell, point] * load(times.weights, pack), k.room[cell, point]
                old, new = load(u.transport, (i, pack, 0, point)), room * load(found.rho, (i, pack, point))
                relaxed = _relaxed(old, new, theta)
                store(u.transport, (i, pack, 0, point), relaxed)
                # (ρ⁰, ∂ₜψ) = ⟨ρ⁰, ψ(1) − ψ(0)⟩, which brings in the initial data.
                store(drive, (i, pack, 0, point), weight * (k.initial[i, cell, point] - relaxed))
                weight *= k.weights[i]
                running += weight * room * load(found.cost, (i, pack, point))
                movement += weight * (new - old) * (new - old)
                mass += weight * new
                square += weight * new * new
    work.sums[RUNNING] += total(running)
    work.sums[MOVEMENT] += total(movement) / c.sigma_rho
    work.sums[MASS] += total(mass)
    work.sums[SQUARE] += total(square)


@subroutine
def _relax_flux(
    u: Array, drive: Array, keep: Array, sigma: float, theta: float, space: Array, room: Array, time: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """One component (point, lane) of m or s. Gives its kinetic energy, its movement² and its size²."""
    energy = movement = size = splat(0.0)
    for point in range(u.shape[0]):
        old = load(u, point)
        bar = old + sigma * load(drive, point)
        new = room[point] * load(keep, point) * bar
        relaxed = _relaxed(old, new, theta)
        store(u, point, relaxed)
        store(drive, point, -space[point] * time * relaxed)
        # At the minimiser m/V = (m̄ − m)/σ, which is safe where V = 0.
        energy += space[point] * new * (bar - new)
        movement += space[point] * (new - old) * (new - old)
        size += space[point] * new * new
    time *= 1 / sigma
    return 0.5 * time * energy, time * movement, time * size


@subroutine
def _relax_fluxes(
    cells: Cells, times: Times, k: Coupling, c: Coefficients, cell: int, u: Flow, theta: float, work: Workspace
) -> None:
    found, drive = work.minimiser, work.drive
    species, packs, fields = u.transport.shape[:3]
    transport = reaction = movement = flux = splat(0.0)
    for pack in range(packs):
        weights = cells.weights[cell], k.room[cell], load(times.weights, pack)
        for i in range(species):
            for a in range(1, fields):
                m, push, w = u.transport[i, pack, a], drive.transport[i, pack, a], k.weights[i]
                energy, moved, size = _relax_flux(m, push, found.keep_m[i, pack], c.sigma_m, theta, *weights)
                transport, movement, flux = transport + w * energy, movement + w * moved, flux + w * size
        for p in range(u.source.shape[0]):
            s, push, w = u.source[p, pack], drive.source[p, pack], k.reaction_weights[p]
            energy, moved, size = _relax_flux(s, push, found.keep_s[p, pack], c.sigma_s[p], theta, *weights)
            reaction, movement, flux = reaction + w * energy, movement + w * moved, flux + w * size
    work.sums[TRANSPORT] += total(transport)
    work.sums[REACTION] += total(reaction)
    work.sums[MOVEMENT] += total(movement)
    work.sums[FLUX] += total(flux)


@subroutine
def _relax_end(
    cells: Cells, k: Coupling, c: Coefficients, cell: int, varrho: Array, theta: float, work: Workspace
) -> None:
    """The step of the barycenter ϱ, where there is one. Leaves the weighted ρᵢ(1) − ρᵢ⁰ in work.end."""
    ceiling = np.inf
    for value in c.ceiling:
        ceiling = min(ceiling, value)
    for point in range(cells.weights.shape[1]):
        weight = cells.weights[cell, point]
        if not k.target.size:
            old = new = varrho[cell, point]
            for i in range(k.weights.size):
                new -= k.sigma_end * k.weights[i] * work.end[i // WIDTH, 0, point, i % WIDTH]
            new = k.room[cell, point] * min(max(new, 0.0), ceiling)
            relaxed = new if theta == 1 else old + theta * (new - old)
            varrho[cell, point] = 0.0 if abs(relaxed) < 1e-100 else relaxed
            work.sums[MOVEMENT] += weight * (new - old) ** 2 / k.sigma_end
            work.sums[CHANGE] += weight * abs(new - old)
        for i in range(k.weights.size):
            end = k.target[i, cell, point] if k.target.size else varrho[cell, point]
            work.end[i // WIDTH, 0, point, i % WIDTH] = weight * (end - k.initial[i, cell, point])


@subroutine
def _add_residual(cells: Cells, times: Times, k: Coupling, cell: int, residual: Array, work: Workspace) -> None:
    """The transpose of `_differentiate`."""
    transport, source = work.drive
    species, packs, fields, points, _ = transport.shape
    for i in range(species):
        for point in range(points):
            last = splat(0.0)
            for pack in range(packs):
                last += load(times.end_slope, pack) * load(transport, (i, pack, 0, point))
                tested = _in_time(times.slope_transposed, pack, transport[i], point)
                for p in range(source.shape[0]):
                    tested += k.gamma[i, p] * load(source, (p, pack, point))
                store(work.line, pack, tested)
            for pack in range(packs):
                store(transport, (i, pack, 0, point), load(work.line, pack))
            work.end[i // WIDTH, 0, point, i % WIDTH] += total(last)
    for n in range(residual.shape[1]):
        inner = n < species * packs
        weighted = transport[n // packs, n % packs] if inner else work.end[n - species * packs]
        integrate(cells, cell, weighted, fields - 1 if inner else 0, residual, n, work.scratch)


@kernel
def sweep(
    prox: Any,
    cells: Cells,
    times: Times,
    k: Coupling,
    c: Coefficients,
    flow: Flow,
    varrho: Array,
    extrapolated: Array,
    residual: Array,
    theta: float,
    batch: NDArray[np.int64],
    work: Workspace,
) -> None:
    """Move (u, ϱ) by θ times the way to the prox on the cells in `batch`, and add their part of the new residual."""
    for cell in batch:
        u = Flow(flow.transport[cell], flow.source[cell])
        _differentiate(cells, times, k, cell, extrapolated, work)
        prox(c, cell, u, work.drive, work.minimiser)
        _relax_density(cells, times, k, c, cell, u, theta, work)
        _relax_fluxes(cells, times, k, c, cell, u, theta, work)
        _relax_end(cells, k, c, cell, varrho, theta, work)
        _add_residual(cells, times, k, cell, residual, work)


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
