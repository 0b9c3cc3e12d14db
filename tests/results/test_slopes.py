import pickle

import numpy as np
import pytest
import ufl

import fenicsbary as fb
from tests.methods.static.specimens import dirichlet_energy, gaussian, integral

pytestmark = pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")


@pytest.mark.parametrize("shape", [(7,), (5, 8), (4, 3, 5), (6, 1)])
def test_the_function_of_a_linear_array_is_that_linear_function(shape):
    slopes = np.array([3.0, -0.5, 2.0])[: len(shape)] * (np.array(shape) > 1)
    ramp = 1 + np.tensordot(slopes, np.indices(shape) + 0.5, 1) / max(shape)
    result = fb.barycenter([ramp, ramp])
    for field in result.barycenter, result.density(1, 0.5), pickle.loads(pickle.dumps(result.barycenter)):
        x = field.function.function_space.tabulate_dof_coordinates()[:, : len(shape)]
        assert field.function.x.array == pytest.approx(1 + x @ slopes, rel=1e-6)


def test_a_moved_gaussian_keeps_its_mass_and_its_dirichlet_energy():
    result = fb.barycenter([gaussian((at, 0.5), (0.08, 0.08), 64, 64) for at in (0.4, 0.6)])
    for field in result.barycenter, result.density(0, 0.5):
        assert integral(field.function, field.function.function_space.mesh) == pytest.approx(1)
        assert dirichlet_energy(field.function) == pytest.approx(1 / (4 * np.pi * 0.08**4), rel=0.05)


def test_the_slope_of_the_objectives_gradient_is_the_displacement():
    gradient = fb.distance(*(gaussian((at,), (0.05,), 64) for at in (0.3, 0.7))).gradient(0).function
    mesh = gradient.function_space.mesh
    is_inside = ufl.conditional(abs(ufl.SpatialCoordinate(mesh)[0] - 20 / 64) < 4 / 64, 8, 0)
    assert integral(is_inside * gradient.dx(0), mesh) == pytest.approx(-0.4, rel=0.01)
