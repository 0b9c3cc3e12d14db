"""An inverse of the dual's curvature, which is −ε∇·ν∇ for long waves and ν for short ones."""

from functools import lru_cache

import numpy as np

from fenicsbary.arrays import Array, Singles
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.stencils import smoothed

# Vacuum counts as these shares of the mass's typical density, for long waves and for short ones. Tuned on shapes,
# photographs, curves, scattered points and log-normal noise, where halving or doubling either changes little.
_LONG, _SHORT = 0.25, 0.02


class Preconditioner:
    """ν^−½ (shift − εΔ)⁻¹ ν^−½ + 1/ν, where cosine transforms invert the Laplacian. Collective."""

    def __init__(self, grid: PixelGrid, ends: Array, steps: int, shift: float, gains: Array | None) -> None:
        self._grid, self._symbol = grid, _symbol(grid.shape, tuple(grid.sharpness / steps), shift, grid.columns)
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
        from scipy import fft

        grid, axes = self._grid, range(2, slope.ndim)
        how = {"norm": "ortho", "overwrite_x": True, "workers": grid.threads_for(slope.size)}
        waves = fft.dct(grid.turned(fft.dctn(self._scale * slope, axes=axes, **how)), axis=1, **how)
        waves *= self._symbol
        step: Singles = fft.idctn(grid.unturned(fft.idct(waves, axis=1, **how)), axes=axes, **how)
        grid.by_rows(_finish, step, self._scale, self._diagonal, slope)
        return step


def _finish(step: Singles, scale: Singles, diagonal: Singles, slope: Singles) -> None:
    step *= scale
    step += diagonal * slope


@lru_cache(maxsize=1)
def _symbol(shape: tuple[int, ...], sharpness: tuple[float, ...], shift: float, columns: range) -> Singles:
    per_axis = [(1 - np.cos(np.pi * np.arange(n) / n)) / s for n, s in zip(shape, sharpness)]
    waves = shift + per_axis[0][:, None] + np.ravel(sum(np.ix_(*per_axis[1:])))[columns.start : columns.stop]
    return (0.5 / np.where(waves > 0, waves, np.inf)).astype(np.float32)
