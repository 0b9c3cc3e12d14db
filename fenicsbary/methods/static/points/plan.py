"""The plan of a solve on the samples. Rank 0 does the work, and the pixels serve only to show the result."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.densities.inputs import Inputs, load_inputs
from fenicsbary.densities.survey import Survey, labelled
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.shapes import Pixels
from fenicsbary.formats.raster import Cloud
from fenicsbary.methods.advice import iterating_longer, setting
from fenicsbary.methods.protocols import Errors, Observer, Progress, Record, Restart, Solution, Status, aim
from fenicsbary.methods.static.pixels.counts import pixel_counts
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.memory import require_fit, sized
from fenicsbary.methods.static.pixels.plan import balanced
from fenicsbary.methods.static.plan import demand, growth_rate
from fenicsbary.methods.static.points.blocks import Points, of_pixels, of_samples
from fenicsbary.methods.static.points.cost import Cost
from fenicsbary.methods.static.points.matching import EXACT, Matching, match
from fenicsbary.methods.static.points.paths import OnPoints
from fenicsbary.methods.static.points.scope import most_points, suits_points
from fenicsbary.methods.static.points.ways import Way, along, on_line, scaled
from fenicsbary.methods.static.solution import Answer, StaticSolution
from fenicsbary.planning.initial import require_alike
from fenicsbary.problem.config import Config
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import on_root
from fenicsbary.runtime.threads import threads

_BYTES_PER_POINT = 500


@dataclass(frozen=True, eq=False)
class PointPlan:
    config: Config
    model: Model
    inputs: Inputs
    data: Data
    memory: int
    grid: PixelGrid  # of the result, with all the box's axes
    ends: Sequence[Points | Array]  # on rank 0: samples, or the masses of the pixels; of unit mass
    counts: Sequence[int]  # of each end's distinct samples; 0 for pixels
    most: int  # points on a side of a matching
    time_points: int = 0

    def describe(self) -> dict[str, str]:
        is_exact = self._is_line or (min(self.counts) > 0 and max(self.counts) <= self.most)
        how = "exact on the samples" if is_exact else f"on the samples, and up to {self.most:,} blocks of the rest"
        return {
            "space": f"box, {sum(self.counts):,} samples, shown on {sized(self.grid.shape)} pixels",
            "method": f"static, {how}",
        }

    def solve(
        self, observer: Observer | None = None, resume: Restart | None = None, initial: Solution | None = None
    ) -> StaticSolution:
        """It is soon done, so it keeps no state and always starts afresh."""
        comm, model, points, began = self.grid.comm, self.model, self.data.points, time.perf_counter()
        if initial:
            require_alike(initial.plan.model, initial.plan.data.points, model, points)
        masses = points.integrate(self.data.ends)
        units = np.full(len(model.species), masses.mean()) if model.reactions else masses[: len(model.species)]
        masses, weights = masses / masses.mean() if model.reactions else np.ones(len(masses)), model.weights * units / 2
        history: list[Record] = []

        def report(square: float, gap: float, count: int) -> bool:
            """After the round with this number. It returns True to stop."""
            history[count - 1 :] = [Record(count, square, 0.0, gap / (square or 1), 0.0)]
            nothing, error = Restart({}, tuple(history), lambda _: {}), history[-1].optimality_residual
            progress = Progress(
                self, 1, 1, nothing.history, error, aim(self.config) / 10, lambda: nothing, np.arange(0), 0
            )
            return bool(observer and observer(progress))

        status: Status = "converged"
        if self._is_line:
            ways = on_root(comm, lambda: on_line(self.ends, model.weights, model.is_distance, self.grid)) or []
        else:
            ways, status = self._matched(masses, weights, report)
        figures = comm.bcast(np.array([[way.square, way.gap, way.loss] for way in ways]))
        objective, gap, loss = (weights @ figures).tolist()
        if self._is_line:
            report(objective, gap, 1)
        # A barycenter of points is as good as its objective. A distance is the root of that.
        scale = (objective or 1) * (2 if model.is_distance else 1)
        errors = Errors(
            max(gap / scale, min(EXACT, aim(self.config))),
            0.0,
            min(loss / scale, 2.0) if objective else float(loss > 0),
        )
        corner = np.array(self.config.domain.bounds)[:, 0]
        paths = OnPoints(ways, self.grid, corner, [count > 0 for count in self.counts], bool(model.reactions))
        barycenter = None if model.is_distance else replace(paths, ways=ways[:1]).between(1, False)[0, 0]
        found = errors, figures[:, 0] / 2, barycenter, paths
        answer = Answer(status, tuple(history), time.perf_counter() - began, *found, pieces=paths.pieces)
        return StaticSolution(self, answer, units, tuple(range(len(self.grid.shape))), partial(self._cure, answer))

    @property
    def _is_line(self) -> bool:
        return len(self.grid.shape) == 1 and not self.model.reactions

    def _matched(
        self, masses: Array, weights: Array, report: Callable[[float, float, int], bool]
    ) -> tuple[list[Way], Status]:
        """One pair after the other. The objective is the `weights` times the ways' squares."""
        comm, pairs, alpha = self.grid.comm, len(masses) // 2, growth_rate(self.model)
        shares = None if self.model.is_distance else self.model.weights / self.model.weights.sum()
        weights = weights if shares is None else (weights @ shares[::-1] ** 2)[None]
        ways, sums, is_stopped, is_whole = list[Way](), np.zeros(3), False, True
        with threads(comm) as pool:
            cost = Cost(np.where(self.grid.periodic, self.grid.lengths, np.inf), 4 / alpha if alpha else np.inf, pool)
            for pair, weight in enumerate(weights):
                solve = on_root(comm, partial(_Pair.of, self, pair, masses[pair::pairs], cost))
                while standing := comm.bcast(on_root(comm, solve.advance if solve else tuple)):
                    figures, count, is_last = standing
                    square, gap, _ = (sums + weight * figures).tolist()
                    if is_stopped := report(square, gap, count) or is_stopped:
                        break
                sums, is_whole = sums + weight * figures, is_whole and is_last
                ways += on_root(comm, partial(solve.ways, shares, self.grid) if solve else list) or []
        if is_whole and sums[1] <= aim(self.config) / 10 * sums[0]:
            return ways, "converged"
        is_short = count >= self.config.solver.max_iterations
        return ways, "interrupted" if is_stopped else "max_iterations" if is_short else "stalled"

    def _cure(self, answer: Answer) -> str:
        if answer.status == "stalled":
            return setting({"solver.accuracy": min(30 * answer.errors.iteration, 1.0)}) + " to accept such an answer."
        if answer.errors.iteration > answer.errors.space:
            return iterating_longer(self.config, answer.status)
        return setting({"solver.accuracy": aim(self.config) / 5}) + ", which pools the points into smaller blocks."


@dataclass(eq=False)
class _Pair:
    """A matching under way, on rank 0."""

    ends: tuple[Points, Points]
    masses: Array  # (2,)
    cost: Cost
    rounds: Iterator[Matching]
    last: Matching | None = None

    @staticmethod
    def of(plan: PointPlan, pair: int, masses: Array, cost: Cost) -> "_Pair":
        x, y = (
            end if isinstance(end, Points) else of_pixels(end, plan.grid.spacing, 2 * plan.most)
            for end in plan.ends[pair :: len(plan.ends) // 2]
        )
        # The square of a distance may be off by twice the accuracy. Pooling takes a quarter of that.
        rounds = match(x, y, cost, plan.most, aim(plan.config) / 2, plan.config.solver.max_iterations)
        return _Pair((x, y), masses, cost, rounds)

    def advance(self) -> tuple[Array, int, bool] | None:
        """One more round: its figures, its number, and whether its level is the last. None after the last."""
        if found := next(self.rounds, None):
            self.last = found
        return found and (scaled(found, self.masses, self.cost), found.round, found.is_answer)

    def ways(self, weights: Array | None, grid: PixelGrid) -> list[Way]:
        assert self.last
        return along(self.last, *self.ends, self.masses, weights, self.cost, grid)


def on_points(survey: Survey, model: Model) -> PointPlan | None:
    """None if the problem is one for pixels. Collective."""
    config, comm = survey.config, survey.comm
    assert config.domain.bounds and config.domain.periodic
    bounds, contents = np.array(config.domain.bounds), [survey.contents.get(label) for label in labelled(config)]

    def choose() -> tuple[int, ...] | None:
        if not any(isinstance(content, Cloud) for content in contents):
            return None
        cells = pixel_counts(
            bounds, survey.contents.values(), model.is_distance, demand(aim(config), model.is_distance)
        )
        return cells if suits_points(survey, model, cells) else None

    if not (cells := comm.bcast(on_root(comm, choose))):
        return None
    box, most = Box(config.domain.bounds, cells, config.domain.periodic), most_points(survey, model)
    grid = PixelGrid(cells, box.lengths, comm, periodic=box.periodic)
    memory = require_fit(grid, (1,), model)
    inputs = load_inputs(survey.on_grid(cells, 1), Pixels(comm, box))
    data, ends = balanced(model, inputs.data), list[Points | Array]()
    for content, values in zip(contents, data.ends, strict=True):
        if not comm.bcast(isinstance(content, Cloud)):
            if runs := comm.gather(values):
                # Single precision drops the last bits, which depend on the rank count.
                whole = np.concatenate(runs).reshape(cells)
                whole = (whole / whole.max()).astype(np.float32).astype(np.float64)
                ends.append(whole / whole.sum())
        elif isinstance(content, Cloud):
            positions = content.positions - bounds[:, 0]
            positions = np.where(box.periodic, positions % box.lengths, positions)
            ends.append(of_samples(positions, content.masses / content.masses.sum()))
    counts = comm.bcast([len(end.masses) if isinstance(end, Points) else 0 for end in ends])
    memory += _BYTES_PER_POINT * sum(count or box.cell_count for count in counts)
    return PointPlan(config, model, inputs, data, memory, grid, ends, counts, most)
