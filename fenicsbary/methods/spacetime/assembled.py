"""The forms of `forms/lagrangian.py`, filled with a state and assembled by DOLFINx."""

from collections.abc import Callable, Iterator

import numpy as np
import ufl
import dolfinx
from dolfinx.fem import Constant, Function

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.domain.mesh import CELL_NAMES
from fenicsbary.forms.assembly import compiled
from fenicsbary.forms.elements import density_element, tensor_order
from fenicsbary.forms.factors import gauss_measure
from fenicsbary.forms.lagrangian import Fields, Network, energy, lagrangian
from fenicsbary.methods.spacetime.extruded import Extruded, can_extrude
from fenicsbary.methods.spacetime.state import State
from fenicsbary.methods.spacetime.tensor_product import Spacetime
from fenicsbary.problem.model import Model


class Problem:
    """The Lagrangian on the extruded mesh. As in the paper, its weights have a mean of 1."""

    def __init__(self, model: Model, spacetime: Spacetime) -> None:
        self.extruded = extruded = Extruded(spacetime)
        mesh, degree = extruded.mesh, spacetime.time.degree
        self.u, self.network = _coefficients(mesh, degree, model, mesh.topology.dim - 1)
        self.phi = Function(extruded.potentials((spacetime.species,)))
        self.lagrangian = lagrangian(mesh, degree, model, self.u, self.phi, self.network)

    def assign(self, state: State, data: Data) -> None:
        """Copy u, ϱ and the inputs into the form's coefficients. φ is left as it is."""
        frame = data.points.frame()[..., : data.points.domain.dimension, :]
        for function, values in _values(self.u, state, data, lambda m: np.einsum("cqxa,ciaqt->cixqt", frame, m)):
            self.extruded.assign(function, values)


def objective(model: Model, data: Data, state: State) -> float:
    """J, which is 𝓛 at φ = 0. Where no extruded mesh exists, H is summed over the Gauss times. Collective."""
    points, time = data.points, state.spacetime.time
    if can_extrude(state.spacetime):
        problem = Problem(model, state.spacetime)
        problem.assign(state, data)
        total = dolfinx.fem.assemble_scalar(compiled(problem.lagrangian)).real
    else:
        mesh, total = points.domain.mesh, 0.0
        (u, network), t = _coefficients(mesh, points.degree, model, points.domain.dimension), Constant(mesh, 0.0)
        integrand = energy(mesh, model, u, network, list(ufl.SpatialCoordinate(mesh)), t)
        form = compiled(integrand * gauss_measure("dx", mesh, points.degree))
        fields = list(_values(u, state, data, lambda m: m))
        for step, (t.value, weight) in enumerate(zip(time.points, time.weights)):
            for function, values in fields:
                space = function.function_space
                rows = function.x.array.reshape(-1, space.dofmap.index_map_bs)
                dofs = space.dofmap.list[:, tensor_order(space.ufl_element())]
                rows[dofs] = values[..., step % values.shape[-1]].reshape(len(dofs), rows.shape[1], dofs.shape[1]).mT
            total += weight * dolfinx.fem.assemble_scalar(form).real
    return float(points.comm.allreduce(total) * model.weights.mean())


def _coefficients(mesh: dolfinx.mesh.Mesh, degree: int, model: Model, axes: int) -> tuple[Fields, Network]:
    count, gamma, reaction_weights = len(model.species), model.gamma, model.reaction_weights / model.weights.mean()
    if not model.reactions:  # UFL has no empty vectors.
        gamma, reaction_weights = np.zeros((count, 1)), np.ones(1)
    shapes = (count,), (count, axes), (gamma.shape[1],), (count,), (count,), ()
    elements = (density_element(CELL_NAMES[mesh.topology.dim], degree, shape) for shape in shapes)
    return (
        Fields(*(Function(dolfinx.fem.functionspace(mesh, element)) for element in elements)),
        Network(*(Constant(mesh, value) for value in (model.weights / model.weights.mean(), reaction_weights, gamma))),
    )


def _values(u: Fields, state: State, data: Data, turn: Callable[[Array], Array]) -> Iterator[tuple[Function, Array]]:
    """Each field with its values (cell, *shape, point, time).

    `turn` takes m from the frame of the Gauss points to the components that the form uses.
    """
    arrays, points = state.read(np.arange(len(state.varrho))), data.points
    end = np.broadcast_to(state.varrho, data.initial.shape) if data.target is None else data.target
    yield u.rho, arrays["transport"][:, :, 0]
    yield u.m, turn(arrays["transport"][:, :, 1:])
    if arrays["source"].shape[1]:
        yield u.s, arrays["source"]
    yield u.rho_start, data.initial.swapaxes(0, 1)[..., None]
    yield u.rho_end, end.swapaxes(0, 1)[..., None]
    # At degree 1 a point's weight is its cell's true volume, which the form's one-point rule misses.
    volume_factor = points.weights / points.rule_weights() * (True if data.blocked is None else ~data.blocked)
    yield u.volume_factor, volume_factor[..., None]
