"""The Hamilton–Jacobi equation ∂ₜφ + |∇φ|²/2 + αφ²/2 = 0, marched from t = 1 back to 0, and its adjoint.

Each of the T steps is one soft maximum, so the regularisation is ε = T × the kernel's variance. The soft maximum acts
on exponents u = φ/ε + ½ log ρ, whose second term is the regularisation's own. The adjoint carries log ρ − u on.

Growth acts point by point before and after each soft maximum. With ψ = φ/ε and the stiffness Λ = 2/(α × variance),

    u = −Λ₋ log(1 − ψ/Λ₋) + ℓ   at the later time,        ψ = Λ₊ (exp((soft(u) − ℓ)/Λ₊) − 1)   at the earlier one.

Here ℓ stands for ½ log ρ, and Λ± = Λ ± ½. The halves make a step exact for uniform densities, whatever ε is.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.errors import InputError
from fenicsbary.kernels.pixels.softmax import VOID
from fenicsbary.kernels.pointwise import exp, log
from fenicsbary.methods.static.geometry import Geometry, Spans

# A level is solved on only with so much stiffness. The finest needs room for a coarser one, with a quarter of its own.
LEAST_STIFFNESS = 2.0
# Beyond this, the part of a potential that sets the growth leaves no digits for the part that sets the moves.
_MOST_STIFFNESS = 1e10


@dataclass(frozen=True, eq=False)
class March:
    """Methods are collective. A `scaling` is ℓ at the end that the march starts from, as a stack."""

    grid: Geometry
    steps: int = 1
    alpha: float = 0.0
    # (2, field): ℓ for the typical densities at t = 0 and t = 1. Between the ends ρ is not known point by point.
    typical: Array | None = None

    @property
    def unit(self) -> float:
        """ε. Potentials are kept in this unit."""
        return self.steps * self.grid.variance

    @property
    def stiffness(self) -> float:
        return stiffness(self.alpha, self.grid.variance)

    def reversed(self) -> "March":
        """From t = 0 on to 1. The problem is symmetric in time."""
        return replace(self, typical=None if self.typical is None else self.typical[::-1])

    def blur(self, u: Array, spans: Spans | None = None) -> Array:
        """The march without growth. It stands for one soft maximum whose kernel is T times as wide."""
        return replace(self, alpha=0.0).back(u, None, spans)[0]

    def back(self, u: Array, scaling: Array | None, spans: Spans | None = None) -> tuple[Array, list[Array | float]]:
        """The last soft maximum, at t = 0, and what the adjoint adds between its steps."""
        gains = []
        for exponent, gain in self.exponents(u, scaling):
            u = exponent
            gains.append(gain)
        return self.grid.soft(u, spans, overwrite=bool(gains)), gains[::-1]

    def exponents(self, u: Array, scaling: Array | None) -> Iterator[tuple[Array, Array | float]]:
        """u at each time between the ends, from the last to the first, with what the adjoint adds there."""
        grid = self.grid
        for k in range(self.steps - 1, 0, -1):
            u = grid.soft(u)
            if self.alpha:
                assert scaling is not None
                grid.by_rows(partial(self._grow, k / self.steps), u, gain := np.empty_like(u), scaling)
                yield u, gain
            else:
                u -= grid.log_kernel_sum
                yield u, -grid.log_kernel_sum

    def forth(self, source: Array, gains: Sequence[Array | float], spans: Spans | None = None) -> Array:
        """From log ρ − soft(u) at t = 0, which it overwrites, to log ρ − u at t = 1, before the last growth."""
        for gain in gains:
            source = self.grid.soft(source, overwrite=True)
            source += gain
        return self.grid.soft(source, spans, overwrite=True)

    def typical_at(self, t: float) -> Array:
        """ℓ of each field, shaped for a stack. In pure growth √ρ is linear in t."""
        assert self.typical is not None
        start, end = self.typical
        return self.grid.per_field(np.log((1 - t) * np.exp(start) + t * np.exp(end)))

    def level(self, t: float, scaling: Array) -> Array:
        """ℓ between the ends. Mass that grows from nothing has ρ = t²ν, and with a lesser ℓ the march would blow up."""
        return np.maximum(self.typical_at(t), scaling + math.log(t))

    def _grow(self, t: float, u: Array, gain: Array, scaling: Array) -> None:
        """Two half steps of growth, from one soft maximum `u` to the exponent of the next. `gain` is the adjoint's."""
        above, below = self.stiffness + 0.5, self.stiffness - 0.5
        level = self.level(t, scaling)
        first = np.clip((u - (level + self.grid.log_kernel_sum)) / above, -40, 5)
        room = 1 + above / below - above / below * exp(first.copy())  # 1 − ψ/Λ₋
        # With k steps to go, ψ blows up unless it is below Λ/k. The error of ℓ can lift it further, and there the
        # logarithm goes on as its tangent. Cutting it off instead would leave the dual with false maxima.
        safe = np.maximum(room, 1 - (1 - 1 / above) / (t * self.steps))
        tangent = room / safe - 1
        second = log(safe)
        new = level - below * (second + tangent)
        # Where no target is within reach, no mass can go on.
        np.copyto(gain, np.where(first > -40, new - u + first - second, VOID))
        u[:] = new


def stiffness(alpha: float, variance: float) -> float:
    """Λ: the price of growth against that of a move as long as the kernel is wide. Infinite without growth."""
    return 2 / alpha / variance if alpha else math.inf


def resolves_growth(alpha: float, variance: float, is_optional: bool) -> bool:
    """Whether a finest level with this kernel can hold that growth. If not, it is refused unless it `is_optional`."""
    if not alpha or 3 * LEAST_STIFFNESS <= stiffness(alpha, variance) <= _MOST_STIFFNESS:
        return True
    if is_optional:
        return False
    low, high = (2 / variance / bound for bound in (_MOST_STIFFNESS, 3 * LEAST_STIFFNESS))
    raise InputError(
        f'reaction.alpha is {alpha:g}, but at this resolution solver.method = "static" takes {low:.2g} to {high:.2g}.\n'
        '  Mass travels no further than π/√α. Choose α from that distance, or use "auto" or "fast".'
    )


def masses_of(grid: Geometry, logs: Array) -> Array:
    """From the logarithms of densities, in their place."""

    def convert(logs: Array, log_areas: Array | float = 0.0) -> None:
        logs[:] = exp(logs + log_areas)

    grid.by_rows(convert, logs, *([] if grid.log_areas is None else [grid.log_areas]))
    return logs
