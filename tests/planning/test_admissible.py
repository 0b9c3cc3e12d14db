"""Problems with no solution, or no single one, are named before the solve."""

import logging

import numpy as np
import pytest

import fenicsbary as fb
from tests.cases import plan_of

LINE = {"bounds": [[0, 1]], "cells": [6]}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_density": 1.5}, "max_density is 1.5"),
        ({"mobility": "rho*(1 - rho/1.5)"}, "mobility vanishes at 1.5"),
        ({"mobility": "rho - 1"}, "not positive for small rho"),
        ({"potential": "log(1 - rho)"}, "not finite"),
        ({"obstacle": "x < 0.2"}, "inside the obstacle"),
        ({"alpha": 1, "network": [[1], [1]], "mass": [1, 0.5]}, "cannot be matched"),
        ({"linear_solver": "tensor", "bounds": None, "cells": [2], "domain": "sphere"}, "boxes alone"),
    ],
)
def test_a_problem_with_no_solution_is_refused(options, words):
    with pytest.raises(fb.InputError, match=words):
        fb.barycenter(["1 + x*x", "2 - x*x"], **LINE | options)


def test_exchange_cannot_change_the_total_mass():
    with pytest.raises(fb.InputError, match="cannot be matched"):
        fb.distance(["1", "1"], ["1", "2"], alpha=1, **LINE)


def test_unequal_masses_are_rescaled_to_their_weighted_mean(caplog):
    with caplog.at_level(logging.WARNING):
        result = fb.barycenter(["1", "8*x"], [2, 1], **LINE)
    assert "rescaled to 2, 2" in caplog.text
    assert result.barycenter.values @ result.barycenter.weights == pytest.approx(2, rel=1e-3)
    assert np.allclose(result.summary["masses"]["inputs"], [1, 4])


@pytest.mark.parametrize(
    ("options", "words"),
    [({"mobility": "rho**2"}, "is not concave"), ({"potential": "-0.01*rho**2"}, "is not convex")],
)
def test_a_problem_that_is_not_convex_is_warned_of(options, words, caplog):
    with caplog.at_level(logging.WARNING):
        plan_of(["1 + x", "2 - x"], **LINE | options)
    assert f"{next(iter(options.values()))!r} {words}" in caplog.text


def test_blocks_that_fill_a_saturating_mobility_move_at_more_than_the_plain_cost():
    # By ρ ↔ 1 − ρ, the holes in a full block move as freely as mass does in a vacuum.
    there, back = (
        fb.distance(*pair, mobility="rho*(1 - rho)", bounds=[[0, 1]], cells=[8], time_cells=2, tolerance=1e-3)
        for pair in (("x < 0.25", "x > 0.75"), ("x > 0.25", "x < 0.75"))
    )
    assert there.converged and there.distance > 0.375
    assert there.distance == pytest.approx(back.distance, rel=0.01)
