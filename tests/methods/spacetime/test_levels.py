"""From one level to the next, and when a level ends."""

from types import SimpleNamespace

import numpy as np
import pytest

from fenicsbary.methods.protocols import Errors, Record
from fenicsbary.methods.spacetime.start import from_coarser
from fenicsbary.methods.spacetime.state import zero_state
from fenicsbary.methods.spacetime.stopping import Accuracy, Settled
from tests.cases import plan_of

SQUARE = {"bounds": [[0, 1], [0, 1]], "cells": [16, 16], "degree": 4, "time_cells": 2, "method": "fast"}


def test_a_coarse_level_has_smooth_inputs_to_high_order_and_sharp_ones_within_their_range():
    formulas = ["exp(-50*((x - 0.4)**2 + (y - 0.5)**2))", "hypot(x - 0.6, y - 0.5) < 0.2"]
    coarse, fine = (level.data for level in plan_of(formulas, **SQUARE, alpha=1).scheme.levels[-2:])
    points, (smooth, sharp) = coarse.points, coarse.initial
    exact = np.exp(-50 * ((points.x[..., :2] - [0.4, 0.5]) ** 2).sum(axis=-1))
    assert points.integrate(abs(smooth - exact)) < 2e-3 * points.integrate(exact)
    assert points.integrate(coarse.initial) == pytest.approx(fine.points.integrate(fine.initial), rel=1e-12)
    assert 0 <= sharp.min() <= sharp.max() <= fine.initial[1].max() + 1e-12
    assert not sharp[np.linalg.norm(points.x[..., :2] - [0.6, 0.5], axis=-1) > 0.25].any()


def test_on_a_surface_degree_one_hands_on_its_flow_without_its_checkerboard():
    options = {"domain": "cylinder", "cells": [32, 16], "degree": 2, "time_cells": 2, "time_degree": 4, "mass": 1}
    scheme = plan_of(["2 + x", "2 - x"], **options, method="fast").scheme
    *_, coarse, fine = scheme.method.stages(scheme)
    state, points = zero_state(coarse.spacetime, 0), coarse.data.points
    cells, (x, y, z) = np.arange(points.shape[0]), points.x[:, 0].T
    around, along = (np.unique(values.round(6), return_inverse=True)[1] for values in (np.arctan2(y, x), z))
    arrays = state.read(cells)
    arrays["transport"][:, :, 0] = (1 + 0.5 * (-1) ** (around + along))[:, None, None, None]
    arrays["transport"][:, :, 1:] = points.frame()[:, 0, 2][:, None, :, None, None]  # A unit flux along the axis.
    state.write(cells, arrays)
    found = from_coarser(state, scheme, fine).read(cells)["transport"]
    assert found[:, :, 0] == pytest.approx(1, abs=1e-6)
    assert np.einsum("cqa,ciaqt->ciqt", fine.data.points.frame()[:, :, 2], found[:, :, 1:]) == pytest.approx(1)


def standing(count, error=0.0, residual=1e-3, change=0.0):
    history = [Record(n + 1, 1.0, residual, residual, change) for n in range(count)]
    return SimpleNamespace(history=history, errors=Errors(error, 0.0, 0.0), is_prox=True)


def test_a_modest_error_will_do_only_after_the_iterations_that_a_run_can_afford():
    rule = Accuracy(0.03, 10_000, affordable=200)
    assert not rule.is_met(standing(200, 0.03))
    assert rule.is_met(standing(201, 0.03))
    assert not rule.is_met(standing(201, 0.08))
    assert not Accuracy(0.03, 10_000).is_met(standing(201, 0.03))


def test_a_coarse_level_ends_once_the_barycenter_and_the_paths_have_settled():
    rule = Settled(1e-4, 400, accuracy=0.03, mass=2.0)
    assert rule.is_met(standing(50, change=2e-4))
    assert not rule.is_met(standing(50, change=1e-3))
    assert not rule.is_met(standing(50, residual=0.02))
    assert not rule.is_met(standing(5))
