"""The masses must agree in what the reactions conserve, on each connected part of the domain. Otherwise φ diverges."""

import logging
from dataclasses import replace

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.densities.data import Data
from fenicsbary.domain.cleaning import position
from fenicsbary.domain.connectivity import part_integrals
from fenicsbary.errors import InputError
from fenicsbary.planning.admissible import labels
from fenicsbary.problem.masses import averaged, matched
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import allreduce

log = logging.getLogger("fenicsbary")

# A part with less than this share of every density holds only tails.
_NEGLIGIBLE = 1e-4
# With reactions the masses are part of the problem, so they are corrected only by what quadrature error can explain.
_SAMPLING_ERROR = 0.02
# Without reactions, a rescaling by less than this gets a note and no warning.
_NOTEWORTHY = 0.05


def balanced(model: Model, data: Data, count: int, part: Indices) -> Data:
    """Rescale the inputs where that is the natural reading, and refuse them where it is not. Collective.

    The domain has `count` connected parts, and `part` has each cell's.
    """
    points = data.points

    def where(p: int) -> str:
        if count == 1:
            return ""
        weights = (part == p)[:, None] * points.weights
        centre = allreduce(points.comm, np.einsum("cq,cqx->x", weights, points.x)) / allreduce(
            points.comm, weights.sum()
        )
        return f" on the part of the domain around {position(centre, 3)}"

    masses = part_integrals(points, data.ends, part, count)
    tails = (masses < _NEGLIGIBLE * masses.sum(axis=1, keepdims=True)).all(axis=0) & (count < 0.1 / _NEGLIGIBLE)
    wanted = matched(model, masses)
    if model.reactions:
        unmatched = (np.abs(wanted - masses) > _SAMPLING_ERROR * masses).any(axis=0)
        if (unmatched & ~tails).any():
            p = int(np.argmax(unmatched & ~tails))
            raise InputError(
                f"the masses {_listed(masses[:, p])}{where(p)} cannot be matched: reaction.network conserves a "
                "combination of them that differs at the two ends.\n"
                '  Set `mass` for each density, or use a network that allows the change, such as "growth".'
            )
        wanted[:, unmatched] = 0
    else:
        starved = masses / masses.sum(axis=1, keepdims=True) < 1e-3 * wanted / wanted.sum(axis=1, keepdims=True)
        starved &= wanted > _NEGLIGIBLE * wanted.sum(axis=1, keepdims=True)
        if starved.any():
            row, p = np.argwhere(starved)[0]
            raise InputError(
                f"{labels(model)[row]} is zero{where(p)}, where another density has mass. Mass cannot cross between "
                f"the domain's {count} separate parts.\n"
                '  Give it mass there, join the parts, or let mass grow with reaction.network = "growth".'
            )
        wanted[averaged(model, (masses <= 0).astype(float)) > 0] = 0
    report(masses, wanted)
    factors = np.divide(wanted, masses, out=np.zeros_like(masses), where=masses > 0)
    read = masses if data.read is None else data.read * masses / masses.sum(axis=1, keepdims=True)
    return replace(data.with_ends(data.ends * factors[:, part, None]), read=read, part=part)


def report(masses: Array, wanted: Array) -> None:
    """Tell the user of the rescaling from `masses` to `wanted`, both (end, part)."""
    before, after = masses.sum(axis=1), wanted.sum(axis=1)
    if (change := np.abs(after / before - 1).max()) > _NOTEWORTHY:
        log.warning(
            f"the masses {_listed(before)} cannot flow into each other, so they are rescaled to {_listed(after)}.\n"
            "  Set `mass` for each density to choose them, or reaction.alpha to let them change."
        )
    elif change > 1e-6:
        log.info(f"The masses are evened out by up to {100 * change:.2g}%, to {_listed(after)}.")
    if np.abs(masses / before[:, None] - wanted / after[:, None]).sum(axis=1).max() > 1e-3:
        log.warning(
            f"the densities divide their mass differently among the domain's {masses.shape[1]} separate parts.\n"
            "  Mass cannot cross between them, so each part is rescaled on its own."
        )


def _listed(masses: Array) -> str:
    return ", ".join(f"{mass:.6g}" for mass in masses)
