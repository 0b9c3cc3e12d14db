"""The errors of a run, from its own iterate. All functions are collective.

The paths are discontinuous polynomials, and the truth is not. So their jumps measure what the grid fails to resolve,
at no cost of a further solve. The constants that turn jumps into errors are fitted by benchmarks/accuracy.py.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from fenicsbary.arrays import Array
from fenicsbary.domain.axis import Axis
from fenicsbary.domain.space import Space
from fenicsbary.forms.elements import gauss_rule
from fenicsbary.methods.protocols import Errors
from fenicsbary.methods.spacetime.adaptivity.active_set import ActiveSet
from fenicsbary.methods.spacetime.adaptivity.iterate_history import barycenter_error, distance_error
from fenicsbary.methods.spacetime.descent import Sums
from fenicsbary.methods.spacetime.run_state import RunState
from fenicsbary.methods.spacetime.scheme import Scheme
from fenicsbary.runtime.ranks import allreduce


class Indicators(NamedTuple):
    """L1 norms, for a mass of 1 and on average over the species."""

    missing: float  # the first Legendre coefficient of ρ that a time cell lacks
    decay: float  # that over the last one that it has
    widths: float  # the variation of ρ in time: about how many widths of its features it travels
    inputs: float  # their `roughness`
    barycenter: float  # the same
    steps: float  # the distance travelled, in Gauss points
    blur: float  # the width that entropy smooths over, in Gauss points


def estimate(scheme: Scheme, now: RunState, varrho: Array, sums: Sums) -> Errors:
    """`varrho` is ϱ⁺ on the whole domain."""
    points = scheme.data.points
    if scheme.resting.any():
        exact = scheme.data.initial[scheme.resting.argmax()]
        miss = 0 if scheme.model.is_distance else points.integrate(abs(varrho - exact)) / points.integrate(exact)
        return Errors(float(miss), 0.0, scheme.loss)
    found = indicators(scheme, now.active, varrho, sums)
    if scheme.model.is_distance:
        energy = sums.transport + sums.reaction
        return Errors(distance_error(now.history, energy), *_of_distance(found, scheme))
    return Errors(
        barycenter_error(now.iterates, now.history, varrho, points, found.widths), *_of_barycenter(found, scheme)
    )


def _in_time(found: Indicators, time: Axis) -> float:
    """The phase error of a wave that the time cells barely resolve: the slower its coefficients fall, the larger."""
    error = 1.35 * time.degree**2 * found.missing**1.5 * found.decay ** (3 * time.degree / 8) * time.cells**0.25
    # Entropy damps such waves if it blurs over a good part of a time step's way.
    return error / (1 + 1.5 * min(3 * found.blur * time.point_count / (found.steps or 1), 1))


def _of_barycenter(found: Indicators, scheme: Scheme) -> tuple[float, float]:
    degree, kept = scheme.data.points.degree, (1 + found.blur) ** -1.25
    # An edge that is sharp on the grid is blurred over the way that it goes in one time step.
    edges = 0.25 * degree**2 * kept * found.inputs * found.steps / scheme.time.point_count
    # A kink has the small late coefficients of a smooth bump, but they go on falling slowly.
    kinks = 0.3 * degree**2 * kept * math.sqrt(found.inputs * found.missing)
    in_time = math.hypot(_in_time(found, scheme.time), edges, kinks)
    # Ripples trail a rough input as it travels, for a while. Those of ϱ itself are error as they stand.
    carried = 0.9 * degree**0.5 * kept * found.inputs * min(found.steps, 32) ** 0.35
    in_space = math.hypot(
        carried, 1.2 * degree**0.3 * found.barycenter * min(found.steps, 1) ** 0.4, kept * scheme.loss
    )
    # Two densities of mass 1 differ by 2 at most.
    return in_time / math.hypot(1, in_time / 1.4), in_space / math.hypot(1, in_space / 1.4)


def _of_distance(found: Indicators, scheme: Scheme) -> tuple[float, float]:
    """Far smaller than the path's: what is misplaced by a point or two changes little of a long way."""
    degree, time = scheme.data.points.degree, scheme.time
    in_time = 0.3 * _in_time(found, time) ** 1.5 / math.sqrt(time.cells) / time.degree**0.7
    return in_time, math.hypot(0.3 * degree * found.inputs, 0.2 * scheme.loss) / max(found.steps, 1) ** 0.75


def indicators(scheme: Scheme, active: ActiveSet, varrho: Array, sums: Sums) -> Indicators:
    space, model, data = scheme.levels[-1].space, scheme.model, scheme.data
    weights = model.weights / model.weights.sum()
    ends = float(np.average([roughness(space, rho) for rho in data.ends], weights=np.resize(weights, len(data.ends))))
    barycenter = 0.0 if model.is_distance else roughness(space, varrho)
    if (
        scheme.unresolved_fraction and not model.is_distance
    ):  # A curved surface can focus smooth inputs onto a few vertices.
        barycenter = max(barycenter, scheme.unresolved_fraction(varrho))
    travel, blur = math.sqrt(max(2 * sums.transport / sums.mass, 0)), math.sqrt(min(s.beta for s in model.species))
    spacing = _spacing(scheme, data.ends[0] if model.is_distance else varrho)
    missing, jump, last, change = (_coefficients(active) @ weights).tolist()
    # Beyond these bounds it is noise from cell to cell, which more time points would not change.
    missing = min(missing, 0.75 * jump, 0.6 * last)
    return Indicators(
        missing,
        missing / (last or 1),
        change * active.state.spacetime.time.cells,
        ends,
        barycenter,
        travel / spacing,
        blur / spacing,
    )


def roughness(space: Space, rho: Array) -> float:
    """What is left of ρ when its continuous stand-in is taken off twice. Once would leave the stand-in's own blur."""
    rest = rho - space.values(space.continuous(rho))
    rest, mass = space.points.integrate(np.abs([rest - space.values(space.continuous(rest)), rho]))
    return float(rest / (mass or 1))


def _spacing(scheme: Scheme, rho: Array) -> float:
    """Of the Gauss points where the mass is, since a mesh may be graded."""
    points = scheme.data.points
    sizes = points.weights.mean(axis=1, keepdims=True) ** (1 / points.domain.dimension)
    total, mass = points.integrate(np.abs([sizes * rho, rho]))
    return float(total / mass) if mass else points.spacing


def _coefficients(active: ActiveSet) -> Array:
    """(missing coefficient, jump, last coefficient, change; species), each in L1 and on average over the time cells."""
    data, state, matrix = active.data, active.state, _from_path(active.state.spacetime.time)
    end = np.broadcast_to(state.varrho, data.initial.shape) if data.target is None else data.target
    space, count = state.spacetime.space, len(data.initial)
    totals, tested = np.zeros((count, matrix.shape[1])), None
    if not data.points.domain.box:
        tested = np.zeros((len(space.global_dofs), totals.size))
    for cells in state.batches():
        path = [data.initial[:, cells, :, None], state.density(cells).swapaxes(0, 1), end[:, cells, :, None]]
        found = np.concatenate(path, axis=-1).reshape(count, -1, len(matrix)) @ matrix
        if tested is None:
            totals += data.points.weights[cells].ravel() @ np.abs(found, out=found)
        else:  # On uneven cells ρ flickers in modes that φ cannot see. They are no error of time.
            dofs, testing = space.testing(cells)
            tested[dofs] += testing @ found.swapaxes(0, 1).reshape(found.shape[1], -1)
    if tested is not None:
        holders = space.combined(np.ones(len(tested)), np.add)
        totals += ((1 / holders) @ np.abs(space.combined(tested, np.add))).reshape(totals.shape)
    totals = allreduce(data.points.comm, totals).reshape(count, 4, -1).mean(axis=2)
    return np.asarray(totals.T / np.maximum(data.points.integrate(data.initial + end) / 2, 1e-300))


def _from_path(time: Axis) -> Array:
    """From ρ at 0, the Gauss times and 1 to those four of each time cell."""
    k, cells, unit = time.degree, np.eye(time.cells), np.eye(time.point_count + 2)
    legendre = np.linalg.inv(legvander(2 * gauss_rule(k)[0] - 1, k - 1))
    rows = (*legvander([-1, 1], k - 1) @ legendre, legendre[-1])
    starts, ends, last = (np.kron(cells, row) @ unit[1:-1] for row in rows)
    jumps = np.vstack([starts, unit[-1]]) - np.vstack([unit[0], ends])
    # The scheme is collocation, whose ρ is continuous and has one more coefficient. Each follows from the one before.
    missing = np.cumsum(jumps[:-1] * (-1) ** (k * np.arange(time.cells))[:, None], axis=0)
    # Late cells count for more: entropy smooths a sharp input at once, and ϱ owes nothing to how.
    late = 2 * np.arange(1, time.cells + 1)[:, None] / time.cells
    return np.vstack([missing, late * jumps[1:], (late - 1 / time.cells) * last, ends - starts]).T
