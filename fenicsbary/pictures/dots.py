"""Samples as dots that can be seen. On the result's pixels each is a spike, which a picture would lose."""

from typing import Any, cast

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.pictures.snapshots import Snapshots

# The deviation of a dot as a share of the box's longest side, by the dimension.
_SIZE = {1: 0.006, 2: 0.004, 3: 0.012}


def with_dots(series: Snapshots) -> Snapshots:
    return cast(Snapshots, _Blurred(series)) if "has_samples" in series else series


class _Blurred:
    """Of a result on pixels. All but its densities are those of the `series`."""

    def __init__(self, series: Snapshots) -> None:
        self._series = series

    def __getattr__(self, name: str) -> Any:
        return getattr(self._series, name)

    def __contains__(self, name: str) -> bool:
        return name in self._series

    def __getitem__(self, name: str) -> Any:
        values = self._series[name]
        return self._blurred(values) if name.partition("/")[0] in ("rho", "barycenter") else values

    def frame(self, index: int, number: int) -> Array:
        return self._blurred(self._series.frame(index, number))

    def _blurred(self, values: Array) -> Array:
        from scipy.ndimage import gaussian_filter

        box = self._series.box
        assert box
        deviations = _SIZE[len(box.cells)] * max(box.lengths) * np.divide(box.cells, box.lengths)
        modes = ["wrap" if is_joined else "reflect" for is_joined in box.periodic]
        return np.ravel(gaussian_filter(values.reshape(box.cells), np.minimum(deviations, box.cells), mode=modes))
