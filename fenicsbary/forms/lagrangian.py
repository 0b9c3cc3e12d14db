"""The problem in UFL. Equation numbers are the paper's. On a spacetime mesh the last coordinate is time.

The φ step (28a) maximises 𝓛(u, ϱ, φ + δφ) − ½|δφ|²_A over δφ, so its operator and residual are derivatives of
the two forms here.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
import dolfinx
from dolfinx.fem import Constant, Function

from fenicsbary.forms.factors import gauss_measure
from fenicsbary.forms.formulas import as_ufl
from fenicsbary.problem.model import Model


@dataclass(frozen=True)
class Fields:
    """u = (ρ, m, s) on the Gauss points (27), and the data. The last three are constant in time."""

    rho: Function  # (species,)
    m: Function  # (species, axis)
    s: Function  # (reaction,)
    rho_start: Function  # ρ⁰
    rho_end: Function  # ϱ for every species, or the targets of a distance
    volume_factor: Function  # multiplies H: 0 in an obstacle, else the point's true weight over that of the Gauss rule


@dataclass(frozen=True)
class Network:
    weights: Expr  # wᵢ
    reaction_weights: Expr  # ωₚ
    gamma: Expr  # (species, reaction), equation (11)


def energy(mesh: dolfinx.mesh.Mesh, model: Model, u: Fields, network: Network, x: Sequence[Expr], t: Expr) -> Expr:
    """The integrand of H, equation (18b), at the place x and the time t."""
    place, total = dict(zip("xyz", [*x, Constant(mesh, 0.0), Constant(mesh, 0.0)]), t=t), 0
    for i, species in enumerate(model.species):
        rho = u.rho[i]
        v1 = as_ufl(species.mobility, mesh, rho=rho) if species.mobility else rho
        cost = _kinetic(ufl.dot(u.m[i, :], u.m[i, :]), v1) + Constant(mesh, species.beta) * rho * ufl.ln(rho)  # (14)
        if species.running_cost:
            cost += as_ufl(species.running_cost, mesh, rho=rho, **place)
        total += network.weights[i] * cost
    for p, reaction in enumerate(model.reactions):
        sides = [[rho for rho, g in zip(u.rho, reaction.gamma) if sign * g > 0] for sign in (1, -1)]
        v2 = Constant(mesh, reaction.alpha) * _mean(model.mean, *sides)
        total += network.reaction_weights[p] * _kinetic(u.s[p] ** 2, v2)
    return ufl.conditional(u.volume_factor > 0, u.volume_factor * total, 0)


def lagrangian(mesh: dolfinx.mesh.Mesh, degree: int, model: Model, u: Fields, phi: Expr, network: Network) -> ufl.Form:
    """𝓛 = H(u) − (u, Dφ) + ⟨ϱ, φ(1)⟩ − ⟨ρ⁰, φ(0)⟩, equation (18a), by the Gauss rule (22, 23)."""
    dx, ds = gauss_measure("dx", mesh, degree), gauss_measure("ds", mesh, degree)
    (start, end), (*x, t) = _ends(mesh), ufl.SpatialCoordinate(mesh)
    rate, gradient, affinity = _derivative(phi, network)
    w, omega = network.weights, network.reaction_weights
    pairing = sum(w[i] * (u.rho[i] * rate[i] + ufl.dot(u.m[i, :], gradient[i])) for i in range(len(phi)))
    pairing += sum(omega[p] * u.s[p] * affinity[p] for p in range(len(affinity)))
    boundary = sum(w[i] * (end * u.rho_end[i] - start * u.rho_start[i]) * phi[i] for i in range(len(phi)))
    return (energy(mesh, model, u, network, x, t) - pairing) * dx + boundary * ds


def proximal_term(mesh: dolfinx.mesh.Mesh, degree: int, phi: Expr, network: Network, terminal: Expr) -> ufl.Form:
    """½|φ|²_A = ½(Dφ, Dφ) + ½⟨Σφ(1), Σφ(1)⟩. `terminal` is 0 for a distance, which has no ϱ."""
    # Full integration: with k Gauss points the operator has hourglass modes.
    dx, ds = gauss_measure("dx", mesh, degree + 1), gauss_measure("ds", mesh, degree + 1)
    rate, gradient, affinity = _derivative(phi, network)
    w, omega = network.weights, network.reaction_weights
    square = sum(w[i] * (rate[i] ** 2 + ufl.dot(gradient[i], gradient[i])) for i in range(len(phi)))
    square += sum(omega[p] * affinity[p] ** 2 for p in range(len(affinity)))
    return square / 2 * dx + terminal * _ends(mesh)[1] * ufl.dot(w, phi) ** 2 / 2 * ds


def potential_step(
    coupling: ufl.Form, proximal: ufl.Form, delta: Function, test: Expr, trial: Expr
) -> tuple[ufl.Form, ufl.Form]:
    """The operator of equation (30), and its residual r − A δφ, from 𝓛 and the proximal term as forms in `delta`.

    `test` and `trial` are the directions to differentiate in: a scalar argument times a choice of species.
    """
    residual = expand_derivatives(ufl.derivative(coupling - proximal, delta))
    operator = expand_derivatives(ufl.derivative(ufl.derivative(proximal, delta), delta))
    directions = dict(zip(operator.arguments(), (test, trial), strict=True))
    return ufl.replace(operator, directions), ufl.replace(residual, directions)


def _kinetic(square: Expr, mobility: Expr) -> Expr:
    return ufl.conditional(mobility > 0, square / (2 * mobility), 0)


def _mean(mean: str, reactants: list[Expr], products: list[Expr]) -> Expr | float:
    """V₂/α, equation (13). The logarithmic mean is taken between the geometric means of the two sides."""
    if mean == "logmean" and reactants and products:
        a, b = (sum(map(ufl.ln, side)) / len(side) for side in (reactants, products))
        h = (a - b) / 2  # (eᵃ − eᵇ)/(a − b), without its cancellation
        return ufl.exp((a + b) / 2) * ufl.conditional(abs(h) < 1e-4, 1 + h * h / 6, ufl.sinh(h) / h)
    rho, count = reactants + products, len(reactants + products)
    if mean in ("logmean", "geometric"):
        return ufl.exp(sum(map(ufl.ln, rho)) / count)
    return {"arithmetic": sum(rho) / count, "harmonic": count / sum(1 / r for r in rho)}.get(mean, 1)


def _derivative(phi: Expr, network: Network) -> tuple[list[Expr], list[Expr], list[Expr]]:
    """Dφ = (∂ₜφ, ∇φ, Γᵀφ), equation (17), the last in the weighted inner products."""
    w, omega, gamma = network.weights, network.reaction_weights, network.gamma
    species, time = range(len(phi)), ufl.grad(phi).ufl_shape[1] - 1
    return (
        [phi[i].dx(time) for i in species],
        [ufl.as_vector([phi[i].dx(axis) for axis in range(time)]) for i in species],
        [sum(gamma[i, p] * w[i] * phi[i] for i in species) / omega[p] for p in range(len(omega))],
    )


def _ends(mesh: dolfinx.mesh.Mesh) -> tuple[Expr, Expr]:
    """The indicators of t = 0 and t = 1 on the boundary."""
    forward = ufl.FacetNormal(mesh)[mesh.topology.dim - 1]
    return ufl.conditional(forward < -0.5, 1, 0), ufl.conditional(forward > 0.5, 1, 0)
