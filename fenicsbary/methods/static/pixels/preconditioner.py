"""An inverse of the dual's curvature, which is −ε∇·ν∇ for long waves and ν for short ones."""

from functools import lru_cache, reduce
from typing import Any

import numpy as np

from fenicsbary.arrays import Array, Singles
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.stencils import smoothed

# Vacuum counts as these shares of the mass's typical density, for long waves and for short ones. Tuned on shapes,
# photographs, curves, scattered points and log-normal noise, where halving or doubling either changes little.
_LONG, _SHORT = 0.25, 0.02


class Preconditioner:
    """ν^−½ (shift − εΔ)⁻¹ ν^−½ + 1/ν, where cosine or Fourier transforms invert the Laplacian. Collective."""

    def __init__(self, grid: PixelGrid, ends: Array, steps: int, shift: float, gains: Array | None) -> None:
        self._grid, self._symbol = (
            grid,
            _symbol(grid.shape, grid.wraps, tuple(grid.sharpness / steps), shift, grid.columns),
        )
        smooth = smoothed(ends, grid)
        typical = grid.per_field(np.exp(grid.dots(ends, np.log(smooth + 1e-300)) / (grid.sums(ends) + 1e-300)) + 1e-30)
        self._scale, self._diagonal = np.empty(ends.shape, np.float32), np.empty(ends.shape, np.float32)

        def fill(scale: Singles, diagonal: Singles, ends: Array, smooth: Array) -> None:
            scale[:] = 1 / np.sqrt((smooth + _LONG * typical).astype(np.float32))
            diagonal[:] = 0.75 / (np.maximum(ends, smooth) + _SHORT * typical)

        grid.by_rows(fill, self._scale, self._diagonal, ends, smooth)
        if gains is not None:
            self._diagonal /= gains

    def __call__(self, slope: Singles) -> Singles:
        from scipy import fft, fftpack

        grid, axes = self._grid, range(2, slope.ndim)

        # Unlike scipy.fft, fftpack gives the Fourier transform of real lines as real lines of the same length.
        def forth(stack: Singles, axis: int) -> Any:
            return (fftpack.rfft if grid.wraps[axis - 1] else fft.dct)(stack, axis=axis, overwrite_x=True)

        def back(stack: Singles, axis: int) -> Any:
            return (fftpack.irfft if grid.wraps[axis - 1] else fft.idct)(stack, axis=axis, overwrite_x=True)

        with fft.set_workers(grid.threads_for(slope.size)):
            waves = forth(grid.turned(reduce(forth, axes, self._scale * slope)), 1)
            waves *= self._symbol
            step: Singles = reduce(back, axes, grid.unturned(back(waves, 1)))
        grid.by_rows(_finish, step, self._scale, self._diagonal, slope)
        return step


def _finish(step: Singles, scale: Singles, diagonal: Singles, slope: Singles) -> None:
    step *= scale
    step += diagonal * slope


@lru_cache(maxsize=1)
def _symbol(
    shape: tuple[int, ...], wraps: tuple[bool, ...], sharpness: tuple[float, ...], shift: float, columns: range
) -> Singles:
    # The half waves along each axis. A periodic one has only even numbers of them, each as a cosine and as a sine.
    halves = [np.arange(n) + np.arange(n) % 2 * is_joined for n, is_joined in zip(shape, wraps)]
    per_axis = [(1 - np.cos(np.pi * k / len(k))) / s for k, s in zip(halves, sharpness)]
    waves = shift + per_axis[0][:, None] + np.ravel(sum(np.ix_(*per_axis[1:])))[columns.start : columns.stop]
    return (0.5 / np.where(waves > 0, waves, np.inf)).astype(np.float32)
