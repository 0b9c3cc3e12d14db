"""The Python functions. Each builds a config, and runs it as the command line does."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence, ValuesView
from typing import Unpack

from mpi4py import MPI
from numpy.typing import ArrayLike
import dolfinx

from fenicsbary.api.arguments import Options, checked_config, is_stack, listed, plain
from fenicsbary.config import check_config, with_slices
from fenicsbary.errors import InputError, warn
from fenicsbary.methods.protocols import Progress, Record
from fenicsbary.pipeline import prepare, run
from fenicsbary.problem.config import Config
from fenicsbary.problem.samples import Samples
from fenicsbary.results.result import Result, starting_point
from fenicsbary.runtime.backend import unjoined_tasks
from fenicsbary.runtime.ranks import Communicator, agreeing, guarded

Density = ArrayLike | str | os.PathLike[str] | Callable[..., ArrayLike] | dolfinx.fem.Function | Samples
Callback = Callable[[Sequence[Record]], object]


def barycenter(
    densities: Iterable[Density] | ArrayLike,
    weights: ArrayLike | None = None,
    *,
    domain: object = None,
    comm: MPI.Intracomm | None = None,
    callback: Callback | None = None,
    initial: Result | None = None,
    **options: Unpack[Options],
) -> Result:
    """The weighted barycenter of densities.

    A density is an array of 1 to 3 dimensions, a path, an expression, a function of ``x`` (3, n), `Samples`,
    or on a mesh an array of its vertices or cells, the name of one, or a DOLFINx Function. An xarray DataArray
    is placed by its coordinates, and its other dimensions stack densities. Anything else with ``__array__`` is an
    array. `domain` is a DOLFINx or PyVista
    mesh, a path, the name of a built-in shape, or the config's ``[domain]`` as a dictionary; arrays and most
    files need none. The other keywords are those of `solve`, and these keys of the config: ``names, mass, beta,
    mobility, potential`` (one for all densities, or one each), ``bounds, cells, periodic, degree, time_cells,
    time_degree, alpha, network, reaction_mobility, max_density, obstacle, method, accuracy, linear_solver,
    tolerance, max_iterations, snapshots``.

    >>> import numpy as np, fenicsbary as fb
    >>> x = (np.arange(64) + 0.5) / 64
    >>> left, right = np.exp(-200 * (x - 0.2) ** 2), np.exp(-200 * (x - 0.8) ** 2)
    >>> result = fb.barycenter([left, right], weights=[2, 1])
    >>> round(float(np.average(x, weights=np.asarray(result.barycenter))), 2)
    0.4
    """
    densities = list(densities) if isinstance(densities, Iterator | ValuesView) else densities

    def configure() -> Config:
        stack = plain(densities)
        if not is_stack(stack):
            raise InputError("the densities are not a list.\n  Write barycenter([first, second]).")
        return checked_config(stack, [], domain, options, weights)

    return _solve(configure, _communicator(comm, domain, densities), callback, initial)


def distance(
    source: Density | Sequence[Density],
    target: Density | Sequence[Density],
    *,
    domain: object = None,
    comm: MPI.Intracomm | None = None,
    callback: Callback | None = None,
    initial: Result | None = None,
    **options: Unpack[Options],
) -> Result:
    """The distance between two densities, or two lists of them, and the path. The rest is as for `barycenter`.

    >>> import fenicsbary as fb
    >>> result = fb.distance("exp(-200*(x-0.3)**2)", "exp(-200*(x-0.7)**2)", bounds=[[0, 1]], mass=1)
    >>> round(result.distance, 2)
    0.4
    """
    comm = _communicator(comm, domain, source, target)
    return _solve(lambda: checked_config(listed(source), listed(target), domain, options), comm, callback, initial)


def solve(
    config: Config,
    *,
    comm: MPI.Intracomm | None = None,
    callback: Callback | None = None,
    initial: Result | None = None,
) -> Result:
    """Solve the problem of a config from `load_config`. Nothing is written until `Result.save`.

    All ranks of `comm` call this together; it defaults to a DOLFINx mesh's own, else to ``COMM_WORLD``.
    `callback` gets the current level's history after each iteration, and stops the run by returning True on
    any rank. `initial` is an earlier result on the same domain to start from.

    >>> import pathlib, tempfile, fenicsbary as fb
    >>> text = 'domain.bounds = [[0, 1]]\\ndensity = [{expression = "1 + x"}, {expression = "2 - x"}]'
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "run.toml").write_text(text)
    ...     config = fb.load_config(f"{folder}/run.toml")
    >>> fb.solve(config).converged
    True
    """

    def configure() -> Config:
        if not isinstance(config, Config):
            kind = type(config).__name__
            raise InputError(f"solve takes a config, not a {kind}.\n  Write solve(load_config(path)).")
        return with_slices(check_config(config))

    mesh = config.domain.mesh if isinstance(config, Config) else None
    return _solve(configure, _communicator(comm, mesh), callback, initial)


def _communicator(comm: MPI.Intracomm | None, *inputs: object) -> MPI.Intracomm:
    if comm is None:
        flat = (item for given in inputs for item in (given if isinstance(given, list | tuple) else [given]))
        meshes = (given.function_space.mesh if isinstance(given, dolfinx.fem.Function) else given for given in flat)
        comm = next((mesh.comm for mesh in meshes if isinstance(mesh, dolfinx.mesh.Mesh)), None)
    if comm is None and (message := unjoined_tasks((comm := MPI.COMM_WORLD).size)):
        warn(message)
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError("comm is not a communicator that this rank is in.\n  Give an mpi4py Intracomm.")
    return Communicator(comm)


def _solve(
    configure: Callable[[], Config], comm: MPI.Intracomm, callback: Callback | None, initial: Result | None
) -> Result:
    with agreeing(comm):
        config = configure()
        if callback is not None and not callable(callback):
            raise InputError(
                "callback is not a function.\n  Give one that takes the history, and returns True to stop."
            )
        start = None if initial is None else starting_point(initial, comm)
    with guarded(comm):
        is_watched = comm.allreduce(callback is not None, MPI.LOR)
        # Only the static method can start from a static result.
        needs_iterations = is_watched and not (initial and initial.summary["method"] == "static")
        case, watch = prepare(config, comm, needs_iterations=needs_iterations), _Watch(comm, callback)
        result = run(
            case, watch if is_watched else None, initial=start, plots=config.output.plots, warns_of_shortfall=True
        )
        watch.raise_failure()
        # The barycenter is gathered now, while all ranks take part, so that later one rank may read it alone.
        _ = result.barycenter
    return result


class _Watch:
    """A callback as an observer. Its exception waits until the solver has stopped on every rank."""

    def __init__(self, comm: MPI.Intracomm, callback: Callback | None) -> None:
        self.comm, self.callback = comm, callback
        self.failures: list[BaseException] = []

    def __call__(self, progress: Progress) -> bool:
        try:
            stop = self.callback is not None and bool(self.callback(tuple(progress.history)))
        except BaseException as error:
            self.failures.append(error)
            stop = True
        return bool(self.comm.allreduce(stop, MPI.LOR))

    def raise_failure(self) -> None:
        words = self.comm.allgather(repr(self.failures[0]) if self.failures else None)
        if self.failures:
            raise self.failures.pop()
        for rank, failure in enumerate(words):
            if failure:
                raise RuntimeError(f"the callback raised {failure} on rank {rank}")
