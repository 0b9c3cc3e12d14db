"""Particles that follow the velocity m/ρ of one input.

The velocity is known at a few times tₖ. A particle moves with vₖ from halfway between tₖ₋₁ and tₖ until halfway to
tₖ₊₁. It evaluates vₖ at the place where vₖ₋₁ would have brought it at tₖ. That is of second order with one evaluation a
step, and exact on straight paths. An evaluation is the mean of the velocities at the Gauss points around, weighted by
ρ, since φ is rough in a vacuum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from fenicsbary.arrays import Array
from fenicsbary.errors import InputError
from fenicsbary.runtime.threads import ThreadPool, threads

# (Gauss point, 1 + axis): ρ over its peak, which is 0 only in obstacles, and the velocity.
Velocities = NDArray[np.float32]

# An input has no mass below this share of its peak.
EMPTY = 1e-9
# And below this one, the spacetime methods' φ is not to be trusted.
FAINT = 1e-4


class Tracer(Protocol):
    """A whole domain on which particles move. A particle is a row of numbers, whose meaning is the tracer's own."""

    axes: int  # the number of coordinates that a point needs

    def place(self, points: Array) -> Array:
        """The particles at `points` (n, axis). Raises InputError for a point outside."""

    def on_vertices(self, vertices: Array, numbers: slice) -> Array:
        """A particle on each of the sub-cells' vertices that have these `numbers`, and lie at `vertices`."""

    def positions(self, particles: Array, wrap: bool = False) -> Array:
        """(particle, axis). They leave a periodic box unless they `wrap`."""

    def prepared(self, flow: Velocities) -> Any:
        """The arrays that a step reads."""

    def stepper(self, prepared: Any) -> Callable[..., Any]:
        """A function step(particles, velocity, mass, back, ahead), which works in place.

        It evaluates v and ρ at the particles, stores them in `velocity` and `mass`, and moves by back Δv + ahead v. Δv
        is the change in velocity, so the first term corrects the time `back` that was travelled with the old one.
        """


@dataclass(frozen=True)
class Paths:
    tracer: Tracer
    times: Array  # from 0
    flow: Callable[[int], Velocities]  # at one of the times

    def checked(self, points: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        """A user's points as (n, axis), and their own shape. One point may stand alone, and on a line (n,) will do."""
        axes = self.tracer.axes
        cure = f"Give an array of shape (n, {axes}), with one point in each row."
        try:
            array = np.asarray(points).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"the points are not an array of real numbers.\n  {cure}") from None
        rows = array.reshape(-1, 1) if axes == 1 and array.ndim < 2 else array
        if not (rows.ndim and axes <= rows.shape[-1] <= 3):
            raise InputError(f"the points have the shape {array.shape}.\n  {cure}")
        if not np.isfinite(array).all():
            raise InputError("some of the points are NaN or infinite.\n  Leave those out.")
        return rows.reshape(-1, rows.shape[-1]), array.shape

    def map(self, points: Array, particles: Array, t: float) -> Array:
        """Where the mass at `points` (n, axis), placed as `particles`, is at t; NaN where there is none."""
        rows, particles = self._follow(particles, t)
        mapped = np.full(points.shape, np.nan)
        moved = self.tracer.positions(particles, wrap=True) if t else points[rows]
        mapped[rows] = np.pad(moved, [(0, 0), (0, 3 - moved.shape[1])])[:, : points.shape[1]]
        return mapped

    def _follow(self, start: Array, t: float) -> tuple[NDArray[np.intp], Array]:
        """The rows that have mass, and their particles at t."""
        swarm = Swarm(start, EMPTY)
        with threads(MPI.COMM_SELF) as pool:
            for k, (back, ahead) in enumerate(steps(self.times, t)):
                swarm.advance(self.tracer.stepper(self.tracer.prepared(self.flow(k))), back, ahead, pool)
        return swarm.rows, swarm.particles


class Swarm:
    """Particles on their way. The first step drops those where the density is below `least`."""

    def __init__(self, start: Array, least: float) -> None:
        self.particles, self.rows = start.copy(), np.arange(len(start))
        self._velocity, self._least = np.zeros((len(start), 3)), least

    def advance(self, step: Callable[..., Any], back: float, ahead: float, pool: ThreadPool) -> None:
        state = self.particles, self._velocity, (mass := np.zeros(len(self.rows)))
        runs = zip(*(np.array_split(part, pool.size if len(mass) > 5000 else 1) for part in state))
        pool.map(lambda run: step(*run, back, ahead), runs)
        if self._least:
            self.rows, self._least = np.flatnonzero(mass > self._least), 0.0
            self.particles, self._velocity = self.particles[self.rows], self._velocity[self.rows]


def steps(times: Array, t: float) -> list[tuple[float, float]]:
    """For each tₖ on the way to t: how long before tₖ its velocity takes over, and the step after tₖ."""
    starts = (times + np.append(0, times[:-1])) / 2
    starts[:2] = 0
    count = max(1, int(np.searchsorted(starts, t)))
    ends = [*times[1:count], t]
    return [(float(times[k] - starts[k]), float(ends[k] - times[k])) for k in range(count)]


def outside(points: Array, is_outside: NDArray[np.bool_], extent: Array) -> InputError:
    row = int(np.argmax(is_outside))
    spans = ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, (low, high) in zip("xyz", extent))
    return InputError(
        f"the point ({', '.join(f'{x:.6g}' for x in points[row])}) is not on the domain, which spans {spans}.\n"
        "  Give points in the domain's coordinates, after any domain.scale, and not pixels' indices."
    )
