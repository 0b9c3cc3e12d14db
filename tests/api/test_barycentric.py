import doctest

import numpy as np
import pytest

import fenicsbary as fb
from fenicsbary.api import barycentric

X, Y = np.meshgrid(*[(np.arange(32) + 0.5) / 32 - 0.5] * 2, indexing="ij")
SHAPES = 1.0 * np.array(
    [abs(np.hypot(X, Y) - 0.25) < 0.07, (abs(X) < 0.35) & (abs(Y) < 0.12), (abs(Y) < X) & (X < 0.3)]
)
WEIGHTS = [0.2, 0.3, 0.5]


def test_coordinates_recover_the_weights_of_a_barycenter_of_shapes():
    target = fb.barycenter(SHAPES, WEIGHTS, mass=7).barycenter
    assert fb.coordinates(target, SHAPES, alpha=0) == pytest.approx(WEIGHTS, abs=0.005)
    assert fb.coordinates(SHAPES[1], SHAPES) == pytest.approx([0, 1, 0], abs=0.005)


def test_coordinates_recover_the_weights_on_a_sphere():
    options = {"domain": "sphere", "cells": [3], "degree": 3, "time_cells": 2}
    densities = ["exp(5*x)", "exp(5*y)", "exp(4*z + 2*x)"]
    target = fb.barycenter(densities, WEIGHTS, mass=1, **options).barycenter
    samples = fb.Samples(target.points, target.values * target.weights)
    assert fb.coordinates(samples, densities, **options) == pytest.approx(WEIGHTS, abs=0.01)


def test_a_target_beyond_the_others_gets_the_nearest_of_their_barycenters():
    x = (np.arange(64) + 0.5) / 64
    target, *others = (np.exp(-300 * (x - centre) ** 2).tolist() for centre in (0.8, 0.2, 0.6, 0.6))
    assert fb.coordinates(target, others) == pytest.approx([0, 0.5, 0.5], abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"alpha": 1}, {"beta": [0, 0, 0.1]}, {"mobility": "1"}, {"potential": "x*rho"}, {"max_density": 9}],
    ids=str,
)
def test_other_models_are_refused_with_the_reason(options):
    with pytest.raises(fb.InputError, match=f"for plain transport, and {next(iter(options))} makes it another model"):
        fb.coordinates(SHAPES[0], SHAPES, **options)


def test_the_docstrings_example_holds():
    failed, attempted = doctest.testmod(barycentric)
    assert attempted and not failed


def test_bad_densities_are_refused():
    for densities in ("a.png", [], 3.0):
        with pytest.raises(fb.InputError, match="not a list"):
            fb.coordinates(SHAPES[0], densities)
    with pytest.raises(fb.InputError, match=r'(?s)zero.*it is each "density" here'):
        fb.coordinates(0 * SHAPES[0], SHAPES)
