import logging

import numpy as np
import pytest

import fenicsbary as fb


def blob(x, y, radius):
    return f"max(0, 1 - ((x - {x})**2 + (y - {y})**2)/{radius}**2)**2"


def test_a_blob_goes_round_a_disc_by_tangent_arc_and_tangent():
    radius, away = 0.2, 0.4
    options = {"bounds": [[0, 1], [0.25, 0.75]], "cells": [24, 12], "degree": 3, "mass": 1, "tolerance": 2e-3}
    obstacle = f"hypot(x - 0.5, y - 0.5) < {radius}"
    result = fb.distance(blob(0.5 - away, 0.5, 0.04), blob(0.5 + away, 0.5, 0.04), obstacle=obstacle, **options)
    path = 2 * np.sqrt(away**2 - radius**2) + radius * (np.pi - 2 * np.arccos(radius / away))
    assert result.distance == pytest.approx(path, rel=0.06)
    assert result.distance > 1.06 * 2 * away
    for t in (0.3, 0.5, 0.7):
        field = result.density(0, t)
        assert not field.values[np.hypot(*(field.points[:, :2] - 0.5).T) < radius].any()
        assert field.values @ field.weights == pytest.approx(1, abs=0.01)


WALLED = {"bounds": [[0, 1]], "cells": [10], "mass": 1}


def test_no_mass_passes_a_wall_of_one_cell():
    with pytest.raises(fb.InputError, match="cannot cross"):
        fb.distance("x < 0.3", "x > 0.7", obstacle="0.5 < x < 0.6", **WALLED)


def test_a_thinner_wall_is_warned_of(caplog):
    with caplog.at_level(logging.WARNING):
        fb.distance("x < 0.3", "x > 0.7", obstacle="0.52 < x < 0.55", tolerance=0, max_iterations=1, **WALLED)
    assert "thinner than a cell near (0.533" in caplog.text
