import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from fenicsbary.domain import shapes
from fenicsbary.domain.mesh import Box, Domain, create_mesh
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.subcells import as_plain_array, subcells


@settings(max_examples=15)
@given(st.lists(st.integers(1, 3), min_size=1, max_size=3), st.integers(1, 5))
def test_on_a_box_each_subcell_holds_its_point_and_has_its_weight(cells, degree):
    d = len(cells)
    box = Box(((1.0, 3.0),) * d, tuple(cells), (False,) * d)
    points = GaussPoints(shapes.box(MPI.COMM_SELF, box), degree)
    mesh, x = subcells(points), points.x.reshape(-1, 3)
    corners = mesh.vertices[mesh.cells]
    assert np.ptp(corners[..., :d], axis=1).prod(axis=1) == pytest.approx(points.weights.ravel())
    assert (corners.min(axis=1) <= x).all() and (x <= corners.max(axis=1)).all()

    pixels = as_plain_array(box, degree, points.domain.cell_ids, points.x[..., d - 1] ** 2)
    assert pixels.shape == tuple(n * degree for n in cells)
    assert pixels.mean() * 2**d == pytest.approx(points.integrate(points.x[..., d - 1] ** 2))
    assert (np.diff(pixels, axis=-1) > 0).all()


def test_a_mirrored_hexahedron_has_a_positive_volume():
    nodes = np.indices((2, 2, 2)).reshape(3, -1).T.astype(float)
    points = GaussPoints(Domain(create_mesh(MPI.COMM_SELF, nodes, np.arange(8)[None], 3), MPI.COMM_SELF), 2)
    assert np.linalg.det(points.jacobian()).max() < 0
    assert subcells(points).to_pyvista().compute_cell_sizes()["Volume"] == pytest.approx([1 / 8] * 8)
