"""Domains and their densities are the same on any rank count. Run as a module, this file is the MPI program."""

import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
import dolfinx

from fenicsbary.densities.mesh.samples import bin_on_mesh
from fenicsbary.densities.mesh.values import mesh_native, sample_on_mesh
from fenicsbary.domain import shapes
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from fenicsbary.errors import InputError
from fenicsbary.problem.config import DensityTable
from tests.domain.specimens import ball, cube, euler, house, measure, opened, tetrahedral_cube


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_agree(mpirun, ranks, tmp_path):
    run = mpirun(ranks, "-m", "mpi4py", "-m", "tests.domain.test_ranks", tmp_path, cwd=Path(__file__).parents[2])
    assert (run.returncode, run.stdout) == (0, "agreed\n"), run.stderr


def assert_same(points, values, alone, expected):
    whole = np.empty_like(expected)
    whole[alone.domain.cell_ids] = expected
    assert points.domain.cell_count == alone.domain.cell_count
    np.testing.assert_allclose(values, whole[points.domain.cell_ids], rtol=1e-11, atol=1e-13)


def built_in_shapes(comm):
    samples = np.random.default_rng(0).random((200, 3)).round(1), np.ones(200)
    for make in (
        lambda comm: shapes.box(comm, Box(((0.0, 2.0),), (1,), (False,))),
        lambda comm: shapes.box(comm, Box(((0.0, 2.0),) * 3, (2, 1, 4), (False,) * 3)),
        lambda comm: shapes.sphere(comm, 2, 1.0, 3),
        lambda comm: shapes.cylinder(comm, (3, 1), 1.0, 2.0, 3),
        lambda comm: shapes.torus(comm, (4, 3), 1.0, 0.3, 3),
    ):
        points, alone = GaussPoints(make(comm), 3), GaussPoints(make(MPI.COMM_SELF), 3)
        assert_same(points, points.x, alone, alone.x)
        assert (measure(points), euler(points)) == pytest.approx((measure(alone), euler(alone)))
        binned = bin_on_mesh(points, *(samples if comm.rank == 0 else (None, None)))
        assert points.integrate(binned) == pytest.approx(200)


def pyvista_meshes(comm):
    samples = np.random.default_rng(0).random((200, 3)), np.ones(200)
    for mesh in (cube(1), house(), ball(), tetrahedral_cube()):
        (source, points), (single, alone) = opened(mesh, comm=comm), opened(mesh)
        assert_same(points, points.x, alone, alone.x)
        for count in (mesh.n_points, mesh.n_cells):
            table = DensityTable("a", data=np.random.default_rng(0).random(count))
            values, expected = sample_on_mesh(source, points, table), sample_on_mesh(single, alone, table)
            assert_same(points, values, alone, expected)
            back = mesh_native(source, points, [table]).array(values)
            np.testing.assert_allclose(back, mesh_native(single, alone, [table]).array(expected))
        binned = bin_on_mesh(points, *(samples if comm.rank == 0 else (None, None)))
        assert_same(points, binned, alone, bin_on_mesh(alone, *samples))


def dolfinx_meshes(comm):
    kinds, ghosts = dolfinx.mesh.CellType, dolfinx.mesh.GhostMode

    def cubic(x):
        return 1 + x[0] ** 2 * x[1] + x[2]

    for make, refine in (
        (lambda comm: dolfinx.mesh.create_unit_interval(comm, 7), 0),
        (lambda comm: dolfinx.mesh.create_unit_square(comm, 4, 3), 1),
        (lambda comm: dolfinx.mesh.create_unit_square(comm, 3, 4, kinds.quadrilateral), 0),
        (lambda comm: dolfinx.mesh.create_unit_square(comm, 3, 4, kinds.quadrilateral, ghost_mode=ghosts.none), 0),
        (lambda comm: dolfinx.mesh.create_unit_cube(comm, 2, 2, 3), 0),
        (lambda comm: dolfinx.mesh.create_unit_cube(comm, 2, 3, 2, kinds.hexahedron), 1),
    ):
        mesh = make(comm)
        nodes = mesh.geometry.x.copy()
        source, points = opened(mesh, 4, comm, refine=refine, scale=1.0 + refine)
        _, alone = opened(make(MPI.COMM_SELF), 4, refine=refine, scale=1.0 + refine)
        assert_same(points, points.x, alone, alone.x)
        x = np.moveaxis(points.x, -1, 0) / (1 + refine)
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 3)))
        function.interpolate(cubic)
        np.testing.assert_allclose(sample_on_mesh(source, points, DensityTable("a", data=function)), cubic(x))
        values = sample_on_mesh(source, points, DensityTable("a", data=1 + nodes[:, 0]))
        np.testing.assert_allclose(values, 1 + x[0])
        np.testing.assert_allclose(mesh_native(source, points, []).array(values), 1 + nodes[:, 0], atol=0.26)
        centres = nodes[mesh.geometry.dofmaps[0], 0].mean(axis=1)
        np.testing.assert_allclose(mesh_native(source, points, [DensityTable("a", data=centres)]).array(x[0]), centres)
        np.testing.assert_array_equal(mesh.geometry.x, nodes)


def derived_dolfinx_meshes(comm):
    square = dolfinx.mesh.create_unit_square(comm, 4, 4)
    half = dolfinx.mesh.create_submesh(square, 2, dolfinx.mesh.locate_entities(square, 2, lambda x: x[0] < 0.6))[0]
    square.topology.create_entities(1)
    sphere = shapes.sphere(comm, 2, 1.0, 4).mesh
    for mesh, keys, area, tolerance in (
        (half, {}, 0.5, 1e-13),
        (dolfinx.mesh.refine(square)[0], {}, 1, 1e-13),
        (dolfinx.mesh.create_unit_square(comm, 3, 3, dtype=np.float32), {}, 1, 1e-6),
        (sphere, {}, 4 * np.pi, 1e-4),
        (sphere, {"refine": 1}, 4 * np.pi, 1e-3),
    ):
        source, points = opened(mesh, 4, comm, **keys)
        assert measure(points) == pytest.approx(area, rel=tolerance)
        values = sample_on_mesh(source, points, DensityTable("a", data=2 + mesh.geometry.x[:, 0]))
        # Arrays are interpolated at second order at most: h³/(72√3) on the sphere's arcs of π/4.
        np.testing.assert_allclose(values, 2 + points.x[..., 0], atol=(np.pi / 4) ** 3 / (72 * 3**0.5))


def refusals(comm, folder):
    if comm.rank == 0:
        (folder / "cut.vtk").write_text("# vtk DataFile Version 3.0\nt\nASCII\nDATASET POLYDATA\nPOINTS 6 float\n0 0")
    for name in ("missing.obj", "cut.vtk"):
        with pytest.raises(InputError, match=name):
            opened(folder / name, comm=comm)
    with pytest.raises(InputError, match="NaN"):
        sample_on_mesh(*opened(house(), comm=comm), DensityTable("a", data=[np.nan] + [1] * 9))
    if comm.size > 1:
        with pytest.raises(InputError, match=r"comm=mesh\.comm"):
            opened(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1), comm=comm)


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    for check in (built_in_shapes, pyvista_meshes, dolfinx_meshes, derived_dolfinx_meshes):
        check(world)
    refusals(world, Path(sys.argv[1]))
    if world.size == 3:
        dolfinx_meshes(world.Split(world.rank % 2))
    world.Barrier()
    if world.rank == 0:
        print("agreed")
