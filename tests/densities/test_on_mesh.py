import logging
from dataclasses import replace

import meshio
import numpy as np
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
import dolfinx

from fenicsbary.densities.mesh.samples import bin_on_mesh
from fenicsbary.densities.mesh.values import mesh_native, sample_on_mesh
from fenicsbary.errors import InputError
from fenicsbary.formats.meshes import read_grid
from fenicsbary.problem.config import DensityTable
from tests.domain.specimens import ball, cube, house, opened, polygons, tetrahedral_cube


def density(data=None, **keys):
    return DensityTable("a", data=data, **keys)


def soup():
    corners = ball().points[ball().regular_faces].reshape(-1, 3)
    return polygons([*corners, (9, 9, 9)], np.arange(len(corners)).reshape(-1, 3))


def simplex_mass(mesh, values, on_cells):
    cells = mesh.cast_to_unstructured_grid().cells.reshape(mesh.n_cells, -1)[:, 1:]
    edges = mesh.points[cells[:, 1:]] - mesh.points[cells[:, :1]]
    sizes = np.sqrt(np.linalg.det(edges @ edges.mT)) / (2 if cells.shape[1] == 3 else 6)
    return sizes @ (values if on_cells else values[cells].mean(axis=1))


@settings(max_examples=30)
@given(st.sampled_from([ball, soup, tetrahedral_cube]), st.integers(1, 3), st.integers(0, 1), st.booleans())
def test_rough_arrays_keep_mass_and_sign_both_ways(make, degree, refine, on_cells):
    mesh = make()
    values = np.random.default_rng(degree).normal(size=mesh.n_cells if on_cells else mesh.n_points).clip(0)
    source, points = opened(mesh, degree, refine=refine)
    sampled = sample_on_mesh(source, points, density(values))
    back = mesh_native(source, points, [density(values)]).array(sampled)
    mass = simplex_mass(mesh, values, on_cells)
    assert (points.integrate(sampled), simplex_mass(mesh, back, on_cells)) == pytest.approx((mass, mass), rel=1e-12)
    assert min(sampled.min(), back.min()) >= 0
    assert back.shape == values.shape
    if on_cells:
        np.testing.assert_allclose(back, values, atol=1e-12)


@pytest.mark.parametrize("make", [house, soup, cube, tetrahedral_cube])
def test_a_linear_field_arrives_exactly_and_returns_to_its_vertices(make):
    mesh = make()
    mesh["f"] = 7 + mesh.points @ [1, 2, 3]
    source, points = opened(mesh, 2, refine=1, scale=2.0)
    sampled = sample_on_mesh(source, points, density(field="f"))
    np.testing.assert_allclose(sampled, 7 + points.x @ [1, 2, 3] / 2, rtol=1e-12)
    back = mesh_native(source, points, []).array(sampled)
    assert np.corrcoef(back[:-1], mesh["f"][:-1])[0, 1] > 0.95


def test_second_order_nodes_carry_a_quadratic_and_keep_mass_and_sign():
    nodes = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0]])
    source, points = opened(pyvista.UnstructuredGrid([6, *range(6)], [pyvista.CellType.QUADRATIC_TRIANGLE], nodes), 3)
    np.testing.assert_allclose(sample_on_mesh(source, points, density(nodes[:, 0] ** 2)), points.x[..., 0] ** 2)
    # Of a quadratic triangle's basis functions, the corners' integrate to 0 and the others to a third of its area.
    sampled = sample_on_mesh(source, points, density([9, 0, 0, 1, 0, 0]))
    back = mesh_native(source, points, []).array(sampled)
    assert (points.integrate(sampled), back[3:].sum() / 6) == pytest.approx((1 / 6, 1 / 6), rel=1e-12)
    assert min(sampled.min(), back.min()) >= 0


def test_arrays_come_from_other_files(tmp_path):
    mesh = house()
    mesh["f"] = values = 1 + mesh.points[:, 0]
    mesh.save(tmp_path / "a.vtp")
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "a.npz", g=0 * values, f=values)
    source, points = opened(house())
    for name, field in [("a.vtp", None), ("a.npy", None), ("a.npz", "f")]:
        sampled = sample_on_mesh(source, points, density(file=tmp_path / name, field=field))
        np.testing.assert_allclose(sampled, 1 + points.x[..., 0])
    ball().save(tmp_path / "b.ply")
    (tmp_path / "b.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:-9])
    for name, message in [("b.ply", "another mesh"), ("a.npz", 'one of "g", "f"'), ("b.npy", "cut off")]:
        with pytest.raises(InputError, match=message):
            sample_on_mesh(source, points, density(file=tmp_path / name))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (density(np.ones(7)), "7 values, but the mesh has 10 vertices and 6 cells"),
        (density(np.ones((10, 3))), r"shape \(10, 3\)"),
        (density(["a"] * 10), "one real number"),
        (density([np.nan] + [1] * 9), "NaN"),
        (density([-0.2] + [1] * 9), "negative"),
        (density(field="g"), 'no array "g"'),
    ],
)
def test_a_bad_array_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        sample_on_mesh(*opened(house()), table)


def test_with_as_many_vertices_as_cells_an_array_is_on_the_vertices_and_says_so(caplog):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 2)
    source, points = opened(mesh)
    np.testing.assert_allclose(sample_on_mesh(source, points, density(mesh.geometry.x[:, 0])), points.x[..., 0])
    assert "on the vertices" in caplog.text


def test_negative_noise_is_clipped_with_a_warning(caplog):
    source, points = opened(house())
    sampled = sample_on_mesh(source, points, density([-1e-3] + [1] * 9))
    assert "small negative" in caplog.text
    np.testing.assert_array_equal(sampled, sample_on_mesh(source, points, density([0] + [1] * 9)))


def test_a_function_of_an_earlier_result_is_taken_as_it_is():
    _, earlier = opened(house(), 3, scale=2.0, refine=1)
    values = np.random.default_rng(0).random(earlier.shape)
    for source, points in (opened(house(), 3, scale=2.0, refine=1), opened(earlier.domain.mesh, 3)):
        np.testing.assert_allclose(
            sample_on_mesh(source, points, density(earlier.function(values))), values, atol=1e-12
        )


def test_a_function_on_another_mesh_or_of_vectors_is_refused():
    mesh, other = (dolfinx.mesh.create_unit_square(MPI.COMM_SELF, *cells) for cells in ((2, 3), (3, 2)))
    for where, shape, message in ((other, None, "another mesh"), (mesh, (2,), "scalar")):
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(where, ("Lagrange", 1, shape)))
        with pytest.raises(InputError, match=message):
            sample_on_mesh(*opened(mesh), density(function))


@pytest.mark.parametrize("on_cells", [False, True])
@pytest.mark.parametrize("suffix", ["obj", "ply", "vtk", "vtu", "vtp", "msh", "xdmf"])
def test_the_barycenter_is_written_in_the_meshs_format(tmp_path, suffix, on_cells, caplog):
    surface = polygons([(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (2, 1)], [[1, 4, 5], [0, 1, 2, 3], [1, 5, 2]])
    source, points = opened(surface, scale=3.0)
    source = replace(source, table=replace(source.table, mesh=None, file=tmp_path / f"A.{suffix.upper()}"))
    native = mesh_native(source, points, [density(np.ones(3 if on_cells else 6))])
    with caplog.at_level(logging.INFO, "fenicsbary"):
        names = native.write(points.x[..., 0], tmp_path)
    assert names[0] == f"barycenter.{'ply' if suffix == 'obj' else suffix}"
    assert ("barycenter.ply" in caplog.text) == (suffix == "obj")
    path = tmp_path / names[0]
    if path.suffix in (".ply", ".msh"):
        # VTK does not read a PLY file's arrays, nor meshio those on a Gmsh file's mixed cells.
        grid = read_grid(path)
        mesh = polygons(grid.vertices, np.split(grid.nodes, np.cumsum(grid.sizes)[:-1]))
        arrays = grid.cell_fields if on_cells else grid.vertex_fields
    else:
        mesh = arrays = pyvista.from_meshio(meshio.read(path)) if suffix == "xdmf" else pyvista.read(path)
    np.testing.assert_array_equal(mesh.points, surface.points)
    np.testing.assert_allclose(mesh.cell_centers().points, surface.cell_centers().points)
    np.testing.assert_allclose(arrays["barycenter"], native.array(points.x[..., 0]), rtol=1e-15)
    if on_cells:
        np.testing.assert_allclose(arrays["barycenter"], [5, 1.5, 4])


def test_even_samples_give_an_even_density():
    _, points = opened(house(), 3)
    x, y = (np.mgrid[:300, :300].reshape(2, -1) + 0.5) / 300
    binned = bin_on_mesh(points, np.column_stack([x, y, 0 * x]), np.full(len(x), 1 / len(x)))
    assert points.integrate(binned) == pytest.approx(1, rel=1e-11)
    assert points.integrate(abs(binned - 1)) < 0.03


def test_samples_off_the_mesh_move_to_its_nearest_point(caplog):
    _, points = opened(ball(2), 2)
    binned = bin_on_mesh(points, np.array([[0.0, 0.6, 0.8], [-5, 0, 0]]), np.array([3.0, 1.0]))
    assert points.integrate(binned) == pytest.approx(4)
    np.testing.assert_allclose(points.integrate(binned * np.moveaxis(points.x, -1, 0)), [-1, 1.8, 2.4], atol=0.3)
    assert "1 of 2 samples" in caplog.text
