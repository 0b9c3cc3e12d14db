"""The plan of the static method, and what it takes of a problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.densities.inputs import Inputs
from fenicsbary.errors import InputError
from fenicsbary.methods.advice import iterating_longer, setting
from fenicsbary.methods.error_model import with_binning
from fenicsbary.methods.protocols import Errors, Observer, Progress, Restart, Solution, aim
from fenicsbary.methods.static import method
from fenicsbary.methods.static.driver import Goals, first_state
from fenicsbary.methods.static.dual import Dual
from fenicsbary.methods.static.hierarchy import Hierarchy
from fenicsbary.methods.static.method import Transport
from fenicsbary.methods.static.run_state import StaticState, checkpoint_rows, restored
from fenicsbary.methods.static.solution import Answer, StaticSolution
from fenicsbary.planning.initial import require_alike
from fenicsbary.problem.config import Config, default_accuracy
from fenicsbary.problem.model import Model


class Discretised(NamedTuple):
    """The inputs on a geometry, with masses that can flow into each other."""

    config: Config
    inputs: Inputs
    data: Data
    hierarchy: Hierarchy
    memory: int
    space: str  # as `check` prints it
    finer: Callable[[float], str]  # from the error of space to the advice that reduces it
    loss: float = 0.0  # of the inputs' detail, in L1, on fewer pixels than they have; the solve cannot see that
    # From other ends at the same points to what planning would make of them. None if it would take another method.
    again: Callable[[Data], tuple[Data, Hierarchy] | None] | None = None


@dataclass(frozen=True, eq=False)
class StaticPlan:
    model: Model
    discretised: Discretised
    transport: Transport
    units: Array  # (species,): the masses that the transport counts as 1
    time_points: int = 0

    @property
    def config(self) -> Config:
        return self.discretised.config

    @property
    def inputs(self) -> Inputs:
        return self.discretised.inputs

    @property
    def data(self) -> Data:
        return self.discretised.data

    @property
    def memory(self) -> int:
        return self.discretised.memory

    def describe(self) -> dict[str, str]:
        is_exact = len(self.transport.hierarchy.axes) == 1 and not self.transport.alpha
        how = "which is exact on a line or a circle" if is_exact else "with no time axis"
        return {"space": self.discretised.space, "method": f"static, {how}"}

    def solve(
        self, observer: Observer | None = None, resume: Restart | None = None, initial: Solution | None = None
    ) -> StaticSolution:
        comm, transport = self.data.points.comm, self.transport
        if initial:
            require_alike(initial.plan.model, initial.plan.data.points, self.model, self.data.points)

        def begin(levels: Sequence[Dual]) -> StaticState:
            # Format 2 solved samples on the result's own pixels, and that state is of no use on finer ones.
            is_rebinned = bool(getattr(transport.hierarchy, "samples", ()))
            if resume and not (is_rebinned and "time steps" not in resume.scalars):
                return restored(resume, _level_of(resume, levels))
            return self._after(initial, levels) if initial else first_state(levels, transport.goals)

        def tell(now: StaticState, levels: int, error: float, goal: float) -> bool:
            if observer is None:
                return False
            grid = now.dual.grid
            rows = checkpoint_rows(grid, comm)
            return observer(
                Progress(self, now.level + 1, levels, now.history, error, goal, now.restart, rows, grid.size)
            )

        answer = method.solve(transport, self.data, begin, tell)
        objective = (
            answer.history[-1].objective if answer.history else transport.total * transport.weights @ answer.costs
        )
        answer = answer._replace(errors=self.with_losses(answer.errors, float(objective)))
        if observer and not answer.last:
            nothing = Restart({}, answer.history, lambda _: {})
            observer(Progress(self, 1, 1, answer.history, 0, transport.goals.error, lambda: nothing, np.arange(0), 0))
        return StaticSolution(self, answer, self.units, transport.hierarchy.axes, partial(self._cure, answer))

    def with_losses(self, errors: Errors, objective: float) -> Errors:
        """The solve's errors, with what the inputs lost before it saw them. Collective."""
        return with_binning(errors._replace(space=math.hypot(errors.space, self.discretised.loss)), self, objective)

    def _cure(self, answer: Answer) -> str:
        config, errors, goals = self.config, answer.errors, self.transport.goals
        if answer.status == "stalled":
            last, looser = answer.history[-1], dict[str, object]()
            if last.constraint_residual > goals.mismatch:
                # With "auto", a tolerance would switch to the spacetime method.
                looser |= {"solver.method": "static", "solver.tolerance": 1.5 * last.constraint_residual}
            if last.optimality_residual > goals.error:
                looser["solver.accuracy"] = min(1.5 * aim(config) * last.optimality_residual / goals.error, 1.0)
            return f"More iterations would not help. {setting(looser)} to accept an answer like this one."
        if errors.iteration > max(errors.time, errors.space):
            return iterating_longer(config, answer.status)
        if errors.time > errors.space:
            return setting({"solver.accuracy": min(aim(config), errors.time) / 3}) + ", which takes more steps."
        return self.discretised.finer(errors.space)

    def _after(self, earlier: Solution, levels: Sequence[Dual]) -> StaticState:
        """The earlier state itself if the problem is the same, and else its potentials."""
        last, transport = levels[-1], self.transport
        state = earlier.answer.last if isinstance(earlier, StaticSolution) and self._is_same(earlier.plan) else None
        if state and state.scalars.get("mismatch", 0) <= transport.goals.mismatch:
            return restored(replace(state, history=()), last)
        phi = transport.hierarchy.potentials(earlier.plan.data.points, earlier.potential(1)[transport.heavy], last.grid)
        return first_state(levels, transport.goals, phi)

    def _is_same(self, other: object) -> bool:
        if not isinstance(other, StaticPlan):
            return False
        ours, theirs = self.transport, other.transport
        # With growth, the steps of the march follow the accuracy.
        facts = [(t.hierarchy.identity, t.is_distance, t.alpha, t.alpha and t.goals.step_error) for t in (ours, theirs)]
        is_same = (
            facts[0] == facts[1]
            and np.array_equal(ours.weights, theirs.weights)
            and np.array_equal(self.data.points.domain.cell_ids, other.data.points.domain.cell_ids)
            and self.data.ends.shape == other.data.ends.shape
            and np.allclose(self.data.ends, other.data.ends, 1e-9, 0)
        )
        return bool(self.data.points.comm.allreduce(is_same, MPI.LAND))


def make_static_plan(model: Model, discretised: Discretised) -> StaticPlan:
    """Collective."""
    config, data, count, alpha = discretised.config, discretised.data, len(model.species), growth_rate(model)
    solver, accuracy, masses = config.solver, aim(config), data.points.integrate(data.ends)
    if alpha:
        # Single precision drops the last bits, which depend on the rank count.
        units = np.full(count, model.weights @ masses.reshape(-1, count).mean(axis=0) / model.weights.sum())
        masses = (masses / units[0]).astype(np.float32).astype(np.float64)
    else:
        units, masses = masses[:count], np.ones(len(masses))
    weights = (units / units.sum()).astype(np.float32).astype(np.float64) if model.is_distance else model.weights
    mismatch = min(accuracy, 0.06) / (1 if model.is_distance else 3)
    goals = Goals(
        mismatch if solver.tolerance is None else solver.tolerance or 1e-4,
        accuracy / (10 if model.is_distance else 3),
        accuracy / (1 if model.is_distance else 3),
        solver.max_iterations,
        solver.tolerance == 0,
    )
    total = float(model.weights @ units)
    transport = Transport(
        discretised.hierarchy, masses, weights / weights.sum(), total, alpha, model.is_distance, goals
    )
    return StaticPlan(model, discretised, transport, units)


def growth_rate(model: Model) -> float:
    """α, for a model that the static method takes."""
    return model.reactions[0].alpha if model.reactions else 0.0


def demand(accuracy: float, is_distance: bool) -> float:
    """How many times finer than the default this accuracy is. Beyond a million, every limit on size has been met."""
    return default_accuracy(is_distance) / max(accuracy, 1e-6 * default_accuracy(is_distance))


def _level_of(restart: Restart, levels: Sequence[Dual]) -> Dual:
    level, is_last = int(restart.scalars["level"]), "steps" in restart.scalars
    if (
        level >= len(levels)
        or levels[level].grid.size != restart.scalars["pixels"]
        or is_last > (level == len(levels) - 1)
    ):
        raise InputError(
            "the checkpoint is of pixels or triangles that were cut otherwise, as another solver.accuracy does.\n"
            "  Undo the change, or leave out --resume to start afresh."
        )
    return levels[level]
