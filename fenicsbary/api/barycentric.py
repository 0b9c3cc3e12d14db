"""Barycentric coordinates, after Werenski, Jiang, Tasissa, Aeron and Murphy (2022).

The target is the barycenter with weights w when Σ wᵢvᵢ = 0 on it, with vᵢ its first velocity towards density i.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from mpi4py import MPI

from fenicsbary.api.arguments import Options, as_list, plain
from fenicsbary.api.functions import Density, _communicator, distance
from fenicsbary.arrays import Array
from fenicsbary.errors import InputError
from fenicsbary.formats.labels import is_xarray
from fenicsbary.results.result import solution_of
from fenicsbary.runtime.ranks import allreduce, guarded

# The options that change the model, and the value of each that does not.
_PLAIN = {"alpha": 0, "beta": 0, "mobility": "rho", "potential": None, "max_density": None}


def coordinates(
    target: Density,
    densities: Sequence[Density] | np.ndarray,
    *,
    domain: object = None,
    comm: MPI.Intracomm | None = None,
    **options: Unpack[Options],
) -> Array:
    """The weights, summing to 1, with which `target` comes nearest to being the barycenter of `densities`.

    For plain transport on any domain; masses play no part. The rest is as for `barycenter`.

    >>> import fenicsbary as fb
    >>> left, between, right = (f"exp(-200*(x - {centre})**2)" for centre in (0.3, 0.4, 0.7))
    >>> fb.coordinates(between, [left, right], bounds=[[0, 1]]).round(2).tolist()
    [0.75, 0.25]
    """
    comm = _communicator(comm, domain, target, densities)
    with guarded(comm):
        others, given = plain(densities), _of_plain_transport(options)
        others = as_list(others) if is_xarray(others) else others
        if not isinstance(others, list | np.ndarray) or not len(others):
            raise InputError("the densities are not a list.\n  Write coordinates(target, [first, second]).")
        try:
            result = distance([_one(target)] * len(others), [*map(_one, others)], domain=domain, comm=comm, **given)
        except InputError as error:
            if not re.search(r'(density|target) ["\d]', str(error)):
                raise
            note = (
                'These are distances from the target: it is each "density" here, and your densities are the "targets".'
            )
            raise InputError(f"{error}\n  {note}") from None
        solution = solution_of(result)
        data = solution.plan.data
        velocities = solution.velocity(0.0) * np.sqrt(data.initial[0] * data.points.weights)[..., None]
        return _least_on_simplex(allreduce(comm, np.tensordot(velocities, velocities, ((1, 2, 3), (1, 2, 3)))))


def _of_plain_transport(options: Mapping[str, Any]) -> dict[str, Any]:
    for key, neutral in _PLAIN.items():
        if any(value not in (None, neutral) for value in np.ravel(np.array(options.get(key), dtype=object))):
            raise InputError(
                f"coordinates are for plain transport, and {key} makes it another model.\n  Leave {key} out: "
                "with it, the velocities from a barycenter to its inputs no longer average to 0."
            )
    return {"mass": 1} | {key: value for key, value in options.items() if key not in _PLAIN}


def _one(density: Any) -> Any:
    """In a list of densities, `distance` would take a list of numbers for a row of one array."""
    return np.asarray(density) if isinstance(density, list | tuple) else density


def _least_on_simplex(gram: Array) -> Array:
    """The minimiser of w·Gw over the simplex: that of w·Gw + (Σw − 1)² over w ≥ 0, rescaled to sum to 1.

    A small ridge term shares ties evenly.
    """
    from scipy.optimize import nnls

    root = np.linalg.cholesky(gram / (gram.max() or 1) + 1e-10 * np.eye(len(gram))).T
    weights = nnls(np.vstack([root, np.ones(len(gram))]), np.eye(len(gram) + 1)[-1])[0]
    return np.asarray(weights / weights.sum())
