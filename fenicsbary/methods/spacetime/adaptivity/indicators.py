"""What a spacetime run measures on its own iterate to estimate its errors. All functions are collective.

The discrete densities are polynomials that jump between cells, in space and in time, where the true ones do not. So
the jumps show what the grid fails to resolve, with no further solve. `estimates` turns the measures into errors.
"""

import math

import numpy as np
from numpy.polynomial.legendre import legvander

from fenicsbary.arrays import Array
from fenicsbary.domain.axis import Axis
from fenicsbary.domain.space import Space
from fenicsbary.forms.elements import gauss_rule
from fenicsbary.methods.error_model import stated
from fenicsbary.methods.protocols import Errors
from fenicsbary.methods.spacetime.adaptivity.active_set import ActiveSet
from fenicsbary.methods.spacetime.adaptivity.estimates import BarycenterIndicators, DistanceIndicators, PathIndicators
from fenicsbary.methods.spacetime.adaptivity.iterate_history import movement
from fenicsbary.methods.spacetime.descent import Sums
from fenicsbary.methods.spacetime.run_state import RunState
from fenicsbary.methods.spacetime.scheme import Scheme
from fenicsbary.methods.spacetime.state import as_rows
from fenicsbary.runtime.ranks import allreduce

# The missing coefficient counts only up to these shares of the jump that it causes, and of the coefficient before it.
# Anything more is noise from cell to cell, which more time points would not change.
_SHARE_OF_JUMP, _SHARE_OF_HIGHEST = 0.75, 0.6


def estimate(scheme: Scheme, now: RunState, varrho: Array, sums: Sums) -> Errors:
    """The errors of the present iterate. `varrho` is ϱ⁺ on the whole domain."""
    model, data, space = scheme.model, scheme.data, scheme.levels[-1].space
    if scheme.resting.any():
        # An input that is known not to move is itself the answer, so nothing needs to be estimated.
        exact, points = data.initial[scheme.resting.argmax()], data.points
        miss = 0 if model.is_distance else points.integrate(abs(varrho - exact)) / points.integrate(exact)
        return Errors(float(miss), 0.0, scheme.loss)

    weights = model.weights / model.weights.sum()
    spacing = _spacing(scheme, data.ends[0] if model.is_distance else varrho)
    missing, jump, highest, change = (_coefficients(now.active) @ weights).tolist()
    missing = min(missing, _SHARE_OF_JUMP * jump, _SHARE_OF_HIGHEST * highest)
    shared = PathIndicators(
        constraint=now.history[-1].constraint_residual if now.history else 1.0,
        time_degree=scheme.time.degree,
        missing=missing,
        travel=math.sqrt(max(2 * sums.transport / sums.mass, 0)) / spacing,
        blur=math.sqrt(min(species.beta for species in model.species)) / spacing,
    )
    if model.is_distance:
        # A small change of the objective, over the squared distance, is the relative change of the distance.
        square = 2 * (sums.transport + sums.reaction) or 1
        objectives = [record.objective for record in now.history[len(now.history) // 2 :]]
        of_distance = DistanceIndicators(
            **vars(shared),
            swing=float(np.ptp(objectives or [0])) / square,
            sampling=_cost_of_rough_ends(now.active, bool(model.reactions)) / square,
            paths=_roughness(now.active.state.spacetime.space, _mean_density(now.active, weights)),
            reacting=min(2 * sums.reaction / square, 1),
        )
        return stated(of_distance)

    # A curved surface can concentrate smooth inputs onto a few vertices, which the mode filter then hides.
    hidden = scheme.unresolved_fraction(varrho) if scheme.unresolved_fraction else 0.0
    has_walls = data.blocked is not None
    of_barycenter = BarycenterIndicators(
        **vars(shared),
        **movement(now.iterates, len(now.history), varrho, data.points)._asdict(),
        has_coarse_start=now.stage > 0,
        widths=change * scheme.time.cells,
        degree=data.points.degree,
        decay=missing / (highest or 1),
        inputs=float(weights @ [_roughness(space, rho) for rho in data.initial]),
        barycenter=max(_roughness(space, varrho), hidden),
        loss=scheme.loss,
        contact=_contact(now.active, weights) if has_walls else 0.0,
        slope=spacing * _variation(space, varrho) if has_walls else 0.0,
    )
    return stated(of_barycenter)


def _rough_part(space: Space, rho: Array) -> Array:
    """What no continuous function holds of ρ. The lumped projection blurs, so it is taken off twice."""
    rest = rho - space.values(space.continuous(rho))
    return rest - space.values(space.continuous(rest))


def _roughness(space: Space, rho: Array) -> float:
    """The L1 norm of the rough part, as a share of the mass."""
    return _share(space, _rough_part(space, rho), rho)


def _variation(space: Space, rho: Array) -> float:
    """The L1 norm of ∇ρ, over the mass."""
    return _share(space, np.linalg.norm(space.gradient(space.continuous(rho)[None])[0], axis=-1), rho)


def _contact(active: ActiveSet, weights: Array) -> float:
    """The share of the paths' mass that lies so near an obstacle that its continuous projection reaches inside."""
    assert active.data.blocked is not None
    space, rho = active.state.spacetime.space, _mean_density(active, weights)
    return _share(space, space.values(space.continuous(rho)) * active.data.blocked, rho)


def _share(space: Space, part: Array, rho: Array) -> float:
    norm, mass = space.points.integrate(np.abs([part, rho]))
    return float(norm / (mass or 1))


def _mean_density(active: ActiveSet, weights: Array) -> Array:
    """ρ (cell, point), on average over the species and the time points."""
    spacetime = active.state.spacetime
    times = spacetime.pack(np.full(spacetime.time.point_count, 1 / spacetime.time.point_count))
    return np.asarray(np.einsum("cspql,pl->cqs", active.state.flow.transport[:, :, :, 0], times) @ weights)


def _cost_of_rough_ends(active: ActiveSet, has_reactions: bool) -> float:
    """∫|φ r| at t = 0 and 1, where r is the rough part of the density given there.

    The Gauss points know a density only up to about r, and φ is the derivative of the objective by that density.
    """
    spacetime, points, cost = active.state.spacetime, active.data.points, 0.0
    space, columns = spacetime.space, as_rows(active.state.phi)[:, spacetime.columns]
    for t, ends in enumerate(np.split(active.data.ends, 2)):
        potentials = space.values((columns @ (spacetime.time.from_nodes(t)[0] @ spacetime.to_nodal)).T)
        for phi, rho in zip(potentials, ends, strict=True):
            # Without reactions the masses are rescaled to agree, so a constant in φ has no effect.
            level = 0 if has_reactions else points.integrate(phi * rho) / (points.integrate(rho) or 1)
            cost += float(points.integrate(abs((phi - level) * _rough_part(space, rho))))
    return cost


def _spacing(scheme: Scheme, rho: Array) -> float:
    """The spacing of the Gauss points where the mass of ρ is, since a mesh may be graded."""
    points = scheme.data.points
    sizes = points.weights.mean(axis=1, keepdims=True) ** (1 / points.domain.dimension)
    total, mass = points.integrate(np.abs([sizes * rho, rho]))
    return float(total / mass) if mass else points.spacing


def _coefficients(active: ActiveSet) -> Array:
    """(quantity, species): the four quantities of `_from_path` in L1, for a mass of 1, averaged over the time cells."""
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
        else:
            # On uneven cells ρ oscillates in modes that φ cannot see. They are no error of time, and testing against
            # the basis of φ removes them.
            dofs, testing = space.testing(cells)
            tested[dofs] += testing @ found.swapaxes(0, 1).reshape(found.shape[1], -1)
    if tested is not None:
        holders = space.combined(np.ones(len(tested)), np.add)
        totals += ((1 / holders) @ np.abs(space.combined(tested, np.add))).reshape(totals.shape)
    totals = allreduce(data.points.comm, totals).reshape(count, 4, -1).mean(axis=2)
    return np.asarray(totals.T / np.maximum(data.points.integrate(data.initial + end) / 2, 1e-300))


def _from_path(time: Axis) -> Array:
    """The matrix from ρ at t = 0, at the Gauss times and at t = 1 to four quantities of each time cell.

    They are the first Legendre coefficient that ρ lacks, the jump at the cell's end, the highest coefficient that ρ
    has, and the change of ρ across the cell.
    """
    k, cells, unit = time.degree, np.eye(time.cells), np.eye(time.point_count + 2)
    legendre = np.linalg.inv(legvander(2 * gauss_rule(k)[0] - 1, k - 1))
    rows = (*legvander([-1, 1], k - 1) @ legendre, legendre[-1])
    starts, ends, last = (np.kron(cells, row) @ unit[1:-1] for row in rows)
    jumps = np.vstack([starts, unit[-1]]) - np.vstack([unit[0], ends])
    # The scheme equals Gauss collocation, whose ρ is continuous in time and has one more Legendre coefficient. That
    # coefficient closes the jump at a cell's start, so each cell's follows from that of the cell before.
    missing = np.cumsum(jumps[:-1] * (-1) ** (k * np.arange(time.cells))[:, None], axis=0)
    # Late cells count for more. Entropy smooths a sharp input in the first instants, and ϱ does not depend on how.
    late = 2 * np.arange(1, time.cells + 1)[:, None] / time.cells
    return np.vstack([missing, late * jumps[1:], (late - 1 / time.cells) * last, ends - starts]).T
