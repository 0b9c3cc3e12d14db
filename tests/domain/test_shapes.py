import numpy as np
import pytest
from mpi4py import MPI

from fenicsbary.domain import shapes
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from tests.domain.specimens import euler, measure

SURFACES = {
    "cylinder": (lambda n, k: shapes.cylinder(MPI.COMM_SELF, (4 * n, 2), 2.0, 3.0, k), 12 * np.pi, 0),
    "sphere": (lambda n, k: shapes.sphere(MPI.COMM_SELF, n, 2.0, k), 16 * np.pi, 2),
    "torus": (lambda n, k: shapes.torus(MPI.COMM_SELF, (4 * n, 3 * n), 2.0, 0.5, k), 4 * np.pi**2, 0),
}


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("name", SURFACES)
def test_a_surface_closes_and_its_area_converges_at_the_order_of_its_geometry(name, degree):
    make, area, characteristic = SURFACES[name]
    coarse, fine = (GaussPoints(make(n, degree), degree) for n in (4, 8))
    assert euler(coarse) == characteristic
    assert np.log2(abs(measure(coarse) - area) / abs(measure(fine) - area)) > degree + 0.8


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_box_integrates_degree_2k_minus_1(dimension):
    grid = Box(((1.0, 2.0), (0.0, 3.0), (-1.0, 2.0))[:dimension], (3, 2, 4)[:dimension], (False,) * dimension)
    points = GaussPoints(shapes.box(MPI.COMM_SELF, grid), 3)
    exact = np.prod([(upper**6 - lower**6) / 6 for lower, upper in grid.bounds])
    assert points.integrate((points.x[..., :dimension] ** 5).prod(axis=-1)) == pytest.approx(exact, rel=1e-13)


def test_the_frame_on_a_sphere_is_orthonormal_with_its_normal_outwards():
    points = GaussPoints(shapes.sphere(MPI.COMM_SELF, 3, 1.0, 4), 4)
    frame = points.frame()
    np.testing.assert_allclose(frame.mT @ frame - np.eye(2), 0, atol=1e-14)
    np.testing.assert_allclose(np.cross(frame[..., 0], frame[..., 1]), points.x, atol=1e-3)


def test_a_function_takes_its_values_at_the_gauss_points():
    points = GaussPoints(shapes.box(MPI.COMM_SELF, Box(((0.0, 1.0),) * 3, (2, 1, 2), (False,) * 3)), 3)
    values = np.random.default_rng(0).random(points.shape)
    cells = np.repeat(np.arange(4, dtype=np.int32), 27)
    np.testing.assert_allclose(points.function(values).eval(points.x.reshape(-1, 3), cells).ravel(), values.ravel())
