"""Distances between many densities."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fenicsbary.api.arguments import Options, as_list, config_of, is_stack, numbers, plain
from fenicsbary.api.functions import Density, _communicator
from fenicsbary.api.shape_warnings import about_shapes, about_stack
from fenicsbary.arrays import Array, Indices
from fenicsbary.batches import solve_pairs
from fenicsbary.config import check_config
from fenicsbary.errors import InputError, warn
from fenicsbary.formats.labels import is_xarray
from fenicsbary.problem.config import Config, ProblemTable
from fenicsbary.runtime.ranks import agreeing

_OF_A_DENSITY = ("names", "mass", "beta", "mobility", "potential")


def distances(
    sources: Iterable[Density] | ArrayLike,
    targets: Iterable[Density] | ArrayLike | None = None,
    *,
    paired: bool = False,
    domain: object = None,
    comm: MPI.Intracomm | None = None,
    **options: Unpack[Options],
) -> Array:
    """The `distance` from each source to each target, as an array (source, target).

    Without targets it is the symmetric matrix of the sources. If `paired`, it is the vector of the distances from each
    source to its own target. The options are those of `distance`, and hold for all pairs. All ranks of `comm` call
    this together, with the same densities, and each gets the whole array.

    >>> import numpy as np, fenicsbary as fb
    >>> x = (np.arange(64) + 0.5) / 64
    >>> bumps = [np.exp(-200 * (x - centre) ** 2) for centre in (0.3, 0.4, 0.7)]
    >>> fb.distances(bumps, mass=1).round(2).tolist()
    [[0.0, 0.1, 0.4], [0.1, 0.0, 0.3], [0.4, 0.3, 0.0]]
    """
    given = {"sources": sources} if targets is None else {"sources": sources, "targets": targets}
    given = {name: list(side) if isinstance(side, Iterator | ValuesView) else side for name, side in given.items()}
    comm = _communicator(comm, domain, *given.values())
    with agreeing(comm):
        config, counts = batch_config({name: _densities(name, side) for name, side in given.items()}, domain, options)
        # With entropy or a potential, mass moves even from a density to itself.
        pairs = _pairs(counts, paired, any(table.beta or table.potential for table in config.density))
    if len(set(comm.allgather((*counts, bool(paired))))) > 1:
        raise InputError("the ranks were given different numbers of densities.\n  Give all the same, or each its comm.")
    found = solve_pairs(config, pairs, comm).distances if sum(counts) else np.empty(0)
    if targets is not None:
        return found if paired else found.reshape(counts)
    matrix = np.zeros(2 * counts)
    matrix[*pairs.T] = matrix[*pairs.T[::-1]] = found
    return matrix


def batch_config(sides: Mapping[str, Any], domain: object, options: Mapping[str, Any]) -> tuple[Config, list[int]]:
    """All densities in one config, each named after its argument and its place there; and how many each side has."""
    for key in options.keys() & {"callback", "initial"}:
        raise InputError(f"{key} is for a single distance.\n  Leave it out, or call `distance` on each pair.")
    shared = {key: _for_all(key, value) if key in _OF_A_DENSITY else value for key, value in options.items()}
    sources, targets, *_ = *sides.values(), []
    try:
        config = config_of(sources, targets, domain, shared)
    except InputError:
        _name_the_unreadable(sides)
        raise
    groups = dict(zip(sides, (config.density, config.target)))
    tables = [replace(table, name=f"{side}[{k}]") for side, group in groups.items() for k, table in enumerate(group)]
    config = replace(config, density=tuple(tables), target=(), problem=ProblemTable("barycenter"))
    if tables and (doubt := about_shapes(config := check_config(config))):
        warn(doubt)
    return config, [len(group) for group in groups.values()]


def _name_the_unreadable(sides: Mapping[str, Any]) -> None:
    for side, densities in sides.items():
        for place, density in enumerate(densities if isinstance(densities, list) else ()):
            try:
                config_of([density], [], None, {})
            except InputError as error:
                raise InputError(f"{side}[{place}]: {error}") from None


def _for_all(key: str, value: Any) -> Any:
    if not isinstance(value := numbers(value), list | np.ndarray):
        return value
    if len(value) != 1:
        raise InputError(f"{key} has {len(value)} values, but holds for all pairs.\n  Give one, or leave it out.")
    return value[0]


def _densities(name: str, given: Any) -> Any:
    """A labelled array or a netCDF file may stack several densities, or be a single one."""
    if is_xarray(stack := plain(given)):
        return stack if len(as_list(stack)) > 1 else as_list(stack)
    if is_stack(stack) and isinstance(stack, str | os.PathLike):
        return [stack]
    if not is_stack(stack) or getattr(stack, "ndim", 2) < 2:
        raise InputError(f"the {name} are not a list of densities.\n  For a single one, write [density].")
    if doubt := about_stack(stack, None):
        warn(doubt)
    return list(stack)


def _pairs(counts: Sequence[int], paired: bool, has_diagonal: bool) -> Indices:
    """(pair, 2): places among the sources and then the targets."""
    if paired and (len(counts) == 1 or counts[0] != counts[1]):
        raise InputError(
            f"paired=True, but there are {counts[0]} sources and {sum(counts[1:])} targets.\n"
            "  Give one target for each source, or leave it out to get all distances between them."
        )
    if len(counts) == 1:
        return np.column_stack(np.triu_indices(counts[0], 0 if has_diagonal else 1))
    places = np.diag_indices(counts[0]) if paired else np.indices(counts).reshape(2, -1)
    return np.column_stack([places[0], places[1] + counts[0]])
