"""The paths of a march: densities and potentials at its steps, and at any time between two of them.

Within a step, the mass m₀ at x and m₁ at y, of which π is moved, make (1 − s)²m₀ + 2s(1 − s)π + s²m₁ at the share s of
the way. The terms in 1 − s are carried on from the earlier end and those in s back from the later, each by one soft
maximum. So a density between the steps is blurred by one kernel more than those at them. All is collective.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.kernels.pixels.softmax import VOID
from fenicsbary.kernels.pointwise import exp, log
from fenicsbary.methods.static.debias import FAINT
from fenicsbary.methods.static.dual import Plans
from fenicsbary.methods.static.geometry import Measure
from fenicsbary.methods.static.hierarchy import Hierarchy
from fenicsbary.methods.static.march import March, masses_of
from fenicsbary.runtime.threads import threads

# A result keeps the velocity at about so many times, for its maps.
_FEWEST_TIMES, _MOST_TIMES = 4, 8


class End(NamedTuple):
    """One end of one step."""

    masses: Array
    moved: Array  # the part of them that is in the step's plan
    exponents: Array  # the plan is exp(those of both ends) times the kernel


def end_potential(plans: Plans, is_end: bool, faint_log: Array | float) -> Array:
    """φ at one end, from the other. Where the end's density is fainter than that, it is the plain c-transform."""
    march, (own, other) = plans.march, (plans.end, plans.start) if is_end else (plans.start, plans.end)
    psi = (march.reversed() if is_end else march).back(other.potentials, other.scaling)[0]
    psi -= np.maximum(march.blur(own.scaling), (faint_log + march.grid.log_kernel_sum) / 2)
    if march.alpha:
        psi = march.stiffness * (exp(np.minimum(psi / (march.stiffness + 0.5), 20)) - 1)
    else:  # Beyond the reach of the windows there is no value.
        psi[psi < VOID / 4] = 0
    return psi * (-march.unit if is_end else march.unit)


@dataclass(frozen=True, eq=False)
class Marched:
    plans: Plans
    hierarchy: Hierarchy
    # `_at` for the last time asked for, since a density and a velocity are often wanted in turn; and φ at the ends.
    _last: dict[float, tuple[Array, Callable[[March], Array]]] = field(default_factory=dict)
    _ends: dict[bool, Array] = field(default_factory=dict)

    @property
    def times(self) -> Array:
        steps = self.plans.march.steps
        count = min(steps * math.ceil(_FEWEST_TIMES / steps), _MOST_TIMES)
        return (np.arange(count) + 0.5) / count

    def between(self, t: float, with_momentum: bool) -> Array:
        with self._threaded() as march:
            if t not in self._last:
                self._last.clear()
                self._last[t] = self._at(march, t)
            masses, phi = self._last[t]
            return self.hierarchy.masses_at_points(masses, phi(march) if with_momentum else None, march.grid)

    def potential(self, is_end: bool) -> Array:
        with self._threaded() as march:
            return self.hierarchy.values_at_points(self._phi(march, is_end), march.grid)

    def _phi(self, march: March, is_end: bool) -> Array:
        if is_end not in self._ends:
            peak = march.grid.largest((self.plans.end if is_end else self.plans.start).masses)
            self._ends[is_end] = end_potential(self.plans._replace(march=march), is_end, math.log(FAINT * peak))
        return self._ends[is_end]

    def _at(self, march: March, t: float) -> tuple[Array, Callable[[March], Array]]:
        """The masses, and what gives φ, which a density alone does not need."""
        if t <= 0 or t >= 1:
            masses = (self.plans.end if t > 0 else self.plans.start).masses
            return np.broadcast_to(masses, self.plans.start.masses.shape).copy(), partial(self._phi, is_end=t > 0)
        steps, from_nothing = self._steps
        step = min(int(t * march.steps), march.steps - 1)
        (earlier, later), s = steps[step], t * march.steps - step
        on, ahead = _carried(march, earlier, later, s, (step + 1) / march.steps)
        back, behind = _carried(march, later, earlier, 1 - s, step / march.steps)
        masses = on + back

        def phi(march: March) -> Array:
            # Both potentials have ½ log ρ in them, which cancels only in the middle of a step.
            halves = Measure(march.grid, masses + FAINT * march.grid.largest(masses)).logs / 2
            return np.asarray(march.unit * (ahead - behind - (1 - 2 * s) * march.grid.soft(halves)))

        return np.maximum(masses + t * t * from_nothing, 0), phi

    @cached_property
    def _steps(self) -> tuple[list[tuple[End, End]], Array | float]:
        """Both ends of each step; and the mass that grows from nothing, which the march does not carry."""
        start, end, steps = self.plans.start, self.plans.end, []
        masses, source = start.masses, start.potentials
        with self._threaded() as march:
            grid, chain = march.grid, [(end.potentials, 0.0), *march.exponents(end.potentials, end.scaling)]
            for step, (u, gain) in enumerate(reversed(chain), 1):
                earlier = End(masses, masses_of(grid, grid.soft(u) + source), source)
                source = grid.soft(source)
                masses = moved = masses_of(grid, source + u)
                if march.alpha:
                    level = march.level(step / march.steps, end.scaling) if step < march.steps else end.scaling
                    growth = exp(np.minimum((u - level) / (march.stiffness - 0.5), 20))
                    masses = moved * growth
                steps.append((earlier, End(masses, moved, u)))
                source += gain
        if not march.alpha:
            return steps, 0.0
        # Elsewhere the difference is only what the iteration has left. The factor is (1 − e)², with e of `growth.py`.
        return steps, (end.masses - masses) * np.minimum(march.steps * (1 - 1 / np.maximum(growth, 1)), 1) ** 2

    @contextmanager
    def _threaded(self) -> Iterator[March]:
        with threads(self.hierarchy.comm) as pool:
            yield replace(self.plans.march, grid=self.plans.march.grid.with_pool(pool))


def _carried(march: March, own: End, other: End, s: float, time: float) -> tuple[Array, Array]:
    """An end's terms, carried the share s of the way to the `other`, which is at that `time`; and (1 − s)ψ there."""
    grid, masses = march.grid, (1 - s) * ((1 - s) * own.masses + s * own.moved)
    s = min(s, 0.98)  # The potential is divided by 1 − s, and so are its errors. Next to no mass is left to carry.
    if march.alpha:
        stiffness, typical, u = march.stiffness, march.typical_at(time), np.empty(other.exponents.shape)

        def before(rest: Array, exponents: Array) -> None:
            rest[:] = -stiffness * log(s + (1 - s) * exp((typical - exponents) / stiffness))

        def after(psi: Array, u: Array) -> None:
            psi[:] = stiffness * (exp(np.minimum((psi - grid.log_kernel_sum) / stiffness, 20)) - 1)
            u[:] = -stiffness * log(np.maximum(1 - s / (1 - s) / stiffness * psi, 1 / stiffness))

        grid.by_rows(before, u, other.exponents)
        grid.by_rows(after, psi := grid.soft(u), u)
    else:
        psi = np.maximum(grid.soft((1 - s) * other.exponents), -1e9)
        u = s / (1 - s) * psi
    measure = Measure(grid, masses)
    return masses_of(grid, grid.soft(measure.over(grid.soft(u)), overwrite=True) + u), psi
