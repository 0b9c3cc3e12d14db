"""What a run says of its tolerance, and what its saved config repeats, whichever method it takes."""

import warnings

import numpy as np
import pytest
import pyvista

import fenicsbary as fb
from tests.methods.static.specimens import gaussian

LINE, PLANE = ([gaussian((at, 0.5), (0.1, 0.1), *shape) for at in (0.4, 0.6)] for shape in ((24,), (16, 16)))
RUNS = {"line": (LINE, "static"), "plane": (PLANE, "static"), "spacetime": (LINE, "fast")}


@pytest.mark.parametrize(("pair", "method"), RUNS.values(), ids=RUNS)
def test_a_default_run_reports_a_tolerance_that_it_met_and_its_config_repeats_it(pair, method, tmp_path):
    result = fb.barycenter(pair, method=method)
    summary = result.summary
    assert type(summary["tolerance"]) is float and max(summary["residuals"].values()) < summary["tolerance"] < 0.03
    result.save(tmp_path, plots=False)
    assert fb.load_result(tmp_path).summary == summary
    assert fb.solve(fb.load_config(tmp_path / "config.toml")).history == result.history


@pytest.mark.parametrize("method", ["static", "fast"])
def test_a_fixed_count_warns_only_of_an_accuracy_that_was_set(method):
    options = {"method": method, "tolerance": 0, "max_iterations": 1}
    edges = [1.0 * (blob > 1) for blob in PLANE]
    with warnings.catch_warnings(action="error"):
        summary = fb.barycenter(edges, **options).summary
    assert summary["tolerance"] == 0 and summary["errors"]["total"] > 0.1
    with pytest.warns(fb.AccuracyWarning):
        fb.barycenter(edges, accuracy=0.03, **options)


def test_where_warnings_are_errors_a_short_run_raises_the_convergence_warning():
    with warnings.catch_warnings(action="error"), pytest.raises(fb.ConvergenceWarning, match=r"accuracy 0\.03"):
        fb.barycenter(LINE, method="fast", max_iterations=1)


def blob(at):
    return lambda x: np.exp(-50 * (x[0] - at) ** 2 - 50 * (x[1] - 0.4) ** 2)


def volume(at):
    image = pyvista.ImageData(dimensions=(9, 8, 7), spacing=(0.125,) * 3)
    image.cell_data["density"] = blob(at)(image.cell_centers().points.T)
    return image


@pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")
@pytest.mark.parametrize(
    "solve",
    [
        lambda: fb.barycenter([blob(0.3), blob(0.7)], bounds=[[0, 1]], method="static"),
        lambda: fb.distance(blob(0.3), blob(0.32), bounds=[[0, 1], [0, 2]], cells=[20, 24], mass=2, method="static"),
        lambda: fb.barycenter([blob(0.3), PLANE[1]], method="static"),
        lambda: fb.barycenter([volume(0.3), volume(0.7)]),
    ],
    ids=["functions", "a small move on oblong pixels", "a function and an array", "volumes"],
)
def test_the_saved_config_repeats_a_static_run_on_objects(solve, tmp_path):
    result = solve()
    result.save(tmp_path, plots=False)
    again = fb.solve(fb.load_config(tmp_path / "config.toml"))
    assert again.summary["size"] == result.summary["size"]
    assert again.objective == pytest.approx(result.objective, rel=1e-6)
    assert again.density(0, 0.5).values == pytest.approx(result.density(0, 0.5).values, abs=1e-5)
