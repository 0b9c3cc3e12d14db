"""Single precision against double, on problems that are far smaller than those it is used for."""

import numpy as np
import pytest

import fenicsbary as fb
from fenicsbary.methods.spacetime import precision
from tests.cases import plan_of

SMOOTH = ["exp(-50*((x - 0.3)**2 + (y - 0.4)**2))", "exp(-80*((x - 0.7)**2 + (y - 0.6)**2))"]
SHARP = ["hypot(x - 0.3, y - 0.4) < 0.2", "2 * (max(abs(x - 0.7), abs(y - 0.6)) < 0.15)"]
GRID = {"bounds": [[0, 1], [0, 1]], "cells": [6, 6], "degree": 4, "time_cells": 4}


@pytest.fixture
def rounding(monkeypatch):
    return lambda: monkeypatch.setattr(precision, "FEWEST_UNKNOWNS", 0)


@pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")
@pytest.mark.parametrize("inputs", [SMOOTH, SHARP], ids=["smooth", "sharp"])
@pytest.mark.parametrize("model", [{"mass": 1}, {"mass": 1e-3}, {"alpha": 20, "beta": 0.001}], ids=str)
def test_the_answer_is_that_of_double_precision(inputs, model, rounding):
    double = fb.barycenter(inputs, **GRID, **model)
    rounding()
    assert plan_of(inputs, **GRID, **model).scheme.dtype == np.float32
    single = fb.barycenter(inputs, **GRID, **model)
    ours, theirs = single.barycenter, double.barycenter
    assert single.summary["status"] == "converged"
    assert ours.values.dtype == single.density(0, 0.3).values.dtype == np.float64
    assert single.objective == pytest.approx(double.objective, rel=1e-3)
    assert ours.weights @ abs(ours.values - theirs.values) < 0.1 * 0.03 * (ours.weights @ theirs.values)


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 1e-3}, {"accuracy": 1e-3}, {"mass": 1e-15}, {"mobility": "sqrt(rho)"}, {"beta": 10}],
    ids=str,
)
def test_what_single_precision_cannot_hold_stays_in_double(options, rounding):
    rounding()
    assert plan_of(SMOOTH, **GRID, **{"mass": 1} | options).scheme.dtype == np.float64


def test_a_move_far_shorter_than_the_domain_stays_in_double(rounding):
    rounding()
    near = [SMOOTH[0], SMOOTH[0].replace("0.3", "0.301")]
    assert plan_of(near, **GRID, mass=1).scheme.dtype == np.float64
