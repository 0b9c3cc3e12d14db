"""Many distances between densities that are read once. The ranks share the pairs, and each rank's go in batches."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
import dolfinx

from fenicsbary.arrays import Array, Indices
from fenicsbary.config.checks import FLOW_KEYS
from fenicsbary.densities.data import Data
from fenicsbary.densities.mesh.native import MeshNative
from fenicsbary.densities.survey import labelled, survey
from fenicsbary.errors import AccuracyWarning, ConvergenceWarning, InputError, warn
from fenicsbary.formats.raster import Raster
from fenicsbary.maps.gradients import end_gradients
from fenicsbary.methods.choice import can_join, make_plan, solve_together, with_other_ends
from fenicsbary.methods.protocols import UNRESOLVED, Outcome, Plan, aim
from fenicsbary.problem.config import Config, DensityTable, DomainTable, ProblemTable
from fenicsbary.results.flows import live_gradients, signed
from fenicsbary.runtime.ranks import Communicator, agreeing, guarded
from fenicsbary.runtime.reuse import reusing
from fenicsbary.runtime.threads import ThreadPool, lent, threads

log = logging.getLogger("fenicsbary")

# A rank plans pairs until they hold so many values for each thread, and then solves those.
_VALUES = 2**20
_MESHES = 8  # or so many meshes, of which MPI allows only some hundreds

_last: list[tuple[DomainTable, dict[object, Any]]] = []


class Found(NamedTuple):
    objectives: Array  # (pair,)
    distances: Array
    gradients: list[Array]  # (pair, ...): the derivatives in each value of an end


def solve_pairs(
    config: Config,
    pairs: Indices,
    comm: MPI.Intracomm,
    is_loss: bool = False,
    gradients: Sequence[int] = (),
    most_threads: int | None = None,
) -> Found:
    """`pairs` (pair, 2) are places in `config.density`. Collective, and every rank gets all that is found.

    `gradients` are the ends to differentiate in: 0 for the source, and 1 for the target. A loss states no
    errors, since they are relative, and mean nothing as training makes the distances vanish.
    """
    # A mesh that is spread over the ranks is whole on none, and a rank without a pair would be idle.
    is_shared = comm.size > 1 and (len(pairs) < comm.size or _is_distributed(config))
    own, parts = (comm, 1) if is_shared else (Communicator(MPI.COMM_SELF), comm.size)
    mine = range(comm.rank % parts, len(pairs), parts)
    calls = _calls_on(config.domain) if is_loss and comm.size == 1 else {}
    # Ranks with pairs of their own may finish far apart, and must not take that for a hang.
    together = guarded(comm) if is_shared else agreeing(comm)
    with threads(comm, most_threads) as pool, lent(pool), reusing(calls), each_note_once(set()), together:
        outcomes = dict(zip(mine, _Batch(config, own, pool, is_loss, gradients).solve(pairs[mine])))
    if parts > 1:
        outcomes = {place: outcome for theirs in comm.allgather(outcomes) for place, outcome in theirs.items()}
    ordered = [outcomes[place] for place in range(len(pairs))]
    _report(config, pairs, ordered)
    stacks = [np.array([o.slopes[k] for o in ordered if o.slopes is not None]) for k in range(len(gradients))]
    return Found(np.array([o.objective for o in ordered]), np.array([o.distance for o in ordered]), stacks)


def _calls_on(domain: DomainTable) -> dict[object, Any]:
    """A loss's mesh stays set up for the next step. Only PyVista's can: it is our copy, and files may change."""
    if not hasattr(domain.mesh, "array_names"):
        return {}
    if not _last or _last[0][0] != domain:
        _last[:] = [(domain, {})]
    return _last[0][1]


def _is_distributed(config: Config) -> bool:
    functions = (table.data for table in config.density if isinstance(table.data, dolfinx.fem.Function))
    meshes = config.domain.mesh, *(function.function_space.mesh for function in functions)
    return any(isinstance(mesh, dolfinx.mesh.Mesh) and mesh.comm.size > 1 for mesh in meshes)


@dataclass(eq=False)
class _Batch:
    config: Config
    comm: MPI.Intracomm
    pool: ThreadPool
    is_loss: bool
    gradients: Sequence[int]
    template: Plan | None = None  # a plan on the pixels that all densities have in common

    def solve(self, pairs: Indices) -> list[Outcome]:
        """The outcomes' slopes are the `gradients` in the inputs' own values."""
        outcomes, _ = dict[int, Outcome](), self._rasters
        waiting, values, meshes = dict[int, Any](), 0, set[object]()
        for place, pair in enumerate(pairs):
            with _naming(self.config, pair):
                if can_join(plan := self._plan(*pair)):
                    waiting[place], points = plan, plan.data.points
                    values += points.count
                    meshes.add(None if points.domain.box else id(points.domain))
                else:
                    outcomes[place] = self._alone(plan)
            if values >= _VALUES * self.pool.size or len(meshes) >= _MESHES or place == len(pairs) - 1:
                outcomes |= zip(waiting, self._together(list(waiting.values())))
                waiting, values, meshes = {}, 0, set()
        return [outcomes[place] for place in range(len(pairs))]

    def _together(self, plans: Sequence[Any]) -> Iterator[Outcome]:
        for plan, outcome in zip(plans, solve_together(plans, self.pool, self.is_loss, self.gradients)):
            if outcome.slopes is not None:
                outcome = outcome._replace(slopes=self._derivatives(plan, end_gradients(plan, outcome.slopes)[0]))
            yield outcome

    def _alone(self, plan: Plan) -> Outcome:
        solution = plan.solve()
        slopes = self._derivatives(solution.plan, live_gradients(solution).ends) if self.gradients else None
        error = np.nan if self.is_loss else solution.errors.total
        return Outcome(solution.objective, solution.distance or 0.0, solution.status, error, slopes)

    def _plan(self, source: int, target: int) -> Plan:
        rasters, template = self._rasters, self.template
        if rasters and template:
            points, mass = template.data.points, self.config.density[source].mass
            ends = np.stack([rasters[source].values, rasters[target].values]).reshape(2, -1, 1)
            read = points.integrate(ends)
            ends *= (mass / read)[:, None, None] if mass else 1
            is_sound = read.min() > 1e-150 and read.max() < 1e150  # If not, planning says what is wrong.
            if is_sound and (plan := with_other_ends(template, Data(points, ends[:1], ends[1:], None, read[:, None]))):
                return plan
        tables, plain = self.config.density, {key: getattr(DensityTable(""), key) for key in FLOW_KEYS}
        config = replace(self.config, density=(tables[source],), target=(replace(tables[target], **plain),))
        plan = make_plan(survey(replace(config, problem=ProblemTable("distance")), self.comm), {})
        if rasters and not template and self._has_own_pixels(plan):
            self.template = plan
        return plan

    @cached_property
    def _rasters(self) -> list[Raster] | None:
        """Each density's pixels, if all have the same. All are read, so that a bad one is found before any solve."""
        whole = survey(self.config, self.comm)
        contents = [whole.contents.get(label) for label in labelled(self.config)]
        rasters = [content for content in contents if isinstance(content, Raster) and not content.solid]
        if self.comm.size > 1 or not whole.is_box or whole.loss or len(rasters) < len(contents):
            return None
        is_common = len({(raster.values.shape, raster.bounds.tobytes()) for raster in rasters}) == 1
        return rasters if is_common else None

    def _has_own_pixels(self, plan: Plan) -> bool:
        if not self._rasters or not (box := plan.data.points.domain.box) or plan.data.points.degree > 1:
            return False
        return box.cells == self._rasters[0].values.shape and np.array_equal(box.bounds, self._rasters[0].bounds)

    def _derivatives(self, plan: Plan, ends: Array) -> Array:
        """From the gradients in L² to the derivatives in each value of the arrays that were given."""
        points, native, wanted = plan.data.points, plan.inputs.native, ends[list(self.gradients)]
        if isinstance(native, MeshNative):
            return np.array([native.derivatives(gradient) for gradient in wanted])
        assert native and points.domain.box
        if self._has_own_pixels(plan):
            return (wanted * points.weights).reshape(-1, *points.domain.box.cells)
        means = np.array([signed(native, points, gradient) for gradient in wanted])
        return means * (np.prod(points.domain.box.lengths) / means[0].size)


def _name(config: Config, pair: Indices) -> str:
    return " to ".join(config.density[end].name for end in pair)


@contextmanager
def _naming(config: Config, pair: Indices) -> Iterator[None]:
    """A message that names no density gets the name of its pair."""
    try:
        yield
    except InputError as error:
        if any(f'"{table.name}"' in str(error) for table in config.density):
            raise
        raise InputError(f"from {_name(config, pair)}: {error}") from None


@contextmanager
def each_note_once(seen: set[str]) -> Iterator[None]:
    """The log gets the first of the notes that differ only in their numbers and names."""

    def is_new(record: logging.LogRecord) -> bool:
        count = len(seen)
        seen.add(re.sub(r'"[^"]*"( \([^)]*\))?|[-+.\de]*\d', "", record.getMessage()))
        return len(seen) > count

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


def _report(config: Config, pairs: Indices, outcomes: Sequence[Outcome]) -> None:
    """The warnings of a single distance, each once for all pairs."""
    solver, goal = config.solver, aim(replace(config, problem=ProblemTable("distance")))
    short = [place for place, outcome in enumerate(outcomes) if outcome.status != "converged"]
    if short and solver.tolerance != 0:
        cure = f"Raise max_iterations, say to {4 * solver.max_iterations}."
        if outcomes[short[0]].status == "stalled":
            cure = "It has stalled. `distance` on that pair names the setting that accepts such an answer."
        first = _name(config, pairs[short[0]])
        warn(
            f"{len(short)} of {len(pairs)} pairs have not converged, first from {first}.\n  {cure}", ConvergenceWarning
        )
    errors = np.array([outcome.error for outcome in outcomes])
    limit = min(goal, UNRESOLVED) if solver.accuracy else UNRESOLVED if solver.tolerance != 0 else np.inf
    if count := np.count_nonzero(errors > limit):
        worst = int(np.nanargmax(errors))
        warn(
            f"the error of {count} of {len(pairs)} distances is over {limit:.1%}, and about {errors[worst]:.1%} from "
            f"{_name(config, pairs[worst])}.\n  `distance` on that pair names the setting that helps.",
            AccuracyWarning,
        )
