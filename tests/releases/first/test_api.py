import os
import warnings

import numpy as np
import pytest
import pyvista
from mpi4py import MPI
import dolfinx

import fenicsbary as fb

QUICK = {"tolerance": 0, "max_iterations": 3}


def bump(shape, centre, width=0.08):
    x = (np.indices(shape).T + 0.5) / max(shape)
    return np.exp(-((x - centre) ** 2).sum(axis=-1) / (2 * width**2)).T


A, B = bump((48,), 0.3), bump((48,), 0.7)


def test_translated_arrays_meet_at_their_weighted_mean_and_nothing_else_changes(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    a, b = bump((40, 31), [0.3, 0.3]), bump((40, 31), [0.69, 0.48])
    a.flags.writeable = b.flags.writeable = False

    def settings():
        return dict(os.environ), np.geterr(), list(warnings.filters), np.random.get_state()[1].tolist()  # noqa: NPY002

    fb.barycenter([a, b], **QUICK)  # libraries set warning filters as they load
    before = settings()
    result = fb.barycenter([a, b], weights=np.array([2, 1]))
    assert result.converged and result.distance is None
    assert (settings(), tuple(capfd.readouterr()), list(tmp_path.iterdir())) == (before, ("", ""), [])
    for field, centre in [(result.barycenter, [0.43, 0.36]), (result.density(1, t=0.5), [0.56, 0.42])]:
        assert np.abs(np.asarray(field) - bump((40, 31), centre)).sum() < 0.05 * a.sum()
    assert result.objective == pytest.approx(a.sum() / 40**2 * (0.39**2 + 0.18**2) / 9, rel=0.02)


def test_the_distance_of_two_vectors_adds_their_squares():
    result = fb.distance([A, B], (B, bump((48,), 0.5)), mass=1)
    assert result.distance == pytest.approx(np.hypot(0.4, 0.2), rel=0.01)
    assert result.barycenter is None
    assert fb.distance(A.tolist(), B.tolist(), mass=1).distance == pytest.approx(0.4, rel=0.01)


def test_a_pyvista_mesh_goes_in_and_comes_out():
    mesh = pyvista.Plane(i_resolution=16, j_resolution=2).triangulate()
    mesh["left"], right = (np.exp(-40 * (mesh.points[:, 0] - c) ** 2) for c in (-0.15, 0.15))
    untouched = mesh.copy()
    field = fb.barycenter(["left", right], domain=mesh, degree=2).barycenter
    assert mesh == untouched
    assert np.asarray(field) == pytest.approx(np.exp(-40 * mesh.points[:, 0] ** 2), abs=0.12)
    grid = field.to_pyvista().compute_cell_sizes()
    assert grid["Area"] @ grid["barycenter"] == pytest.approx((np.pi / 40) ** 0.5, rel=0.01)


def test_dolfinx_functions_go_in_and_come_out():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 16)
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 3)))
    f.interpolate(lambda x: np.exp(-80 * (x[0] - 0.35) ** 2))
    function = fb.barycenter([f, lambda x: np.exp(-80 * (x[0] - 0.65) ** 2)], degree=3).barycenter.function
    assert function.function_space.mesh is mesh
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    assert function.x.array == pytest.approx(np.exp(-80 * (x - 0.5) ** 2), abs=0.02)


def test_running_out_of_iterations_warns_unless_a_fixed_count_was_asked_for():
    with pytest.warns(fb.ConvergenceWarning, match="max_iterations") as caught:
        result = fb.barycenter([A, B], max_iterations=2, tolerance=1e-9)
    assert (result.converged, result.iterations, caught[0].filename) == (False, 2, __file__)
    with warnings.catch_warnings(action="error"):
        assert fb.barycenter([A, B], **QUICK).iterations == 3


def test_a_callback_sees_the_history_and_stops_the_run():
    seen = []
    result = fb.barycenter([A, B], callback=lambda history: seen.append(history) or len(history) == 3)
    assert [[record.iteration for record in history] for history in seen] == [[1], [1, 2], [1, 2, 3]]
    assert (result.summary["status"], np.asarray(result.barycenter).shape) == ("interrupted", A.shape)
    with pytest.raises(ZeroDivisionError):
        fb.barycenter([A, B], callback=lambda history: 1 / 0)


def test_an_earlier_result_shortens_the_next_solve_and_is_left_alone():
    first = fb.barycenter([A, B], [1, 1])
    path, counts, results = first.density(0, 0.5).values, [], []
    for initial in (None, first):
        calls = []
        results.append(fb.barycenter([A, B], [1, 1.02], initial=initial, callback=calls.append))
        counts.append(len(calls))
    assert counts[1] < counts[0]
    assert results[1].objective == pytest.approx(results[0].objective, rel=0.01)
    assert np.array_equal(first.density(0, 0.5).values, path)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("not a list", lambda: fb.barycenter("a.png")),
        ("no density", lambda: fb.barycenter([])),
        ("2 densities but 3 values of weight", lambda: fb.barycenter([A, B], [1, 2, 3])),
        ("weight", lambda: fb.barycenter([A, B], [1, -2])),
        ("Did you mean 'tolerance'", lambda: fb.barycenter([A, B], tolerence=1)),
        ("degree", lambda: fb.barycenter([A, B], degree=9)),
        ("no array of real numbers", lambda: fb.barycenter([A, None])),
        ("no array of real numbers", lambda: fb.barycenter([A, B * 1j])),
        ("no array of real numbers", lambda: fb.barycenter([A, [[1], [1, 2]]])),
        ("no array of real numbers", lambda: fb.barycenter(A)),
        ("negative", lambda: fb.barycenter([A, -B])),
        ("missing.png", lambda: fb.barycenter(["missing.png", "other.png"])),
        ("sphere", lambda: fb.barycenter(["1", "1"], domain="shpere")),
        ("unknown key 'size'", lambda: fb.barycenter(["1", "1"], domain={"size": 1})),
        ("not a mesh", lambda: fb.barycenter(["1", "1"], domain=3)),
        ("target", lambda: fb.distance([A, B], A)),
        ("load_config", lambda: fb.solve("run.toml")),
        ("communicator", lambda: fb.distance(A, B, comm=MPI.COMM_NULL)),
        ("callback", lambda: fb.distance(A, B, callback=3)),
        ("initial", lambda: fb.distance(A, B, initial=A)),
        ("no density 2", lambda: fb.barycenter([A, B], **QUICK).density(2, 0)),
        ("not on the path", lambda: fb.barycenter([A, B], **QUICK).density(0, float("nan"))),
    ],
)
def test_bad_input_is_named_with_a_cure(message, call):
    with pytest.raises(fb.InputError, match=message) as caught:
        call()
    assert "\n  " in str(caught.value)
