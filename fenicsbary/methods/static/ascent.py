"""Preconditioned L-BFGS on the dual, with a backtracking line search."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Singles
from fenicsbary.kernels.jit import call
from fenicsbary.kernels.pixels.fields import add_multiple
from fenicsbary.methods.static.dual import Dual, Point

PAIRS = 5  # that L-BFGS remembers


class Pair(NamedTuple):
    step: Singles
    fall: Singles  # of the slope, over that step
    curvature: float  # their inner product


@dataclass(frozen=True, eq=False)
class Ascent:
    point: Point
    pairs: tuple[Pair, ...] = ()
    gain: float = np.inf  # of the last step; 0 once there is no way up


def ascend(dual: Dual, state: Ascent) -> Ascent:
    """One step. Collective."""
    point, step = state.point, _direction(dual, state)
    promise = dual.dot(point.slope, step)  # what the step would gain if the dual were linear
    for _ in range(12 if promise > 0 else 0):
        trial = dual.evaluate(dual.moved(point.potentials, step))
        fall = point.slope - trial.slope
        gain, curvature = trial.value - point.value, dual.dot(step, fall)
        # The dual is concave, so it has risen if it still rises, though round-off may hide that.
        if gain >= 1e-4 * promise or curvature <= promise:
            pairs = (*state.pairs, Pair(step, fall, curvature)) if curvature > 0 else state.pairs
            return Ascent(trial, pairs[-PAIRS:], max(gain, 1e-4 * promise))
        share = min(max(promise / (promise - gain) / 2, 0.1), 0.5)  # to the top of a parabola
        step *= np.float32(share)
        promise *= share
    return Ascent(point, (), state.gain if state.pairs else 0.0)


def rise_left(dual: Dual, state: Ascent) -> float:
    """The share by which the root of the objective has yet to rise, taken to be what the last two steps gave.

    A step to the top of a parabola gains half its curvature, and the root rises by half that share.
    """
    least = 1e-3 if dual.targets else 1.0  # Until it is debiased, a barycenter's value is off by about ε.
    return sum(pair.curvature for pair in state.pairs[-2:]) / 4 / max(dual.value(state.point), least)


def _direction(dual: Dual, state: Ascent) -> Singles:
    """The two-loop recursion."""
    precondition, direction, shares = dual.preconditioner(state.point), state.point.slope.copy(), []
    for pair in reversed(state.pairs):
        shares.append(dual.dot(pair.step, direction) / pair.curvature)
        _add(dual, direction, -shares[-1], pair.fall)
    direction = precondition(direction)
    for pair in state.pairs:
        _add(dual, direction, shares.pop() - dual.dot(pair.fall, direction) / pair.curvature, pair.step)
    return direction


def _add(dual: Dual, total: Singles, factor: float, term: Singles) -> None:
    total, term, single = total.reshape(-1), term.reshape(-1), np.float32(factor)
    dual.grid.split(lambda part: call(add_multiple, total[part], single, term[part]), total.size, total.size // 8)
