"""D and its transpose in plain NumPy. Equation numbers are the paper's. `kernels/sweep.py` is the compiled version.

φ is (cell, node, species, node of the time axis), as `State.read` gives it.
"""

from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.forms.elements import tensor_product
from fenicsbary.forms.factors import interval
from fenicsbary.methods.spacetime.tensor_product import Spacetime
from fenicsbary.problem.model import Model


class Unknowns(NamedTuple):
    """u = (ρ, m, s) at the Gauss points (27), or anything of its shape."""

    rho: Array  # (species, cell, point, time)
    m: Array  # (species, axis, cell, point, time), in the frame of the Gauss points
    s: Array  # (reaction, cell, point, time)

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> "Unknowns":
        """From `State.read`."""
        transport = np.moveaxis(arrays["transport"], 0, 2)
        return cls(transport[:, 0], transport[:, 1:], arrays["source"].swapaxes(0, 1))


def derivative(spacetime: Spacetime, model: Model, phi: Array) -> Unknowns:
    """Dφ = (∂ₜφ, ∇φ, Γᵀφ), equation (17). Γᵀ is the adjoint for the weights wᵢ and ωₚ."""
    (value, gradient), time = _in_space(spacetime), spacetime.time
    at_points = np.einsum("qn,cnik->icqk", value, phi)
    return Unknowns(
        at_points @ time.slope.T,
        np.einsum("cqan,cnik->iacqk", gradient, phi) @ time.value.T,
        np.einsum("ip,icqt->pcqt", _affinity(model), at_points @ time.value.T),
    )


def transpose(spacetime: Spacetime, model: Model, u: Unknowns) -> Array:
    """Dᵀu: each cell's part of (u, Dψ) for each basis function ψ, by the Gauss rule (23a)."""
    (value, gradient), time = _in_space(spacetime), spacetime.time
    rho, m, s = (part * spacetime.space.points.weights[..., None] * time.weights for part in u)
    sources = np.einsum("ip,pcqt->icqt", model.gamma, s)
    tested = np.einsum("qn,icqk->cnik", value, rho @ time.slope + sources @ time.value)
    return model.weights[:, None] * (tested + np.einsum("cqan,iacqk->cnik", gradient, m @ time.value))


def _affinity(model: Model) -> Array:
    """(species, reaction): γᵢₚ wᵢ/ωₚ."""
    return model.gamma * model.weights[:, None] / model.reaction_weights


def _in_space(spacetime: Spacetime) -> tuple[Array, Array]:
    """The basis functions' values (point, node) and gradients (cell, point, axis, node)."""
    points = spacetime.space.points
    line, axes = interval(points.degree, points.degree), range(points.domain.dimension)
    slopes = [tensor_product(line.slope if b == a else line.value for b in axes) for a in axes]
    metric = np.linalg.inv(points.frame().mT @ points.jacobian())
    return tensor_product(line.value for _ in axes), np.einsum("cqba,bqn->cqan", metric, slopes)
