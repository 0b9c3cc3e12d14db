"""The control problem: who moves, at what cost, and who reacts with whom."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.errors import InputError
from fenicsbary.problem.config import Config, DensityTable, Mean, ReactionTable
from fenicsbary.problem.expression import Expression

# A density of weight 0 still gets its path to the barycenter, which it no longer pulls.
LEAST_WEIGHT = 1e-9


@dataclass(frozen=True)
class Species:
    name: str
    weight: float  # wᵢ
    beta: float
    mobility: Expression | None  # V₁(rho); None is ρ
    running_cost: Expression | None  # F(rho, x, y, z, t)


@dataclass(frozen=True)
class Reaction:
    """One column of Γ, with V₂ = alpha × the model's mean of the species that take part."""

    gamma: tuple[float, ...]
    alpha: float


@dataclass(frozen=True)
class Model:
    species: tuple[Species, ...]
    reactions: tuple[Reaction, ...] = ()
    mean: Mean = "logmean"
    max_density: float = np.inf
    is_distance: bool = False

    @property
    def weights(self) -> Array:
        """wᵢ. They sum to 1 for a barycenter, and are all 1 for a distance."""
        return np.array([species.weight for species in self.species])

    @property
    def gamma(self) -> Array:
        """Γ: (species, reaction)."""
        return np.array([r.gamma for r in self.reactions], dtype=np.float64).reshape(-1, len(self.species)).T.copy()

    @property
    def alphas(self) -> Array:
        return np.array([reaction.alpha for reaction in self.reactions], dtype=np.float64)

    @property
    def reaction_weights(self) -> Array:
        """ωₚ: the mean weight of the species in each reaction."""
        takes_part = self.gamma != 0
        return self.weights @ takes_part / takes_part.sum(axis=0)


def build_model(config: Config) -> Model:
    is_distance = config.problem.kind == "distance"
    weights = np.array([table.weight for table in config.density], dtype=np.float64)
    weights = np.ones_like(weights) if is_distance else weights / weights.max()
    if not is_distance:
        weights = np.maximum(weights / weights.sum(), LEAST_WEIGHT)
    cap = config.constraints.max_density
    return Model(
        tuple(map(_species, config.density, weights.tolist())),
        _reactions(config.reaction, len(weights)),
        config.reaction.mobility,
        np.inf if cap is None else cap,
        is_distance,
    )


def _species(table: DensityTable, weight: float) -> Species:
    place = f'density "{table.name}": '
    mobility = running_cost = None
    if table.mobility.strip() != "rho":
        mobility = Expression(table.mobility, ("rho",), place + "mobility")
    if table.potential is not None:
        running_cost = Expression(table.potential, ("rho", "x", "y", "z", "t"), place + "potential")
    return Species(table.name, weight, float(table.beta), mobility, running_cost)


def _reactions(table: ReactionTable, count: int) -> tuple[Reaction, ...]:
    if table.alpha == 0 and isinstance(table.network, str):
        return ()  # Γ has count² entries or more, which many densities without reactions need not pay for.
    gamma = _stoichiometry(table, count)
    if np.ndim(table.alpha) and np.size(table.alpha) != gamma.shape[1]:
        raise InputError(
            f"reaction.alpha has {np.size(table.alpha)} strengths, but the network has {gamma.shape[1]} reactions.\n"
            "  Give one number, or one for each reaction."
        )
    alphas = np.broadcast_to(table.alpha, gamma.shape[1])
    reactions = tuple(
        Reaction(tuple(g.tolist()), float(a)) for g, a in zip(gamma.T, alphas, strict=True) if a > 0 and g.any()
    )
    if np.any(table.alpha) and not reactions:
        raise InputError(
            "reaction.alpha is positive, but the network has no reaction between these densities.\n"
            '  A single density reacts only with reaction.network = "growth"; a matrix needs an entry that is not 0.'
        )
    return reactions


def _stoichiometry(table: ReactionTable, count: int) -> Array:
    unit = np.eye(count)
    match table.network:
        case "cycle":
            return unit - np.roll(unit, 1, axis=0)
        case "complete":
            return np.array([unit[i] - unit[j] for i, j in combinations(range(count), 2)]).reshape(-1, count).T
        case "growth":
            return unit
    if len(table.network) != count or len({len(row) for row in table.network}) != 1:
        raise InputError(
            f"reaction.network must be a matrix with {count} rows of equal length.\n"
            "  Give Γ one row per density and one column per reaction, such as [[1], [-1]]."
        )
    return np.array(table.network, dtype=np.float64)
