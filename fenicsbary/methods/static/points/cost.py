"""The cost between two points, and its c-transform.

It is d² for plain transport. With growth it is −2τ log cos(d/√τ), where τ = 4/α is the price of a unit of mass that
grows from nothing (Liero, Mielke and Savaré, 2018). The squared distance is then the greatest

    Σ aᵢ gain(uᵢ) + Σ bⱼ gain(vⱼ)   over   uᵢ + vⱼ ≤ c(xᵢ, yⱼ),      with gain(u) = τ(1 − exp(−u/τ)), or just u.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.cheapest import cheapest
from fenicsbary.kernels.jit import call
from fenicsbary.runtime.threads import ThreadPool

# In units of τ, the potential of a point that has none within reach. Its gain is τ to the last bit.
_ALONE = 40.0


@dataclass(frozen=True, eq=False)
class Cost:
    """Points are (point, axis), and lie within one period."""

    periods: Array  # (axis,): infinite between walls
    price: float  # τ: infinite without growth
    pool: ThreadPool = field(default_factory=ThreadPool)

    @property
    def has_growth(self) -> bool:
        return self.price < math.inf

    def shifts(self, x: Array, y: Array) -> Array:
        """The short way round, and upwards if both ways are as long."""
        shifts, lengths = y - x, np.where(np.isfinite(self.periods), self.periods, 0)
        return np.asarray(shifts - lengths * np.ceil(shifts / self.periods - 0.5))

    def angles(self, shifts: Array) -> Array:
        return np.minimum(np.linalg.norm(shifts, axis=1) / math.sqrt(self.price), np.pi / 2)

    def of(self, shifts: Array) -> Array:
        if self.has_growth:
            return np.asarray(self.price * np.log1p(np.tan(self.angles(shifts)) ** 2))
        return np.asarray(np.vecdot(shifts, shifts))

    def gain(self, u: Array) -> Array:
        return -self.price * np.expm1(np.minimum(-u / self.price, 300)) if self.has_growth else u

    def with_gain(self, gains: Array) -> Array:
        """The inverse of `gain`."""
        return -self.price * np.log1p(np.maximum(-gains / self.price, 1e-16 - 1)) if self.has_growth else gains

    def cheapest(self, x: Array, y: Array, v: Array, count: int = 1) -> tuple[Array, Indices]:
        """The c-transform of v at x, and the numbers (x, count) of the y that come nearest to it; −1 out of reach.

        It is quick if neighbours in the arrays are mostly neighbours in space.
        """
        absent, size = (0, 3 - x.shape[1]), max(16, round(len(y) ** 0.5 / 2))
        x, y = (np.ascontiguousarray(np.pad(points, [(0, 0), absent])) for points in (x, y))
        periods = np.pad(self.periods, absent, constant_values=np.inf)
        fixed = y, np.array(v), _chunks(y, v, size), size, periods, float(self.price)
        found, values = np.full((len(x), count), -1), np.full((len(x), count), np.inf)
        pool = self.pool if len(x) * len(y) > 10**6 else ThreadPool()
        pool.split(lambda run: call(cheapest, x[run], *fixed, found[run], values[run]), len(x))
        return np.minimum(values[:, 0], _ALONE * self.price), found


def _chunks(y: Array, v: Array, size: int) -> Array:
    """For the kernel. The plane has the slopes of a least-squares fit."""
    members = np.minimum(np.arange(0, len(y), size)[:, None] + np.arange(size), len(y) - 1)
    y, v = y[members], v[members]
    centres = (y.max(axis=1) + y.min(axis=1)) / 2
    y = y - centres[:, None]
    halves, offsets = abs(y).max(axis=1), y - y.mean(axis=1, keepdims=True)
    ridge = (1e-4 * np.vecdot(halves, halves) + 1e-300)[:, None, None] * np.eye(3)
    slopes = np.linalg.solve(offsets.mT @ offsets + ridge, offsets.mT @ (v - v[:, :1])[..., None])
    heights = (v - (y @ slopes)[..., 0]).max(axis=1)
    return np.column_stack([centres, halves, slopes[..., 0], heights])
