"""The tails of a narrow Gaussian pass through the subnormal numbers on their way to 0."""

import numpy as np
import pytest
import pyvista

from tests.cases import plan_of

SIDE = 12


@pytest.mark.parametrize("tail", [5e-324, 1e-320, 1e-310])
@pytest.mark.parametrize("kind", ["vertices", "cells", "pixels"])
@pytest.mark.parametrize("degree", [1, 3])
def test_subnormal_values_count_as_nothing(kind, tail, degree):
    mesh = pyvista.Plane(i_resolution=SIDE, j_resolution=SIDE).triangulate()
    count = {"vertices": mesh.n_points, "cells": mesh.n_cells, "pixels": SIDE**2}[kind]

    def at_points(floor):
        values = np.where(np.arange(count) < count // 3, 1.0, floor)
        if kind == "pixels":
            values = values.reshape(SIDE, SIDE)
            return plan_of([values, values[::-1]], method="fast", degree=degree, mass=1).data.initial
        return plan_of([values, values[::-1]], domain=mesh, degree=degree, mass=1).data.initial

    np.testing.assert_allclose(at_points(tail), at_points(0), atol=1e-12)
