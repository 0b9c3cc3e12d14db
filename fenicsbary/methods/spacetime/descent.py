"""The (u, ϱ) step of one level: the compiled sweep, bound to a problem and its state."""

from functools import partial
from typing import NamedTuple

import numba
import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.kernels import sweep
from fenicsbary.kernels.gradient import block_size
from fenicsbary.kernels.jit import in_precision, packs, specialise
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.kernels.prox import Coefficients, Flow, Terms, minimiser, prox_kernel
from fenicsbary.methods.spacetime.state import State, as_rows
from fenicsbary.methods.spacetime.steps import Steps
from fenicsbary.methods.spacetime.tensor_product import pack_count
from fenicsbary.planning.admissible import Range
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import allreduce
from fenicsbary.runtime.threads import ThreadPool


class Sums(NamedTuple):
    """Integrals over spacetime at u⁺, with the weights of `metric_weights`."""

    transport: float  # |m|²/2V₁
    reaction: float  # s²/2V₂
    running: float  # β ρ log ρ + F
    movement: float  # |u⁺ − u|²/σ, with ϱ
    flux: float  # |m|²/σ + s²/σ
    mass: float  # ρ
    square: float  # ρ²
    change: float  # |ϱ⁺ − ϱ|, over space
    violation: float  # r·A⁻¹r, before the step


def metric_weights(model: Model) -> tuple[Array, Array]:
    """wᵢ and ωₚ, scaled so that the wᵢ have a mean of 1, as in the paper.

    They weight the multipliers φᵢ as well as the energy, so that all species converge at the same rate.
    """
    mean = model.weights.mean()
    return model.weights / mean, model.reaction_weights / mean


class Descent:
    """The step in (u, ϱ).

    The φ solver reads `residual`, which is the constraint's residual r at the current state, and writes A⁻¹r to
    `ascent`. Both are (dof, pack, lane), like φ.
    """

    def __init__(self, model: Model, data: Data, bounds: Range, state: State, steps: Steps, pool: ThreadPool) -> None:
        spacetime, points = state.spacetime, data.points
        self.state, self.pool = state, pool
        self.residual, self.ascent = (packs(*state.phi.shape[:2], dtype=spacetime.dtype) for _ in range(2))
        weights, reaction_weights = metric_weights(model)
        self._row_weights = packs(spacetime.row_packs, dtype=spacetime.dtype)
        self._row_weights.reshape(-1)[spacetime.columns] = weights[:, None]
        self._coupling = sweep.Constraint(
            weights,
            reaction_weights,
            model.gamma,
            _by_place(data.initial),
            np.empty((0, 0)) if data.target is None else _by_place(data.target),
            np.ones(state.varrho.size) if data.blocked is None else np.where(data.blocked.ravel(), 0.0, 1.0),
            np.ones(len(state.varrho)) if steps.step_scale is None else steps.step_scale,
            steps.end,
        )
        terms = prox_terms(model)
        times = np.pad(spacetime.time.points, (0, -spacetime.time.point_count % WIDTH), "edge").reshape(-1, WIDTH)
        x = np.ascontiguousarray(points.x).reshape(-1, 3) if terms.running_costs else np.empty((0, 3))
        self._coefficients = in_precision(prox_coefficients(model, steps, bounds, x, times), spacetime.dtype)
        self._work = [_workspace(state) for _ in range(pool.size)]
        cell_dofs = spacetime.space.cell_dofs
        # Cells are visited in an order that keeps their dofs close in memory. DOLFINx's own order does so, but a box
        # numbers its dofs differently.
        order = np.argsort(cell_dofs[:, 0], kind="stable") if points.domain.box else np.arange(len(cell_dofs))
        self._rounds = pool.schedule(cell_dofs, order)

        work, prox = self._work[0], prox_kernel(terms)
        prox_types = tuple(map(numba.typeof, (self._coefficients, work.places, work.u_bar, work.minimiser)))
        specialise(prox, *prox_types)
        # The prox is passed by its address, which numba would otherwise look up on every call.
        self._operators = (
            numba.types.CompileResultWAP(prox.overloads[prox_types]),
            in_precision(spacetime.space.cells(points.degree), spacetime.dtype),
            in_precision(spacetime.times, spacetime.dtype),
        )
        prox_type = numba.types.FunctionType(numba.types.none(*prox_types))
        self._sweep = specialise(sweep.sweep, prox_type, *self._arguments(1.0)[1:], 1.0, self._rounds[0][0], work)
        self._extrapolate = specialise(
            sweep.extrapolate, state.phi, self.ascent, self.residual, self._row_weights, 1.0, 1.0
        )
        self(theta=0.0)  # A step of length 0 computes the first residual.

    def __call__(self, theta: float, gain: float = 1.0) -> Sums:
        """Apply the φ step that is in `ascent`, and take the step in (u, ϱ). Collective.

        Every σ is multiplied by `gain`, δφ is divided by it, and all unknowns are relaxed by θ.
        """
        potentials, arguments = (self.state.phi, self.ascent, self.residual), self._arguments(gain)
        energies = self.pool.split(
            lambda run: self._extrapolate(*(p[run] for p in potentials), self._row_weights, 1 / gain, theta),
            len(self.ascent),
        )
        for work in self._work:
            work.sums[:] = 0
        for batches in self._rounds:
            self.pool.map(lambda task: self._sweep(*arguments, theta, *task), zip(batches, self._work))
        sums = np.sum([work.sums for work in self._work], axis=(0, 2))
        return Sums(*allreduce(self.state.spacetime.space.comm, [*sums, sum(energies)]).tolist())

    def _arguments(self, gain: float) -> tuple[object, ...]:
        c, state = self._coefficients, self.state
        coupling = self._coupling._replace(sigma_end=gain * self._coupling.sigma_end)
        c = c._replace(sigma_rho=gain * c.sigma_rho, sigma_m=gain * c.sigma_m, sigma_s=gain * c.sigma_s)
        c = in_precision(c, state.spacetime.dtype)
        return *self._operators, coupling, c, state.flow, state.varrho, self.ascent, self.residual

    @property
    def rows(self) -> tuple[Array, Array]:
        """`residual` and `ascent` as (dof, column)."""
        return as_rows(self.residual), as_rows(self.ascent)


def prox_coefficients(model: Model, steps: Steps, bounds: Range, x: Array, t: Array) -> Coefficients:
    weights, reaction_weights = metric_weights(model)
    side = np.sign(model.gamma if model.mean == "logmean" else np.abs(model.gamma)).astype(np.int64)
    own, opposite = (((side[:, None] == sign * side) & (side != 0)).sum(axis=1) for sign in (1, -1))
    return Coefficients(
        sigma_rho=steps.rho,
        sigma_m=steps.m,
        sigma_s=steps.s,
        beta=np.array([species.beta for species in model.species]),
        floor=bounds.floor,
        ceiling=bounds.ceiling,
        alpha=model.alphas,
        relative_weight=reaction_weights / weights[:, None],
        side=side,
        share=1 / np.maximum(own, 1),
        opposite_share=(opposite > 0) / np.maximum(opposite, 1),
        last_species=len(side) - 1 - np.argmax(side[::-1] != 0, axis=0),
        x=x,
        t=t,
    )


def prox_terms(model: Model) -> Terms:
    """The terms that the prox must be compiled with. Plain transport has none, and takes the cubic."""
    mobilities = tuple(s.mobility.text if s.mobility else "rho" for s in model.species)
    running_costs = tuple(s.running_cost.text if s.running_cost else "0" for s in model.species)
    terms = Terms(
        True,
        model.mean if model.reactions else "",
        mobilities if set(mobilities) != {"rho"} else (),
        running_costs if set(running_costs) != {"0"} else (),
    )
    return terms if any(terms[1:]) or any(species.beta for species in model.species) else Terms()


def _workspace(state: State) -> sweep.Workspace:
    species, time_packs, fields, points, _ = state.flow.transport.shape[1:]
    reactions, nodes = state.flow.source.shape[1], state.spacetime.space.cell_dofs.shape[1]
    count, dtype = block_size(points) * points, state.spacetime.dtype
    zeros = partial(packs, dtype=dtype)
    return sweep.Workspace(
        Flow(zeros(species, time_packs, fields, count), zeros(reactions, time_packs, count)),
        zeros(pack_count(species), 1, count),
        minimiser(species, reactions, time_packs, count, dtype),
        zeros(species, time_packs, 1, count),
        np.zeros(count, np.uint64),
        np.zeros(count, dtype),
        np.zeros(count, dtype),
        np.zeros(count, dtype),
        np.zeros((3, count), np.int64),
        zeros(2, fields - 1, block_size(points) * nodes),
        packs(len(sweep.SUMS)),
    )


def _by_place(densities: Array) -> Array:
    return np.ascontiguousarray(densities).reshape(len(densities), -1)
