"""The static method as one method among the others."""

import numpy as np
import pytest

import fenicsbary as fb
from fenicsbary.methods.static.pixels import plan as pixels
from fenicsbary.pipeline import Case, run
from fenicsbary.results.checkpoint import read_checkpoint, write_checkpoint
from tests.cases import plan_of
from tests.methods.static.specimens import assert_takes_its_pixels_values, balls, l1

pytestmark = pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")

*DISCS, MIDDLE = balls(48, 48)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alpha": 1}, "reactions"),
        ({"beta": 0.1}, "entropy"),
        ({"max_density": 99}, "max_density"),
        ({"obstacle": "x > 2"}, "obstacle"),
        ({"degree": 2}, "discretization.degree"),
        ({"time_cells": 2}, "time_cells"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(options, words):
    with pytest.raises(fb.InputError, match=words):
        fb.barycenter(DISCS, method="static", **options)


def test_a_problem_that_cannot_fit_is_refused_before_its_pixels_are_made(monkeypatch):
    monkeypatch.setattr(pixels, "load_inputs", None)
    with pytest.raises(fb.InputError, match=r"GB of memory is available.\n.*domain.cells = \[\d+, \d+\] would fit"):
        fb.barycenter(DISCS, method="static", cells=[10**6, 10**6])


def test_formulas_are_taken_at_the_centres_of_the_cells():
    cosines = ["1 + 0.7*cos(pi*x)", "1 - 0.6*cos(pi*x) + 0.2*cos(2*pi*x)"]
    result = fb.barycenter(cosines, bounds=[[0, 1], [0, 1]], cells=[40, 40], method="static")
    assert result.objective == pytest.approx(0.010221043, rel=0.003)
    assert np.unique(result.barycenter.points[:, 0]) == pytest.approx((np.arange(40) + 0.5) / 40)


def test_the_function_has_each_value_in_its_pixel():
    field = fb.barycenter([DISCS[0][:, :40], DISCS[1][:, :40]]).barycenter
    assert_takes_its_pixels_values(field.function, np.asarray(field))
    assert field.function.x.array.min() >= 0
    assert field.to_pyvista().cell_centers().points == pytest.approx(field.points)


def test_the_callback_sees_the_history_and_can_stop_the_run():
    seen = []
    result = fb.barycenter(DISCS, callback=seen.append)
    assert seen[-1] == result.history and result.history[-1].objective == result.objective
    stopped = fb.barycenter(DISCS, callback=lambda history: True)
    assert stopped.summary["status"] == "interrupted" and np.asarray(stopped.barycenter).mean() == pytest.approx(1)


def test_a_run_that_is_cut_short_says_so_and_can_be_carried_on():
    whole = fb.barycenter(DISCS)
    with pytest.warns(fb.ConvergenceWarning):
        short = fb.barycenter(DISCS, max_iterations=4)
    assert l1(short.barycenter, MIDDLE) < 2 * short.summary["errors"]["total"]
    rest = fb.barycenter(DISCS, initial=short)
    assert rest.converged and rest.iterations == whole.iterations - 4
    assert fb.barycenter(DISCS, method="static", tolerance=0, max_iterations=31).iterations == 31


def test_a_result_of_either_method_is_a_start_for_a_problem_nearby():
    smooth = [1 + disc.cumsum(axis=0).cumsum(axis=1) / 2000 for disc in DISCS]
    calls, wanted = [], fb.barycenter(smooth, [1, 1.02])
    for earlier in fb.barycenter(smooth), fb.barycenter(smooth, cells=[4, 4], time_cells=2):
        calls.clear()
        found = fb.barycenter(smooth, [1, 1.02], initial=earlier, callback=calls.append)
        assert len(calls) == found.iterations, "it took no coarse level"
        assert l1(found.barycenter, np.asarray(wanted.barycenter)) < 0.01
    with pytest.raises(fb.InputError, match="another domain"):
        fb.barycenter(smooth, bounds=[[0, 2], [0, 2]], initial=wanted)


@pytest.mark.parametrize("kind", ["barycenter", "distance"])
def test_a_run_resumed_at_any_stage_ends_as_if_never_stopped(tmp_path, kind):
    plan = plan_of(DISCS) if kind == "barycenter" else plan_of(DISCS[:1], targets=DISCS[1:])
    folders = []

    def keep(progress):
        if len(progress.history) in (2, 6):
            folders.append(tmp_path / str(len(folders)))
            write_checkpoint(folders[-1], progress)
        return False

    whole = run(Case(plan, 0), keep)
    assert len(folders) >= 3
    for folder in folders:
        resumed = run(Case(plan, 0), resume=read_checkpoint(folder, plan))
        assert resumed.history == whole.history and resumed.summary["errors"] == whole.summary["errors"]


def test_a_distance_that_starts_from_an_earlier_one_still_states_its_error():
    first = fb.distance(*DISCS)
    second = fb.distance(DISCS[0], DISCS[1] * np.linspace(1, 1.01, 48), initial=first)
    assert second.summary["errors"]["space"] == pytest.approx(first.summary["errors"]["space"], abs=2e-4)


def test_what_fewer_cells_lose_of_the_inputs_is_stated():
    rough = np.pad(np.random.default_rng(0).random((32, 32)), 8)
    result = fb.barycenter([np.roll(rough, k, 0) for k in (-4, 4)], method="static", cells=[12, 12])
    assert 0.5 < result.summary["errors"]["total"] / l1(result.barycenter, rough) < 2
