"""The first iterate of a level. All functions are collective."""

import numpy as np
from mpi4py import MPI

from fenicsbary.densities.data import Data
from fenicsbary.domain.points import GaussPoints
from fenicsbary.errors import InputError
from fenicsbary.problem.model import Model
from fenicsbary.solver.records import Restart
from fenicsbary.spacetime.spacetime import Spacetime
from fenicsbary.spacetime.state import State, as_rows, zero_state
from fenicsbary.spacetime.transfer import Transfer


def at_rest(state: State, model: Model, data: Data) -> None:
    """The paper's start: each density stays where it is, and ϱ is their arithmetic mean."""
    state.flow.transport[:, :, :, 0] = data.initial.swapaxes(0, 1)[:, :, None, :, None]
    state.varrho[...] = 0 if model.is_distance else data.initial.mean(axis=0)


def absorb_units(state: State, model: Model, data: Data) -> None:
    """The unit of ρ adds a constant to the entropy's slope. With ∂ₜφ set to match, the iterates do not see the unit."""
    typical = data.points.integrate(data.ends**2).sum() / data.points.integrate(data.ends).sum()
    slopes = np.log(typical) * np.array([species.beta for species in model.species])
    as_rows(state.phi)[:, state.spacetime.columns] = np.outer(slopes, np.append(state.spacetime.time.points, 1) - 1)


def from_coarser(coarser: State, spacetime: Spacetime) -> State:
    state = zero_state(spacetime, coarser.flow.source.shape[1])
    Transfer(coarser.spacetime.space.points, spacetime.space.points).prolong(coarser, state)
    return state


def from_checkpoint(state: State, restart: Restart) -> None:
    ids = state.spacetime.space.points.domain.cell_ids
    for cells in state.batches():
        state.write(cells, restart.read(ids[cells]))


def from_result(state: State, earlier: State) -> None:
    """The earlier run had a mesh of its own, which must be this one again, or a box that this one refines."""
    old, new = earlier.spacetime.space.points, state.spacetime.space.points
    nested = False
    if (coarse := old.domain.box) and (fine := new.domain.box):
        nested = coarse.bounds == fine.bounds and not np.mod(fine.cells, coarse.cells).any()
    elif old.shape[0] == new.shape[0] and old.domain.dimension == new.domain.dimension:
        old, x = GaussPoints(new.domain, old.degree), old.x
        nested = np.allclose(old.x, x, rtol=0, atol=1e-3 * np.abs(x).max(initial=0))
    alike = earlier.spacetime.species == state.spacetime.species and earlier.spacetime.space.comm.size == new.comm.size
    if not new.comm.allreduce(nested and alike, MPI.LAND):
        raise InputError(
            "initial: the earlier result has another mesh, rank count or number of densities.\n"
            "  Give both runs the same domain and cells, or leave `initial` out."
        )
    Transfer(old, new).prolong(earlier, state)
