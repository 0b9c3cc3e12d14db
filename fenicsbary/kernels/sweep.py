"""The one pass over the state in an iteration. On each block of cells: Dφ̃, the prox, relaxation, and the next residual.

This is the paper's step (36), with its D (17). The NumPy versions are in `spacetime/operators.py` and `energy.py`.

A row of the potential holds, for one space dof, each species' values at the Gauss times, and then their values at
t = 1. So φ at the Gauss times is there to be read, and only ∂ₜφ needs a matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.gradient import CellBlock, Cells, block_at, integrate, interpolate
from fenicsbary.kernels.jit import kernel, subroutine
from fenicsbary.kernels.lanes import WIDTH, Lanes, formula, load, set_flushing, splat, store, total, widened
from fenicsbary.kernels.prox import Coefficients, Flow, Minimiser
from fenicsbary.kernels.tracing import Index, Memory, prefetch, span, traced

# What a sweep adds up, with the weights wᵢ and ωₚ. Squares are divided by their σ.
SUMS = ("transport", "reaction", "running", "movement", "flux", "mass", "square", "change")
TRANSPORT, REACTION, RUNNING, MOVEMENT, FLUX, MASS, SQUARE, CHANGE = range(len(SUMS))


class Times(NamedTuple):
    """The temporal part of the operator D. Lanes past the last Gauss time are 0."""

    weights: Array  # (pack, lane)
    slope: Array  # (time, pack, lane): what the value at one Gauss time adds to ∂ₜφ at each
    slope_transposed: Array
    # (2, pack, 2): for `slope` and its transpose, and for each pack of the result, the start and stop of the packs that
    # contribute to it. The other blocks of the matrix are zero.
    reach: Indices
    end_slope: Array  # (pack, lane): what the value at t = 1 adds


class Constraint(NamedTuple):
    """The data of the continuity equation, and of the step in ϱ."""

    weights: Array  # (species,)
    reaction_weights: Array  # (reaction,)
    gamma: Array  # (species, reaction)
    initial: Array  # (species, place), where a place is a flat index in (cell, point)
    target: Array  # the same, or empty for a barycenter
    is_open: Array  # (place,): 0 in an obstacle, else 1
    step_scale: Array  # (cell,): the local step scale, which multiplies every σ
    sigma_end: float  # σ for ϱ


class Workspace(NamedTuple):
    """One thread's work arrays, for the points of one block of cells."""

    u_bar: Flow  # first Dφ̃, then ū, and last the new state times the quadrature weights, for Dᵀ to act on
    end: Array  # (pack, 1, point, lane): values at t = 1, with the species along the lanes
    minimiser: Minimiser
    line: Array  # (species, pack, 1, point, lane): ∂ₜφ̃, and later the weighted ρ⁰ − ρ that ∂ₜᵀ acts on
    places: NDArray[np.uint64]  # (point,)
    weights: Array  # (point,): of the quadrature in space
    metric: Array  # (point,): the quadrature weight over the local step scale
    is_open: Array  # (point,)
    # (3, point): the index of the point's first pack in the state's transport and in its source, and that of the same
    # point of the next block, to prefetch.
    offsets: Indices
    scratch: Array
    sums: Array  # (sum, lane)


@subroutine
def _locate(cells: Cells, k: Constraint, block: CellBlock, u: Flow, work: Workspace) -> None:
    """Fill in the workspace's weights, step scales and offsets for this block."""
    _, species, packs, fields, points, _ = u.transport.shape
    for n, cell in enumerate(block.cells):
        step_scale, inverse = k.step_scale[cell], 1 / k.step_scale[cell]
        for point in range(points):
            at, place = point * len(block.cells) + n, np.uint64(cell * points + point)
            work.places[at], work.weights[at], work.is_open[at] = place, cells.weights[cell, point], k.is_open[place]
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
    """Dφ: ∂ₜφ in work.line, the rest in work.u_bar, and φ(1) in work.end."""
    transport, source = work.u_bar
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
    """work.u_bar = ū = u + σ Dφ. The prox starts from the last ρ."""
    (transport, source), step_scale = work.u_bar, work.minimiser.step_scale[0]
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
def _shift_flux(u: Array, offsets: Indices, first: int, sigma: float, step_scale: Array, u_bar: Array) -> None:
    for point in range(len(offsets)):
        store(u_bar, point, load(u, offsets[point] + first) + sigma * step_scale[point] * load(u_bar, point))


@formula
def _relaxed(old: Lanes, new: Lanes, theta: Lanes) -> Lanes:
    return theta.equals(1).select(new, old + theta * (new - old))


@subroutine
def _relax_density(
    times: Times, k: Constraint, c: Coefficients, u: Array, count: int, theta: float, work: Workspace
) -> None:
    """ρ += θ(ρ⁺ − ρ). Leaves the weighted ρ⁰ − ρ in work.line."""
    found, (_, species, packs, fields, points, _) = work.minimiser, u.shape
    for i in range(species):
        for pack in range(packs):
            first, time = (i * packs + pack) * fields * points, load(times.weights, pack)
            running = movement = mass = square = splat(0.0)
            for point in range(count):
                prefetch(u, work.offsets[2, point] + first)
                at, weight, is_open = work.offsets[0, point] + first, work.weights[point], work.is_open[point]
                old, new = load(u, at), is_open * load(found.rho, (i, pack, point))
                relaxed = _relaxed(old, new, theta)
                store(u, at, relaxed)
                # (ρ⁰, ∂ₜψ) = ⟨ρ⁰, ψ(1) − ψ(0)⟩, which brings in the initial data.
                store(work.line, (i, pack, 0, point), weight * time * (k.initial[i, work.places[point]] - relaxed))
                running += weight * is_open * load(found.cost, (i, pack, point))
                movement += work.metric[point] * (new - old) * (new - old)
                mass += weight * new
                square += weight * new * new
            time *= k.weights[i]
            _accumulate(work, RUNNING, time * running)
            _accumulate(work, MOVEMENT, time * (1 / c.sigma_rho) * movement)
            _accumulate(work, MASS, time * mass)
            _accumulate(work, SQUARE, time * square)


@subroutine
def _accumulate(work: Workspace, kind: int, amount: Lanes) -> None:
    store(work.sums, np.int64(kind), load(work.sums, np.int64(kind)) + widened(amount))


@subroutine
def _relax_flux(
    u: Array, offsets: Indices, first: int, u_bar: Array, keep: Array, theta: float, time: Lanes, work: Workspace
) -> tuple[Lanes, Lanes, Lanes]:
    """Relax one component of m or s, and leave minus its weighted value in `u_bar`.

    Returns three integrals over the block at each time: 2σ times its kinetic energy, |u⁺ − u|² and |u⁺|².
    """
    energy = movement = size = splat(0.0)
    for point in range(len(offsets)):
        if u.ndim == 6:  # The transport, not the source.
            prefetch(u, work.offsets[2, point] + first)
        at, weight, bar = offsets[point] + first, work.weights[point], load(u_bar, point)
        old, new = load(u, at), work.is_open[point] * load(keep, point) * bar
        relaxed = _relaxed(old, new, theta)
        store(u, at, relaxed)
        store(u_bar, point, -weight * time * relaxed)
        # At the minimiser m/V = (m̄ − m)/σ, which is safe where V = 0.
        energy += work.metric[point] * new * (bar - new)
        movement += work.metric[point] * (new - old) * (new - old)
        size += work.metric[point] * new * new
    return energy, movement, size


@subroutine
def _accumulate_flux(work: Workspace, kind: int, weight: Lanes, sums: tuple[Lanes, Lanes, Lanes]) -> None:
    _accumulate(work, kind, 0.5 * weight * sums[0])
    _accumulate(work, MOVEMENT, weight * sums[1])
    _accumulate(work, FLUX, weight * sums[2])


@subroutine
def _relax_fluxes(
    times: Times, k: Constraint, c: Coefficients, u: Flow, count: int, theta: float, work: Workspace
) -> None:
    found, u_bar = work.minimiser, work.u_bar
    _, species, packs, fields, points, _ = u.transport.shape
    for pack in range(packs):
        time = load(times.weights, pack)
        for i in range(species):
            for a in range(1, fields):
                m = u.transport, work.offsets[0, :count], ((i * packs + pack) * fields + a) * points
                sums = _relax_flux(*m, u_bar.transport[i, pack, a], found.keep_m[i, pack], theta, time, work)
                _accumulate_flux(work, TRANSPORT, k.weights[i] / c.sigma_m * time, sums)
        for p in range(u.source.shape[1]):
            s = u.source, work.offsets[1, :count], (p * packs + pack) * points
            sums = _relax_flux(*s, u_bar.source[p, pack], found.keep_s[p, pack], theta, time, work)
            _accumulate_flux(work, REACTION, k.reaction_weights[p] / c.sigma_s[p] * time, sums)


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
            new = work.is_open[point] * min(max(new, 0.0), ceiling)
            varrho.flat[place] = new if theta == 1 else old + theta * (new - old)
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
    transport, source = work.u_bar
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
    was_flushing = set_flushing(True)  # Empty regions decay geometrically, down to subnormal numbers.
    for start in range(0, len(batch), size):
        block = block_at(batch, start, size)
        count = len(block.cells) * points
        _locate(cells, k, block, u, work)
        _differentiate(cells, times, k, block, extrapolated, work)
        _shift(c, u, count, work)
        prox(c, work.places[:count], work.u_bar, work.minimiser)
        _relax_density(times, k, c, u.transport, count, theta, work)
        _relax_fluxes(times, k, c, u, count, theta, work)
        _relax_end(k, c, varrho, count, theta, work)
        _add_residual(cells, times, k, block, residual, work)
    set_flushing(was_flushing)


@kernel
def extrapolate(phi: Array, ascent: Array, residual: Array, weights: Array, step: float, theta: float) -> float:
    """With δφ = step × ascent, overwrite `ascent` with φ̃ = φ + 2δφ, and relax φ += θ δφ.

    Returns Σ wᵢ rᵢ·δφᵢ, and clears the residual r. The arrays are (dof, pack, lane), and `weights` is (pack, lane).
    """
    energy = splat(0.0)
    for dof in range(phi.shape[0]):
        row = splat(0.0)
        for pack in range(phi.shape[1]):
            old, delta = load(phi, (dof, pack)), step * load(ascent, (dof, pack))
            row += load(weights, pack) * delta * load(residual, (dof, pack))
            store(phi, (dof, pack), old + theta * delta)
            store(ascent, (dof, pack), old + 2.0 * delta)
            store(residual, (dof, pack), splat(0.0))
        energy += widened(row)
    return total(energy)
