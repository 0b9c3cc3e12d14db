import logging

import numpy as np
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from pyvista import CellType

from fenicsbary.domain.source import open_mesh
from fenicsbary.errors import InputError
from fenicsbary.problem.config import DomainTable
from tests.domain.specimens import ball, cube, entity_counts, euler, house, measure, opened, polygons, tetrahedral_cube

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def prism_and_cube():
    vertices = [(x, y, z) for z in (0, 1) for x, y in [*SQUARE, (2, 0)]]
    cells = [8, 0, 1, 2, 3, 5, 6, 7, 8, 6, 1, 4, 2, 6, 9, 7, 4, 0, 1, 2, 3]
    return pyvista.UnstructuredGrid(
        cells, [CellType.HEXAHEDRON, CellType.WEDGE, CellType.QUAD], np.array(vertices, float)
    )


@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize(
    ("mesh", "dimension", "cells", "size"),
    [
        (pyvista.MultipleLines([[0.0, 0, 0], [3, 4, 0], [3, 4, 1]]), 1, 2, 6),
        (pyvista.ImageData(dimensions=(4, 3, 1)), 2, 6, 6),
        (pyvista.ImageData(dimensions=(4, 3, 2)), 3, 6, 6),
        (pyvista.Plane(i_resolution=2, j_resolution=1).triangulate().strip(), 2, 12, 1),
        (house(), 2, 22, 1),
        (cube(), 3, 8, 1),
        (tetrahedral_cube(), 3, 192, 1),
        (prism_and_cube(), 3, 14, 1.5),
    ],
)
def test_cells_are_split_only_if_needed_and_conformingly(mesh, dimension, cells, size, refine):
    source, points = opened(mesh, refine=refine, scale=3.0)
    assert source.dimension == points.domain.dimension == dimension
    assert source.cell_count == points.domain.cell_count == cells * 2 ** (dimension * refine)
    assert measure(points) == pytest.approx(size * 3**dimension, rel=1e-13)
    assert euler(points) == 1


@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("QuadraticTriangle", 1 / 2 + 0.3 / 6),
        ("QuadraticQuad", 1 + 0.3 / 2),
        ("BiQuadraticQuad", 1 + 0.3 / 2),
        ("QuadraticTetra", 1 / 6 + 0.3 / 24),
        ("QuadraticHexahedron", 1 + 0.3 / 2),
        ("TriQuadraticHexahedron", 1 + 0.3 / 2),
    ],
)
def test_second_order_cells_keep_their_curves(kind, size, refine):
    """VTK's own reference cell, under a quadratic map with determinant 1 + 0.3 x."""
    from vtkmodules import vtkCommonDataModel

    cell = getattr(vtkCommonDataModel, f"vtk{kind}")()
    x, y, z = np.reshape(cell.GetParametricCoords(), (-1, 3)).T
    nodes = np.column_stack([x, y * (1 + 0.3 * x) + 0.2 * x**2, z])
    _, points = opened(
        pyvista.UnstructuredGrid([len(x), *range(len(x))], [cell.GetCellType()], nodes), 4, refine=refine
    )
    assert measure(points) == pytest.approx(size, rel=1e-12)
    assert euler(points) == 1


def test_a_flat_mesh_has_two_coordinates():
    assert opened(house())[1].domain.mesh.geometry.dim == 2
    assert opened(house().translate((0, 0, 1)))[1].domain.mesh.geometry.dim == 3


@settings(max_examples=15)
@given(st.integers(-30, 30), st.integers(0, 1000))
def test_a_noisy_soup_of_any_size_and_orientation_welds_into_a_sphere(exponent, seed):
    random, sphere = np.random.default_rng(seed), ball()
    corners = sphere.points[random.permuted(sphere.regular_faces, axis=1)].reshape(-1, 3)
    corners = (corners + 5 + 1e-7 * random.normal(size=corners.shape)) * 10.0**exponent
    _, points = opened(polygons(corners, np.arange(len(corners)).reshape(-1, 3)))
    assert entity_counts(points) == [242, 480, 240]
    assert measure(points) == pytest.approx(sphere.area * 100.0**exponent, rel=1e-5)


def test_a_tiny_component_is_not_welded_away():
    tiny = np.array(SQUARE) * 1e-8 + 2
    assert entity_counts(opened(polygons([*SQUARE, *tiny], [[0, 1, 2, 3], [4, 5, 6, 7]]))[1]) == [8, 8, 2]


def test_what_is_welded_and_dropped_is_counted(caplog):
    vertices = [*SQUARE, (1, 1), (np.nan, 7), (0.5, 0)]
    faces = [[0, 1, 2, 4], [0, 4, 3], [3, 2, 0], [0, 6, 1], [2, 4, 2]]
    with caplog.at_level(logging.INFO, "fenicsbary"):
        _, points = opened(polygons(vertices, faces))
    for count in ("1 duplicate vertices", "2 unused vertices", "2 cells of no area", "1 repeated cells"):
        assert count in caplog.text
    assert (measure(points), euler(points)) == (pytest.approx(1), 1)


@settings(max_examples=40)
@given(st.lists(st.sampled_from([0.05, 0.3, 0.5, 1.0]), min_size=4, max_size=14), st.booleans())
def test_a_non_convex_polygon_is_covered_once(radii, flipped):
    angles = np.linspace(0, 2 * np.pi, len(radii), endpoint=False)
    x, y = radii * np.cos(angles), radii * np.sin(angles)
    ring = np.arange(len(radii))[:: -1 if flipped else 1]
    _, points = opened(polygons(np.column_stack([x, y]), [ring]))
    assert measure(points) == pytest.approx((x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2, rel=1e-10)
    assert len(np.unique(np.sign(np.linalg.det(points.jacobian()[..., :2, :])))) == 1
    assert euler(points) == 1


def test_a_polygon_with_no_central_point_is_covered_once():
    comb = [(0, 0), (2, 0), (5, 0), (5, 3), (4, 3), (4, 1), (3, 1), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
    _, points = opened(polygons(comb, [range(13)]))
    assert (measure(points), euler(points)) == (pytest.approx(11), 1)


def test_three_sheets_share_their_edge():
    vertices = [(0, 0, 0), (0, 0, 1), *[(x, y, z) for x, y in [(1, 0), (0, 1), (-1, 0)] for z in (1, 0)]]
    _, points = opened(polygons(vertices, [[0, 1, 2, 3], [0, 1, 4, 5], [0, 1, 6, 7]]))
    assert entity_counts(points) == [8, 10, 3]


def test_cells_that_merely_touch_are_separated(caplog):
    with caplog.at_level(logging.INFO, "fenicsbary"):
        _, squares = opened(polygons([*SQUARE, (2, 1), (2, 2), (1, 2)], [[0, 1, 2, 3], [2, 4, 5, 6]]))
    assert entity_counts(squares) == [8, 8, 2]
    assert "(1, 1, 0)" in caplog.text
    assert entity_counts(opened(cube(2).extract_cells([0, 3]))[1]) == [16, 24, 12, 2]


def hexahedron(nodes):
    return pyvista.UnstructuredGrid([8, *nodes], [CellType.HEXAHEDRON], cube(1).points)


@pytest.mark.parametrize(
    ("mesh", "keys", "message"),
    [
        ("a string", {}, "not a mesh"),
        (pyvista.PolyData(), {}, "no cells"),
        (pyvista.PolyData(np.eye(3)), {}, "no cells"),
        (polygons([(0, 0), (1, 1), (2, 2)], [[0, 1, 2]]), {}, "flat"),
        (polygons([(0, 0), (0, 0), (0, 0)], [[0, 1, 2]]), {}, "flat"),
        (polygons([(0, 0), (1, np.inf), (2, 2)], [[0, 1, 2]]), {}, "vertex 1 .* not a finite"),
        (pyvista.Pyramid(), {}, "pyramids"),
        (hexahedron(range(8)), {}, r"at \(0.5, 0.5, 0.5\) folds"),
        (hexahedron([0, 1, 3, 3, 4, 5, 7, 7]), {}, "coinciding corners"),
        (house(), {"refine": 10**9}, "domain.refine"),
    ],
)
def test_an_unusable_mesh_is_refused_with_its_cause(mesh, keys, message):
    with pytest.raises(InputError, match=message):
        open_mesh(DomainTable(mesh=mesh, **keys), MPI.COMM_SELF)


def test_the_users_mesh_is_left_alone():
    mesh = house()
    mesh["f"] = np.arange(10.0)
    before = mesh.copy()
    opened(mesh, scale=2.0, refine=1)
    assert mesh == before
