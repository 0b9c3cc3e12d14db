import math

import pytest

import fenicsbary as fb

PAIR, LINE = ["1 + x", "2 - x"], {"bounds": [[0, 1]], "cells": [4]}
EARLIER = {
    "no reactions": {},
    "fewer": {"alpha": 1, "network": [[1], [-1]]},
    "as many others": {"alpha": 3, "network": "growth"},
    "weaker": {"alpha": 0.01},
    "a grid that is not nested": {"alpha": 1, "cells": [7]},
}


@pytest.fixture(scope="module")
def afresh():
    return fb.barycenter(PAIR, alpha=1, tolerance=1e-6, **LINE)


@pytest.mark.parametrize("name", EARLIER)
def test_any_earlier_result_on_the_domain_leads_to_the_same_answer(name, afresh):
    earlier = fb.barycenter(PAIR, **LINE | EARLIER[name])
    result = fb.barycenter(PAIR, alpha=1, tolerance=1e-6, initial=earlier, **LINE)
    assert result.objective == pytest.approx(afresh.objective, rel=1e-5)
    assert result.converged and result.iterations < 5 * afresh.iterations


def test_a_result_with_reactions_starts_a_run_without(afresh):
    started, plain = (fb.barycenter(PAIR, tolerance=1e-6, initial=initial, **LINE) for initial in (afresh, None))
    assert started.objective == pytest.approx(plain.objective, rel=1e-5)


def test_a_result_on_another_domain_is_refused(afresh):
    with pytest.raises(fb.InputError, match="another domain"):
        fb.barycenter(PAIR, bounds=[[0, 2]], initial=afresh)


SPOTS = [f"exp(-200*((x - {x})**2 + (y - 0.2)**2))" for x in (0.2, 0.8)]
WALL = {
    "obstacle": "0.4375 < x < 0.5625 and y < 0.5",
    "bounds": [[0, 1]] * 2,
    "mass": 1,
    "time_cells": 4,
    "accuracy": 0.1,
}


@pytest.fixture(scope="module")
def cold_start():
    return fb.distance(*SPOTS, **WALL)


@pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")
@pytest.mark.parametrize("earlier_cells", [[3, 3], None], ids=["a grid that leaks", "a grid that is tight"])
def test_a_start_from_a_result_without_the_wall_goes_round_it(earlier_cells, cold_start):
    earlier = fb.distance(*SPOTS, bounds=WALL["bounds"], mass=1, cells=earlier_cells, accuracy=0.1)
    round_the_top = 2 * math.hypot(0.4375 - 0.2, 0.5 - 0.2) + 0.125
    started = fb.distance(*SPOTS, initial=earlier, **WALL)
    assert started.distance > round_the_top > 1.4 * earlier.distance
    assert started.distance == pytest.approx(cold_start.distance, rel=0.02)


def test_an_earlier_grid_that_misses_a_narrow_bump_is_not_taken():
    earlier = fb.distance(*PAIR, bounds=[[0, 1]], cells=[1])
    ends = ["1 + 50*exp(-((x - 0.2)/0.01)**2)", "1 + 50*exp(-((x - 0.8)/0.01)**2)"]
    started, afresh = (fb.distance(*ends, bounds=[[0, 1]], initial=initial) for initial in (earlier, None))
    assert started.distance == pytest.approx(afresh.distance, rel=0.02)
