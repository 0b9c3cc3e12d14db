"""The driver's run for a batch of distances, which take their steps together until each has converged.

On a small grid a step is nearly all overhead, and a batch pays it once. Each distance has its own line search, memory
and stopping rule, so it takes the steps that it would take alone. All is on one rank.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Indices, Mask
from fenicsbary.methods.protocols import Record, Status
from fenicsbary.methods.static import driver
from fenicsbary.methods.static.ascent import (
    PAIRS,
    TRIALS,
    Ascent,
    Pair,
    direction_of,
    has_risen,
    rise_left,
    shortening,
    tried,
)
from fenicsbary.methods.static.driver import PATIENCE, Goals
from fenicsbary.methods.static.dual import Dual, Point
from fenicsbary.methods.static.run_state import StaticState


class Ending(NamedTuple):
    """Of one distance on one level."""

    status: Status
    state: Ascent
    coarser: float = np.inf  # the objective on the level before


class Solved(NamedTuple):
    """The distances that marched in the same steps on the last level."""

    fields: Indices  # their places in the batch
    dual: Dual
    point: Point
    endings: list[Ending]


def solve(levels: Sequence[Dual], goals: Goals, coarse: Goals) -> Iterator[Solved]:
    """`coarse` are the goals of the levels before the last."""
    fields = np.arange(len(levels[0].weights))
    return _from_level(levels, goals, coarse, 0, fields, levels[0], levels[0].at_rest())


def _from_level(
    levels: Sequence[Dual], goals: Goals, coarse: Goals, level: int, fields: Indices, dual: Dual, point: Point
) -> Iterator[Solved]:
    is_last = level == len(levels) - 1
    endings = _iterate(dual, point, goals if is_last else coarse)
    dual.release()
    point = Point(*map(_joined, zip(*(ending.state.point for ending in endings))))
    if is_last:
        yield Solved(fields, dual, point, endings)
        return
    finer, steps = levels[level + 1], np.ones(len(fields), dtype=np.int64)
    if finer.march.steps > 1:
        for k, ending in enumerate(endings):
            steps[k] = driver.next_steps(alone(dual, k), ending.state.point, level, finer.grid, goals)
    smooth = dual.grid.interpolated(dual.smooth(point), finer.grid)
    objectives = dict(zip(fields, np.maximum(dual.march.unit * dual.value(point), 0).tolist()))
    for count in np.unique(steps).tolist():
        some = np.flatnonzero(steps == count)
        part = finer.of(fields[some]).in_steps(count)
        for solved in _from_level(levels, goals, coarse, level + 1, fields[some], part, part.start(smooth[some])):
            if level == len(levels) - 2:
                solved.endings[:] = (e._replace(coarser=objectives[k]) for k, e in zip(solved.fields, solved.endings))
            yield solved


def alone(dual: Dual, field: int) -> Dual:
    return dual.of(np.array([field]), is_batch=False)


def _iterate(dual: Dual, point: Point, goals: Goals) -> list[Ending]:
    """A distance that meets anything but a step up or its goals is handed to the driver, which knows what to do."""
    state, fields, endings = Ascent(point), np.arange(len(dual.weights)), dict[int, Ending]()
    most = min(goals.max_iterations, 2 * PATIENCE - 1)
    residuals = np.empty((len(fields), most, 2))

    def hand_over(k: int, done: int) -> None:
        history = [Record(i, np.nan, a, b, 0.0) for i, (a, b) in enumerate(residuals[fields[k], :done], 1)]
        now = StaticState(0, alone(dual, k), _single(state, k, PAIRS), history)
        status = driver.solve([now.dual], now, goals, lambda *_: False).status
        assert isinstance(now.state, Ascent)
        endings[fields[k]] = Ending(status, now.state)

    for done in range(most):
        new, is_regular = _ascend(dual, state)
        for k in np.flatnonzero(~is_regular).tolist():
            hand_over(k, done)
        state, rise = new, rise_left(dual, new)
        residuals[fields, done, 0], residuals[fields, done, 1] = state.point.mismatch, rise
        is_met = is_regular & (state.point.mismatch <= goals.mismatch) & (rise <= goals.error) & (not goals.is_fixed)
        for k in np.flatnonzero(is_met).tolist():
            endings[fields[k]] = Ending("converged", _single(state, k, 2))
        if not len(rest := np.flatnonzero(is_regular & ~is_met)):
            break
        if len(rest) < len(fields):
            pairs = tuple(Pair(*(part[rest] for part in pair)) for pair in state.pairs)
            fields, dual, state = fields[rest], dual.of(rest), Ascent(_of(state.point, rest), pairs, state.gain[rest])
    else:
        for k in range(len(fields)):
            hand_over(k, most)
    return [endings[k] for k in range(len(endings))]


def _ascend(dual: Dual, state: Ascent) -> tuple[Ascent, Mask]:
    """`ascent.ascend`; and which fields have found a step up that L-BFGS can remember."""
    point, step = state.point, direction_of(dual, state)
    promise = dual.dot(point.slope, step)
    trial, fall, gain, curvature = tried(dual, point, step)
    for _ in range(TRIALS - 1):
        if not len(long := np.flatnonzero(~has_risen(promise, gain, curvature) & (promise > 0))):
            break
        share = shortening(promise[long], gain[long])
        step[long] *= dual.grid.per_field(share.astype(np.float32))
        promise[long] *= share
        again, fall[long], gain[long], curvature[long] = tried(dual.of(long), _of(point, long), step[long])
        for whole, part in zip(trial, again):
            np.asarray(whole)[long] = np.asarray(part)
    is_regular = has_risen(promise, gain, curvature) & (promise > 0) & (curvature > 0)
    pairs = (*state.pairs, Pair(step, fall, curvature))[-PAIRS:]
    return Ascent(trial, pairs, np.maximum(gain, 1e-4 * promise)), is_regular


def _of(point: Point, fields: Indices) -> Point:
    return Point._make(part[fields] for part in point)


def _single(state: Ascent, k: int, pairs: int) -> Ascent:
    """One field's state with its last `pairs`. It is copied, since a view would keep the whole batch's in memory."""

    def own(part: np.ndarray) -> object:
        return part[k : k + 1].copy() if part.ndim > 1 else float(part[k])

    kept = tuple(Pair._make(map(own, pair)) for pair in state.pairs[-pairs:])
    return Ascent(Point._make(map(own, state.point)), kept, state.gain[k] if kept else np.inf)


def _joined(parts: Sequence[np.ndarray | float]) -> np.ndarray:
    return np.concatenate(parts) if np.ndim(parts[0]) else np.array(parts)
