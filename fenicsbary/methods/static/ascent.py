"""L-BFGS on the dual."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Singles
from fenicsbary.kernels.pixels import call
from fenicsbary.kernels.pixels.fields import add_multiple
from fenicsbary.methods.static.dual import Dual, Point
from fenicsbary.methods.static.pixels.preconditioner import Preconditioner

PAIRS = 5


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
    promise = dual.dot(point.slope, step)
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


def _direction(dual: Dual, state: Ascent) -> Singles:
    precondition, direction, shares = Preconditioner(dual.grid, state.point.ends), state.point.slope.copy(), []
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
