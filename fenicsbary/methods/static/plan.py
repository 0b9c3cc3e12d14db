"""The plan of the static method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, prod

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.densities.inputs import Inputs, load_inputs
from fenicsbary.densities.survey import Survey
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.shapes import Pixels
from fenicsbary.errors import InputError
from fenicsbary.formats.raster import Cloud, Raster
from fenicsbary.forms.elements import gauss_rule
from fenicsbary.methods.advice import iterating_longer, setting
from fenicsbary.methods.protocols import Observer, Progress, Restart, Solution, aim, default_accuracy
from fenicsbary.methods.static import method
from fenicsbary.methods.static.driver import DualLevel, Goals, first_state
from fenicsbary.methods.static.method import Transport, unit_masses
from fenicsbary.methods.static.pixels.counts import judged_counts, pixel_counts
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.levels import can_refine, refined, squared_up
from fenicsbary.methods.static.pixels.memory import require_fit, sized
from fenicsbary.methods.static.pixels.stencils import interpolated
from fenicsbary.methods.static.run_state import StaticState, checkpoint_rows, restored
from fenicsbary.methods.static.solution import Answer, StaticSolution
from fenicsbary.planning.initial import require_alike
from fenicsbary.planning.masses import matched, report
from fenicsbary.problem.config import Config
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import allreduce, on_root


@dataclass(frozen=True, eq=False)
class StaticPlan:
    config: Config
    model: Model
    inputs: Inputs
    data: Data
    transport: Transport
    masses: Array  # with which the inputs are solved
    axes: tuple[int, ...]  # of the box, along which it has more than one pixel
    memory: int
    has_own_pixels: bool  # the result's pixels are those of an input
    time_points: int = 0

    def describe(self) -> dict[str, str]:
        pixels, finest = self.transport.pixels.shape, self.transport.finest
        return {
            "space": f"box, {sized(_box(self.data).cells)} pixels" + f", cut into {sized(finest)}" * (finest != pixels),
            "method": "static, which is exact on a line" if len(pixels) == 1 else "static, with no time axis",
        }

    def solve(
        self, observer: Observer | None = None, resume: Restart | None = None, initial: Solution | None = None
    ) -> StaticSolution:
        comm = self.data.points.comm
        if initial:
            require_alike(initial.plan.model, initial.plan.data.points, self.model, self.data.points)

        def begin(levels: Sequence[DualLevel]) -> StaticState:
            if resume:
                return restored(resume, _level_of(resume, levels).dual)
            return self._after(initial, levels) if initial else first_state(levels)

        def tell(now: StaticState, levels: int, error: float, goal: float) -> bool:
            if observer is None:
                return False
            rows = checkpoint_rows(now.grid, comm)
            return observer(
                Progress(self, now.level + 1, levels, now.history, error, goal, now.restart, rows, now.grid.size)
            )

        answer = method.solve(self.transport, _ends(self.data, self.transport.pixels), begin, tell)
        if observer and not answer.last:
            nothing = Restart({}, answer.history, lambda _: {})
            observer(
                Progress(self, 1, 1, answer.history, 0, self.transport.rule.error, lambda: nothing, np.arange(0), 0)
            )
        return StaticSolution(self, answer, self.masses, self.axes, partial(self._cure, answer))

    def _cure(self, answer: Answer) -> str:
        config, errors, goals = self.config, answer.errors, self.transport.rule
        # With "auto", a tolerance or cells would switch to the spacetime method.
        static = {"solver.method": "static"}
        if answer.status == "stalled":
            last, looser = answer.history[-1], dict[str, object]()
            if last.constraint_residual > goals.mismatch:
                looser |= static | {"solver.tolerance": 1.5 * last.constraint_residual}
            if last.optimality_residual > goals.error:
                looser["solver.accuracy"] = min(1.5 * aim(config) * last.optimality_residual / goals.error, 1.0)
            return f"More iterations would not help. {setting(looser)} to accept an answer like this one."
        if errors.iteration > errors.space:
            return iterating_longer(config, answer.status)
        if accuracy := self._accuracy_that_cuts_finer():
            return setting({"solver.accuracy": accuracy}) + ", which cuts the pixels finer."
        if self.has_own_pixels:
            return "Give the inputs more pixels."
        # At an edge the error falls only as the pixels' size does.
        factor = ceil(np.clip(errors.space / aim(config), 2, 4))
        return setting(static | {"domain.cells": [n * factor if n > 1 else 1 for n in _box(self.data).cells]}) + "."

    def _accuracy_that_cuts_finer(self) -> float | None:
        transport, pixels, is_distance = self.transport, self.transport.pixels, self.model.is_distance
        for accuracy in (aim(self.config) / factor for factor in (2, 3, 6, 10)):
            demand = _demand(accuracy, is_distance)
            if (
                len(pixels.shape) > 1
                and not transport.has_samples
                and can_refine(pixels.shape, len(transport.weights), demand)
            ):
                ends = pixels.whole(_ends(self.data, pixels))
                if prod(refined(ends, pixels.lengths, transport.weights, is_distance, demand)) > prod(transport.finest):
                    return accuracy
        return None

    def _after(self, earlier: Solution, levels: Sequence[DualLevel]) -> StaticState:
        """The earlier state itself if the problem is the same, and else its potentials."""
        last, transport = levels[-1], self.transport
        state = earlier.answer.last if isinstance(earlier, StaticSolution) and self._is_same(earlier.plan) else None
        if state and state.scalars.get("mismatch", 0) <= transport.rule.mismatch:
            return restored(replace(state, history=()), last.dual)
        whole = _on_even_grid(earlier.plan.data.points, earlier.potential(1))
        whole = whole.mean(axis=tuple(axis for axis in range(1, whole.ndim) if axis - 1 not in self.axes))
        theirs = PixelGrid(whole.shape[1:], last.grid.lengths, MPI.COMM_SELF)
        return first_state(levels, interpolated(whole[transport.heavy] / theirs.unit, theirs, last.grid))

    def _is_same(self, other: object) -> bool:
        if not isinstance(other, StaticPlan):
            return False
        ours, theirs = self.transport, other.transport
        is_alike = (ours.pixels.shape, ours.finest, ours.is_distance) == (
            theirs.pixels.shape,
            theirs.finest,
            theirs.is_distance,
        )
        is_same = (
            is_alike
            and np.array_equal(ours.weights, theirs.weights)
            and np.allclose(self.data.ends, other.data.ends, 1e-9, 0)
        )
        return bool(self.data.points.comm.allreduce(is_same, MPI.LAND))


def static_obstacle(survey: Survey, model: Model) -> str | None:
    """What the problem has that plain transport on a box has not."""
    config = survey.config
    found = {
        f'a domain of type "{config.domain.type}"': not survey.is_box,
        "a periodic side": any(config.domain.periodic or ()),
        "reactions": model.reactions,
        "entropy (`beta`)": any(species.beta for species in model.species),
        "a `mobility`": any(species.mobility for species in model.species),
        "a `potential`": any(species.running_cost for species in model.species),
        "constraints.max_density": config.constraints.max_density is not None,
        "an obstacle": config.constraints.obstacle is not None or config.constraints.obstacle_file,
    }
    return next((name for name, is_there in found.items() if is_there), None)


def plan_static(survey: Survey, model: Model) -> StaticPlan:
    """Collective."""
    _require_static(survey, model)
    config, comm, solver, count = survey.config, survey.comm, survey.config.solver, len(model.species)
    assert config.domain.bounds
    accuracy, bounds, contents = aim(config), np.array(config.domain.bounds), survey.contents.values()
    demand = _demand(accuracy, model.is_distance)

    def grids() -> tuple[tuple[int, ...], tuple[int, ...], bool, bool]:
        cells = config.domain.cells or pixel_counts(bounds, contents, model.is_distance, demand)
        has_own_pixels = any(isinstance(c, Raster) and not c.solid for c in contents) and not config.domain.cells
        return (
            cells,
            judged_counts(bounds, contents, cells),
            any(isinstance(c, Cloud) for c in contents),
            has_own_pixels,
        )

    cells, judged, has_samples, has_own_pixels = comm.bcast(on_root(comm, grids))
    box, axes = (
        Box(config.domain.bounds, cells, (False,) * len(cells)),
        tuple(a for a, n in enumerate(cells) if n > 1) or (0,),
    )
    shape, judged = (tuple(int(counts[a]) for a in axes) for counts in (cells, judged))
    lengths = tuple(box.lengths[a] for a in axes)
    pixels, finest = PixelGrid(shape, lengths, comm), squared_up(shape, lengths)
    require_fit(pixels, finest, model)

    inputs = load_inputs(survey.on_grid(cells, 1), Pixels(comm, box))
    data, masses = _balanced(model, inputs.data)
    weights = masses / masses.sum() if model.is_distance else model.weights / model.weights.sum()
    if len(shape) > 1 and not has_samples and can_refine(shape, count, demand):
        finest = refined(pixels.whole(_ends(data, pixels)), lengths, weights, model.is_distance, demand)
    mismatch = (
        min(accuracy, 0.06) / (1 if model.is_distance else 3) if solver.tolerance is None else solver.tolerance or 1e-4
    )
    rule = Goals(mismatch, accuracy / (10 if model.is_distance else 3), solver.max_iterations, solver.tolerance == 0)
    transport = Transport(
        pixels, finest, judged, weights, float(model.weights @ masses), model.is_distance, has_samples, rule
    )
    return StaticPlan(
        config, model, inputs, data, transport, masses, axes, require_fit(pixels, finest, model), has_own_pixels
    )


def _demand(accuracy: float, is_distance: bool) -> float:
    """How many times finer than the default this accuracy is. Beyond a million, every limit on size has been met."""
    return default_accuracy(is_distance) / max(accuracy, 1e-6 * default_accuracy(is_distance))


def _require_static(survey: Survey, model: Model) -> None:
    if obstacle := static_obstacle(survey, model):
        raise InputError(
            f'solver.method = "static" solves plain transport on a box, but this problem has {obstacle}.\n'
            '  Use "auto" or "fast".'
        )
    elements, solver = survey.config.discretization, survey.config.solver
    for key, is_set in {
        "discretization.degree": elements.degree not in (None, 1),
        "discretization.time_cells": elements.time_cells,
        "discretization.time_degree": elements.time_degree,
        "solver.linear_solver": solver.linear_solver != "auto",
        "solver.petsc_options": solver.petsc_options,
    }.items():
        if is_set:
            raise InputError(
                f'{key} does not apply to solver.method = "static", which has pixels and no time axis.\n'
                '  Leave it out, or use "fast".'
            )


def _balanced(model: Model, data: Data) -> tuple[Data, Array]:
    """The data with masses that can flow into each other, and those of the inputs."""
    ends = data.ends
    masses = data.points.integrate(ends)[:, None]
    wanted = matched(model, masses)
    report(masses, wanted)
    data = replace(data.with_ends(ends * (wanted / masses)[..., None]), part=np.broadcast_to(0, ends.shape[1]))
    return data, wanted[: len(model.species), 0]


def _level_of(restart: Restart, levels: Sequence[DualLevel]) -> DualLevel:
    level, is_last = int(restart.scalars["level"]), "steps" in restart.scalars
    if (
        level >= len(levels)
        or levels[level].grid.size != restart.scalars["pixels"]
        or is_last > (level == len(levels) - 1)
    ):
        raise InputError(
            "the checkpoint is of pixels that were cut otherwise, as another solver.accuracy does.\n"
            "  Undo the change, or leave out --resume to start afresh."
        )
    return levels[level]


def _on_even_grid(points: GaussPoints, values: Array) -> Array:
    """The polynomials through `values` (field, cell, point) at as many even points (field, x, y, z), on every rank."""
    assert points.domain.box
    cells, k = points.domain.box.cells, points.degree
    whole, d = np.zeros((len(values), prod(cells), values.shape[2])), len(cells)
    whole[:, points.domain.cell_ids] = values
    whole = allreduce(points.comm, whole).reshape(-1, *cells, *[k] * d)
    to_even = np.linalg.solve(np.vander(gauss_rule(k)[0]).T, np.vander((np.arange(k) + 0.5) / k).T)
    for _ in cells:
        whole = np.tensordot(whole, to_even, (1 + d, 0))
    return whole.transpose(0, *(1 + np.arange(2 * d).reshape(2, d).T.ravel())).reshape(-1, *(n * k for n in cells))


def _ends(data: Data, pixels: PixelGrid) -> Array:
    return unit_masses(pixels, data.ends[..., 0])


def _box(data: Data) -> Box:
    assert data.points.domain.box
    return data.points.domain.box
