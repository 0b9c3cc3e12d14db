"""What people bring from other libraries."""

import warnings

import numpy as np
import pytest

import fenicsbary as fb
from fenicsbary.api.arguments import checked_config

X = (np.arange(32) + 0.5) / 32
STACK = np.exp(-80 * (X - [[0.4], [0.6]]) ** 2)
RANDOM = np.random.default_rng(0)


class Tensor:
    """With no `copy` argument, as PyTorch's, and callable, as some are."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None):
        return np.asarray(self.values)

    def __call__(self):
        raise AssertionError


def test_anything_with_array_is_an_array():
    options = {"weights": [1, 3], "beta": [0.01, 0.02], "bounds": [[0, 2]], "cells": [4], "mass": 2.0, "degree": 2}
    expected = fb.barycenter(STACK, **options).objective
    with warnings.catch_warnings(action="error", category=DeprecationWarning):
        assert fb.barycenter(Tensor(STACK), **{k: Tensor(v) for k, v in options.items()}).objective == expected
        assert fb.barycenter(map(Tensor, STACK), **options | {"weights": [Tensor(1), Tensor(3)]}).objective == expected
    assert fb.distance(*map(Tensor, STACK), mass=1, cells=[8]).distance == pytest.approx(0.2, rel=0.01)


def test_an_array_that_refuses_is_quoted():
    class Attached:
        def __array__(self, dtype=None, copy=None):
            raise RuntimeError("use detach()")

    with pytest.raises(fb.InputError, match=r"Attached cannot be read as an array: use detach\(\)"):
        fb.barycenter([Attached(), STACK[0]])


@pytest.mark.parametrize(
    ("densities", "weights", "words"),
    [
        (list(RANDOM.random((2, 60, 2))), None, r"60 × 2 pixels.*\n.*60 points in 2D, write fb.Samples\(array\)"),
        (RANDOM.random((2, 3, 40)), None, r"40 points in 3D, write fb.Samples\(array.T\)"),
        (list(RANDOM.random((2, 12, 10, 3))), None, r"12 × 10 × 3 voxels, not as a colour image.*\n.*axis=-1"),
        (list(RANDOM.random((2, 4, 12, 10))), None, r"colour image.*\n.*axis=0"),
        (STACK.T, None, r"32 densities of 2 values.*\n.*columns"),
        (np.transpose(RANDOM.dirichlet(np.ones(12), 20)), None, "20 histograms in its columns"),
    ],
)
def test_an_array_that_may_mean_something_else_is_told_how_it_was_read(densities, weights, words):
    with pytest.warns(UserWarning, match=words) as caught:
        checked_config(densities, [], None, {}, weights)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_warning_comes_before_the_error_that_the_shape_causes():
    with pytest.warns(UserWarning, match="columns"), pytest.raises(fb.InputError, match="2 values of weight"):
        fb.barycenter(STACK.T, [0.5, 0.5])
    with pytest.warns(UserWarning, match="Samples"), pytest.raises(fb.InputError, match="negative"):
        fb.distance(*RANDOM.normal(size=(2, 50, 2)))


@pytest.mark.parametrize(
    ("densities", "domain", "options"),
    [
        (STACK, None, {}),
        (RANDOM.random((100, 64)), None, {}),
        (RANDOM.dirichlet(np.ones(4), 30), None, {}),
        (list(STACK.T), None, {}),
        (RANDOM.random((2, 4, 3)), None, {}),
        (RANDOM.random((2, 4, 4, 4)), None, {}),
        (RANDOM.random((2, 60, 2)), None, {"bounds": [[0, 30], [0, 1]]}),
        (RANDOM.random((2, 60, 2)), "cylinder", {}),
    ],
)
def test_other_arrays_get_no_warning(densities, domain, options):
    with warnings.catch_warnings(action="error"):
        checked_config(densities, [], domain, options)


def test_samples_and_their_translate_are_the_shift_apart():
    points, masses = RANDOM.normal(0.4, 0.08, 400), RANDOM.random(400)
    result = fb.distance(fb.Samples(points, masses), fb.Samples(Tensor(points + 0.3), masses), mass=1, cells=[16])
    assert result.distance == pytest.approx(0.3, rel=0.02)
