"""Where the densities may lie, and whether the problem is convex there. All functions are collective."""

import logging
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.errors import InputError
from fenicsbary.problem.expression import Expression
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import allreduce

log = logging.getLogger("fenicsbary")


class Range(NamedTuple):
    floor: float  # positive, since the prox takes logarithms
    ceiling: Array  # (species,)


def labels(model: Model) -> list[str]:
    """The names of the rows of `Data.ends`, for messages."""
    names = [f'density "{species.name}"' for species in model.species]
    return names + [f"the target of {name}" for name in names if model.is_distance]


def density_range(model: Model, data: Data, relative: tuple[float, float]) -> Range:
    """The bounds on ρ, within `relative` times the inputs' peak.

    It refuses inputs above them, and warns of a mobility that is not concave or a running cost that is not convex.
    """
    comm, count = data.points.comm, len(model.species)
    peaks = allreduce(comm, data.ends.max(axis=(1, 2), initial=0), MPI.MAX)
    peak = float(peaks.max())
    limits = np.array([_end_of_mobility(s.mobility, peak) if s.mobility else np.inf for s in model.species])
    ceiling = np.minimum(limits, model.max_density)
    for row, name in enumerate(labels(model)):
        if peaks[row] > ceiling[i := row % count] * (1 + 1e-9):
            cause = "its mobility vanishes at" if limits[i] < model.max_density else "constraints.max_density is"
            raise InputError(
                f"{name} reaches {peaks[row]:.6g}, but {cause} {ceiling[i]:.6g}, so the problem has no solution.\n"
                "  Raise that limit, or lower the density with its `mass`."
            )
    for species, top in zip(model.species, ceiling, strict=True):
        rho = np.linspace(0, min(top, 4 * peak), 130)[1:-1]
        if species.mobility and _is_not_convex(-species.mobility.evaluate(rho=rho)):
            _warn_not_convex(species.mobility, "concave")
        if species.running_cost:
            _check_running_cost(species.running_cost, rho, data)
    return Range(relative[0] * peak, np.minimum(ceiling, relative[1] * peak))


def _end_of_mobility(mobility: Expression, peak: float) -> float:
    """The least ρ > 0 at which V₁ is no longer positive."""
    rho = peak * np.geomspace(1e-9, 1e9, 1000)
    for _ in range(6):
        values = mobility.evaluate(rho=rho)
        if (values > 0).all():
            return np.inf
        if (first := int(np.argmin(values > 0))) == 0:
            raise InputError(
                f"{mobility.place} = {mobility.text!r} is not positive for small rho, so nothing could move.\n"
                '  Use a positive, concave formula, such as "rho*(1 - rho/4)".'
            )
        rho = np.linspace(rho[first - 1], rho[first], 1000)
    return float(rho[0])


def _check_running_cost(cost: Expression, rho: Array, data: Data) -> None:
    x = data.points.x.reshape(-1, 3)
    x = x[:: max(1, len(x) // 997), :, None, None]
    values = cost.evaluate(x=x[:, 0], y=x[:, 1], z=x[:, 2], t=np.linspace(0.01, 0.99, 5)[:, None], rho=rho)
    undefined, is_not_convex = allreduce(data.points.comm, [not np.isfinite(values).all(), _is_not_convex(values)])
    if undefined:
        raise InputError(
            f"{cost.place} = {cost.text!r} is not finite everywhere for rho from 0 to {rho[-1]:.3g}.\n"
            "  Change it, or keep rho where it is defined with constraints.max_density."
        )
    if is_not_convex:
        _warn_not_convex(cost, "convex")


def _is_not_convex(values: Array) -> bool:
    """Whether these evenly spaced values fail to be convex along their last axis."""
    with np.errstate(invalid="ignore"):
        return bool((np.diff(values, 2) < -1e-12 * np.abs(values).max(axis=-1, keepdims=True)).any())


def _warn_not_convex(formula: Expression, wanted: str) -> None:
    log.warning(
        f"{formula.place} = {formula.text!r} is not {wanted} in rho.\n"
        "  The problem is then not convex: the run may not converge, or may stop at a local minimum."
    )
