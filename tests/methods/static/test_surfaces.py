"""The static method on meshes of triangles and quadrilaterals."""

import numpy as np
import pytest
import pyvista

import fenicsbary as fb
from fenicsbary.methods.static.surface import hierarchy, plan
from tests.cases import plan_of
from tests.methods.static.specimens import (
    between_point_masses,
    on_vertices,
    plane,
    spot,
    tube,
    vertex_areas,
)

pytestmark = pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")

BUMPS = ((0.3, 0.3), 0.06), ((0.7, 0.66), 0.08)
OBJECTIVE = (0.4**2 + 0.36**2 + 2 * 0.02**2) / 8
PLANE, BALL = plane(40), pyvista.Icosphere(nsub=4)


def bumps(points):
    return [spot(points, *bump) for bump in BUMPS]


def on_the_way(points, t):
    return spot(points, (0.3 + 0.4 * t, 0.3 + 0.36 * t), 0.06 + 0.02 * t)


def slivers():
    """Triangles eight times as long as they are wide."""
    return pyvista.Plane((0.5, 0.5, 0), i_resolution=40, j_resolution=320).triangulate()


@pytest.mark.parametrize(
    "make", [lambda: plane(60), lambda: plane(60, grading=4.5), slivers], ids="uneven graded slivers".split()
)
def test_gaussians_in_a_plane_meet_in_the_middle(make):
    mesh = make()
    result = fb.barycenter(bumps(mesh.points), domain=mesh, mass=1)
    assert result.converged and result.summary["method"] == "static"
    assert result.objective == pytest.approx(OBJECTIVE, rel=0.005)
    assert on_vertices(mesh, result.barycenter, on_the_way(mesh.points, 0.5)) < 0.03


def test_a_cylinder_unrolls_and_mass_goes_the_short_way_round():
    mesh, flat = tube(80, 40)
    flat[:, 0] = (flat[:, 0] + 0.5) % 2  # The seam now lies between the bumps.
    result = fb.distance(*bumps(flat), domain=mesh, mass=1)
    assert result.summary["method"] == "static" and result.objective == pytest.approx(4 * OBJECTIVE, rel=0.005)
    for t in 0.1, 0.5, 0.77:
        assert on_vertices(mesh, result.density(0, t), on_the_way(flat, t)) < 0.08
    start, end = (mesh.points[np.linalg.norm(flat - centre, axis=1).argmin()] for centre in ((0.3, 0.3), (0.7, 0.65)))
    assert np.linalg.norm(result.map(0, [start]) - end) < 0.02


def band(angle, centre, width):
    return np.exp(-(((angle - centre) / width) ** 2) / 2)


def bands_meet():
    """By the quantile functions in the polar angle: the barycenter as a function of that angle, and J."""
    line, levels = np.linspace(0, np.pi, 4001), (np.arange(10**5) + 0.5) / 10**5
    sums = [np.cumsum(band(line, *shape) * np.sin(line)) for shape in ((0.7, 0.15), (2, 0.2))]
    a, b = (np.interp(levels, total / total[-1], line) for total in sums)
    heights = np.gradient(np.interp(line, (a + b) / 2, levels)) / np.maximum(np.sin(line), 0.01)
    return lambda angle: np.interp(angle, line, heights), np.mean((a - b) ** 2) / 8


def test_bands_on_a_sphere_move_along_the_meridians():
    angle, (right, objective) = np.arccos(BALL.points[:, 2].clip(-1, 1)), bands_meet()
    result = fb.barycenter([band(angle, 0.7, 0.15), band(angle, 2, 0.2)], domain=BALL, mass=1)
    assert result.summary["method"] == "static" and result.objective == pytest.approx(objective, rel=0.005)
    assert on_vertices(BALL, result.barycenter, right(angle)) < 0.02


def test_formulas_on_a_built_in_surface():
    bands = [lambda x, shape=shape: band(np.arccos(x[2].clip(-1, 1)), *shape) for shape in ((0.7, 0.15), (2, 0.2))]
    result, (right, objective) = (
        fb.barycenter(bands, domain="sphere", cells=[24], method="static", mass=1),
        bands_meet(),
    )
    found = result.barycenter
    exact = right(np.arccos(found.points[:, 2].clip(-1, 1)))
    assert found.weights @ abs(found.values - exact / (found.weights @ exact)) < 0.03
    assert result.objective == pytest.approx(objective, rel=0.005)


@pytest.mark.parametrize(("alpha", "ratio"), [(1, 3), (3, 100), (16, 2)])
def test_caps_of_unequal_mass_are_as_far_apart_as_point_masses(alpha, ratio):
    a, b = (spot(BALL.points, pole, 0.07) for pole in ((0, 0, 1), (np.sin(1.2), 0, np.cos(1.2))))
    areas = vertex_areas(BALL)
    result = fb.distance(a / (areas @ a), ratio * b / (areas @ b), domain=BALL, network="growth", alpha=alpha)
    assert result.converged and result.summary["method"] == "static"
    assert result.distance == pytest.approx(between_point_masses(1, ratio, 1.2, alpha), rel=0.01)


def test_with_growth_it_agrees_with_the_spacetime_method():
    def densities(x):
        return [0.2 + 3 * spot(x, (0.35, 0.4), 0.12), 0.3 + 8 * spot(x, (0.6, 0.55), 0.13)]

    model = {"weights": [1, 2], "network": "growth", "alpha": 16}
    static = fb.barycenter(densities(PLANE.points), domain=PLANE, **model)
    formulas = [lambda x, i=i: densities(x.T)[i] for i in range(2)]
    spacetime = fb.barycenter(formulas, bounds=[[0, 1]] * 2, cells=[6, 6], time_cells=2, tolerance=2e-4, **model)
    assert static.objective == pytest.approx(spacetime.objective, rel=0.015)
    assert static.summary["masses"]["barycenter"] == pytest.approx(spacetime.summary["masses"]["barycenter"], rel=0.01)
    points = [[0.35, 0.4, 0], [0.5, 0.5, 0]]
    assert static.map(0, points) == pytest.approx(spacetime.map(0, points), abs=0.005)


@pytest.mark.parametrize("model", [{"mass": 1}, {"network": "growth", "alpha": 9}], ids=["plain", "growth"])
def test_the_gradient_is_that_of_differences(model):
    a, b = bumps(PLANE.points)
    change, step = a * (PLANE.points[:, 0] - 0.25) * 5, 0.05
    result, up, down = (fb.barycenter([a + k * step * change, b], domain=PLANE, **model) for k in (0, 1, -1))
    slope = (up.objective - down.objective) / (2 * step)
    assert vertex_areas(PLANE) @ (np.asarray(result.gradient(0)) * change) == pytest.approx(slope, rel=0.03)


def test_no_mass_passes_between_parts_that_lie_close_or_touch():
    sheet = plane(26)
    # One copy lies just above the sheet, and another touches it in a corner.
    mesh = pyvista.merge([sheet, sheet.translate((0, 0, 0.01)), sheet.translate((1, 1, 0))])
    a, b = bumps(mesh.points % [1.0001, 1.0001, 1])
    is_above, is_beside = mesh.points[:, 2] > 0, mesh.points[:, :2].min(axis=1) > 1
    first, second = np.where(is_above, b, a), np.where(is_above | is_beside, a, b)
    alone = fb.distance(*bumps(sheet.points), domain=sheet, mass=1).objective
    result = fb.distance(
        first, second * np.where(is_above, 16 / 9, np.where(is_beside, 1, 9 / 16)), domain=mesh, mass=1
    )
    assert result.converged and result.summary["method"] == "static"
    assert result.objective == pytest.approx(alone * (9 + 16) / (9 + 16 + 9), rel=0.02)


def test_one_part_grows_from_nothing():
    ball = pyvista.Icosphere(nsub=3)
    mesh = ball.merge(ball.translate((3, 0, 0)), merge_points=False)
    is_first = mesh.points[:, 0] < 1.5
    result = fb.distance(1.0 * is_first, np.where(is_first, 4.0, 9.0), domain=mesh, network="growth", alpha=2)
    assert result.converged and result.distance == pytest.approx((2 * (1 + 9) * ball.area) ** 0.5, rel=0.005)
    assert np.asarray(result.density(0, 0.5)) == pytest.approx(np.where(is_first, 1.5**2, 9 / 4), rel=0.03)


def test_equal_inputs_come_back_as_they_are():
    rough = np.random.default_rng(0).random(PLANE.n_points)
    result = fb.barycenter([rough, rough], domain=PLANE)
    assert result.objective == 0 and np.asarray(result.barycenter) == pytest.approx(rough, abs=1e-6)


def test_a_result_is_saved_in_the_meshs_format_runs_again_and_starts_another(tmp_path):
    mesh = plane(26)
    mesh["a"], mesh["b"] = bumps(mesh.points)
    mesh.save(tmp_path / "sheet.vtp")
    result = fb.barycenter([mesh["a"], mesh["b"]], domain=tmp_path / "sheet.vtp", mass=1, snapshots=3)
    assert result.summary["method"] == "static"
    result.save(tmp_path / "out", plots=False)
    assert pyvista.read(tmp_path / "out/barycenter.vtp")["barycenter"] == pytest.approx(np.asarray(result.barycenter))
    stored = fb.load_result(tmp_path / "out")
    assert stored.map(0, [[0.3, 0.3]]) == pytest.approx(np.array([[0.5, 0.48]]), abs=0.01)
    assert fb.solve(fb.load_config(tmp_path / "out/config.toml")).objective == result.objective
    calls = []
    near = fb.barycenter(bumps(mesh.points), [1, 1.01], domain=mesh, mass=1, initial=result, callback=calls.append)
    assert len(calls) == near.iterations and on_vertices(mesh, near.barycenter, np.asarray(result.barycenter)) < 0.03


def test_distances_on_a_mesh_are_measured_once_for_two_calls(monkeypatch):
    first = fb.distance(*bumps(PLANE.points), domain=PLANE, mass=1)
    monkeypatch.setattr(hierarchy, "node_levels", None)
    assert fb.distance(*bumps(PLANE.points)[::-1], domain=PLANE, mass=1).distance == pytest.approx(first.distance, 1e-3)


def test_auto_keeps_the_spacetime_method_where_that_shows_more():
    def method(densities, domain):
        return plan_of(densities, domain=domain, mass=1).config.solver.method

    assert method(bumps(PLANE.points), PLANE) == "static"
    assert method(bumps(plane(20).points), plane(20)) == "fast", "few vertices"
    assert method([1.0 * (bump > 0.5) for bump in bumps(PLANE.cell_centers().points)], PLANE) == "fast", "sharp cells"
    graded = plane(40, grading=1e4)
    assert method(bumps(100 * graded.points), graded) == "fast", "mass on a few tiny triangles"


def test_a_surface_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(plan, "bytes_available", lambda comm: 1e8)
    with pytest.raises(fb.InputError, match=r"GB for 2 densities on [\d,]+ nodes"):
        fb.barycenter(bumps(PLANE.points), domain=PLANE, mass=1)
