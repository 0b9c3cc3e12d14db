"""The first iterate of a level. All functions are collective."""

from dataclasses import replace

import numpy as np

from fenicsbary.densities.data import Data
from fenicsbary.domain.points import GaussPoints
from fenicsbary.methods.spacetime.scheme import Scheme, Stage
from fenicsbary.methods.spacetime.state import State, as_rows, zero_state
from fenicsbary.methods.spacetime.tensor_product import Spacetime
from fenicsbary.methods.spacetime.transfer import Transfer
from fenicsbary.problem.model import Model


def at_rest(state: State, model: Model, data: Data) -> None:
    """The paper's start: each density stays where it is, and ϱ is their arithmetic mean."""
    state.flow.transport[:, :, :, 0] = data.initial.swapaxes(0, 1)[:, :, None, :, None]
    state.varrho[...] = 0 if model.is_distance else data.initial.mean(axis=0)


def free_of_units(state: State, model: Model, data: Data) -> None:
    """`at_rest`, with a φ that makes the iterates independent of the unit of ρ.

    A change of unit adds a constant to the entropy's derivative. Starting from ∂ₜφ = β log(typical ρ) cancels it.
    """
    at_rest(state, model, data)
    typical = data.points.integrate(data.ends**2).sum() / data.points.integrate(data.ends).sum()
    slopes = np.log(typical) * np.array([species.beta for species in model.species])
    as_rows(state.phi)[:, state.spacetime.columns] = np.outer(slopes, np.append(state.spacetime.time.points, 1) - 1)


def from_coarser(coarser: State, scheme: Scheme, stage: Stage) -> State:
    state = zero_state(stage.spacetime, coarser.flow.source.shape[1])
    Transfer(coarser.spacetime.space.points, stage.data.points).prolong(coarser, state)
    return with_resting(state, scheme, stage.data)


def with_resting(state: State, scheme: Scheme, data: Data) -> State:
    """Put in the exact answer for the densities that need not move."""
    for i in np.flatnonzero(scheme.resting):
        state.flow.transport[:, i] = as_rows(state.phi)[:, state.spacetime.columns[i]] = state.flow.source[...] = 0
        state.flow.transport[:, i, :, 0] = data.initial[i, :, None, :, None]
        state.varrho[...] = 0 if scheme.model.is_distance else data.initial[i]
    return state


def from_earlier(
    earlier: State, points: GaussPoints, spacetime: Spacetime, keeps_sources: bool, reactions: int
) -> State:
    """`points` are the earlier ones, on a mesh that this one equals or refines. Other reactions start from 0."""
    state = zero_state(spacetime, reactions)
    if not keeps_sources:
        earlier = replace(earlier, flow=earlier.flow._replace(source=earlier.flow.source[:, :0]))
    into = state if keeps_sources else replace(state, flow=state.flow._replace(source=state.flow.source[:, :0]))
    Transfer(points, spacetime.space.points).prolong(earlier, into)
    return state
