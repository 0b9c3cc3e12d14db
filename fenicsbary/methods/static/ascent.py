"""Preconditioned L-BFGS on the dual, with a backtracking line search."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fenicsbary.arrays import Singles
from fenicsbary.kernels.jit import call
from fenicsbary.kernels.pixels.fields import add_multiple
from fenicsbary.methods.static.dual import Dual, Numbers, Point

PAIRS = 5  # that L-BFGS remembers
TRIALS = 12  # of one line search


class Pair(NamedTuple):
    step: Singles
    fall: Singles  # of the slope, over that step
    curvature: Numbers  # their inner product


@dataclass(frozen=True, eq=False)
class Ascent:
    point: Point
    pairs: tuple[Pair, ...] = ()
    gain: Numbers = np.inf  # of the last step; 0 once there is no way up


def ascend(dual: Dual, state: Ascent) -> Ascent:
    """One step. Collective."""
    point, step = state.point, direction_of(dual, state)
    promise = dual.dot(point.slope, step)  # what the step would gain if the dual were linear
    for _ in range(TRIALS if promise > 0 else 0):
        trial, fall, gain, curvature = tried(dual, point, step)
        if has_risen(promise, gain, curvature):
            pairs = (*state.pairs, Pair(step, fall, curvature)) if curvature > 0 else state.pairs
            return Ascent(trial, pairs[-PAIRS:], max(gain, 1e-4 * promise))
        share = float(shortening(promise, gain))
        step *= np.float32(share)
        promise *= share
    return Ascent(point, (), state.gain if state.pairs else 0.0)


def tried(dual: Dual, point: Point, step: Singles) -> tuple[Point, Singles, Numbers, Numbers]:
    """Where the step leads, the fall of the slope, the gain, and the curvature."""
    trial = dual.evaluate(dual.moved(point.potentials, step))
    fall = point.slope - trial.slope
    return trial, fall, trial.value - point.value, dual.dot(step, fall)


def has_risen(promise: Numbers, gain: Numbers, curvature: Numbers) -> Any:
    """The dual is concave, so it has risen if it still rises, though round-off may hide that."""
    return (gain >= 1e-4 * promise) | (curvature <= promise)


def shortening(promise: Numbers, gain: Numbers) -> Numbers:
    """The share of a step that leads to the top of a parabola."""
    return np.clip(promise / (promise - gain) / 2, 0.1, 0.5)


def rise_left(dual: Dual, state: Ascent) -> Numbers:
    """The share by which the root of the objective has yet to rise, taken to be what the last two steps gave.

    A step to the top of a parabola gains half its curvature, and the root rises by half that share.
    """
    least = 1e-3 if dual.targets else 1.0  # Until it is debiased, a barycenter's value is off by about ε.
    rise = sum(pair.curvature for pair in state.pairs[-2:]) / 4 / np.maximum(dual.value(state.point), least)
    return rise if dual.is_batch else float(rise)


def direction_of(dual: Dual, state: Ascent) -> Singles:
    """The two-loop recursion."""
    precondition, direction, shares = dual.preconditioner(state.point), state.point.slope.copy(), []
    for pair in reversed(state.pairs):
        shares.append(dual.dot(pair.step, direction) / pair.curvature)
        _add(dual, direction, -shares[-1], pair.fall)
    direction = precondition(direction)
    for pair in state.pairs:
        _add(dual, direction, shares.pop() - dual.dot(pair.fall, direction) / pair.curvature, pair.step)
    return direction


def _add(dual: Dual, total: Singles, factor: Numbers, term: Singles) -> None:
    if dual.is_batch:
        total += dual.grid.per_field(factor.astype(np.float32)) * term
        return
    total, term, single = total.reshape(-1), term.reshape(-1), np.float32(factor)
    dual.grid.split(lambda part: call(add_multiple, total[part], single, term[part]), total.size, total.size // 8)
