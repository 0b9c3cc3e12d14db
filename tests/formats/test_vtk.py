import numpy as np
import pytest
import pyvista
from vtkmodules.vtkCommonDataModel import vtkLagrangeHexahedron

from fenicsbary.densities.sources import read_content
from fenicsbary.errors import InputError
from fenicsbary.formats.meshes import write_grid
from fenicsbary.formats.vtk import from_pyvista
from fenicsbary.problem.config import DensityTable


@pytest.mark.parametrize("suffix", ["vtk", "vtu"])
def test_lagrange_hexahedra_are_written_untwisted(suffix, tmp_path):
    x = np.zeros((27, 3))
    for index in np.ndindex(3, 3, 3):
        x[vtkLagrangeHexahedron.PointIndexFromIJK(*index, (2, 2, 2))] = index
    mesh = pyvista.UnstructuredGrid([27, *range(27)], [pyvista.CellType.LAGRANGE_HEXAHEDRON], x)
    write_grid(path := tmp_path / f"a.{suffix}", from_pyvista(mesh))
    assert pyvista.read(path).cell_connectivity.tolist() == [*range(27)]


@pytest.mark.parametrize(
    ("suffix", "dimensions", "direction", "at_cells"),
    [
        ("vtk", (3, 4, 5), np.eye(3), False),
        ("vtk", (4, 1, 3), np.eye(3), True),
        ("vti", (3, 4, 5), [[0, -1, 0], [0, 0, 1], [-1, 0, 0]], True),
        ("vti", (3, 4, 5), [[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]], False),
    ],
)
def test_an_image_is_a_volume_and_goes_back_in_its_place(suffix, dimensions, direction, at_cells, tmp_path):
    def centres(image):
        return image.cell_centers().points if at_cells else image.points

    def height(x):
        return 200 + x @ [1, 2, 3]

    image = pyvista.ImageData(dimensions=dimensions, spacing=(2, 3, 5), origin=(7, 0, -9), direction_matrix=direction)
    image.offset = (2, 0, 0)
    image["other"], image["f"] = np.ones(len(centres(image))), height(centres(image))
    image.save(path := tmp_path / f"a.{suffix}")
    raster = read_content("a", DensityTable("a", file=path, field="f"), None)
    x = raster.bounds[:, 0] + (np.moveaxis(np.indices(raster.values.shape), 0, -1) + 0.5) * raster.spacing
    assert raster.values == pytest.approx(height(x @ raster.axes.T if x.ndim == 4 else np.insert(x, 1, 0, axis=-1)))
    assert np.array_equal(read_content("a", DensityTable("a", data=image, field="f"), None).values, raster.values)
    assert raster.format.write(raster, tmp_path) == [f"barycenter.{suffix}"]
    back = pyvista.read(tmp_path / f"barycenter.{suffix}")
    assert back.bounds == pytest.approx(image.bounds, abs=1e-4)
    assert np.asarray(back["barycenter"]) == pytest.approx(height(np.asarray(centres(back))))


def test_a_rectilinear_grid_is_not_taken_for_a_solid_block(tmp_path):
    pyvista.RectilinearGrid(*[np.array([0.0, 1, 3])] * 3).save(tmp_path / "a.vtk")
    with pytest.raises(InputError, match="rectilinear"):
        read_content("a", DensityTable("a", file=tmp_path / "a.vtk"), None)


@pytest.mark.parametrize("suffix", ["vti", None])
@pytest.mark.parametrize("at_cells", [False, True])
@pytest.mark.parametrize(
    ("dimensions", "direction"),
    [((5, 4, 1), np.diag([-1, -1, 1])), ((5, 4, 1), np.eye(3)[:, [2, 0, 1]]), ((5, 4, 3), -np.eye(3)[:, [1, 2, 0]])],
)
def test_an_image_goes_back_with_its_own_axes(dimensions, direction, at_cells, suffix, tmp_path):
    image = pyvista.ImageData(dimensions=dimensions, spacing=(2, 3, 5), origin=(7, 1, -9), direction_matrix=direction)
    own = np.random.default_rng(0).random([n - at_cells for n in dimensions if n > 1])
    image["f"] = own.ravel(order="F")
    if suffix:
        image.save(path := tmp_path / f"a.{suffix}")
    raster = read_content("a", DensityTable("a", file=path) if suffix else DensityTable("a", data=image), None)
    assert np.array_equal(raster.format.arrange(raster.values), own)
    if suffix:
        back, given = pyvista.read(tmp_path / raster.format.write(raster, tmp_path)[0]), pyvista.read(path)
        assert back.dimensions == dimensions
        assert np.asarray(back.points) == pytest.approx(np.asarray(given.points))
        assert np.array_equal(back["barycenter"], image["f"])


def test_a_negative_spacing_goes_back_as_it_came(tmp_path):
    header = "# vtk DataFile Version 3.0\na\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nSPACING -1 2 1\n"
    data = "ORIGIN 5 0 0\nPOINT_DATA 6\nSCALARS f double\nLOOKUP_TABLE default\n1 2 3 4 5 6\n"
    (tmp_path / "a.vtk").write_text(header + data)
    raster = read_content("a", DensityTable("a", file=tmp_path / "a.vtk"), None)
    assert raster.values.tolist() == [[3, 6], [2, 5], [1, 4]]
    back = pyvista.read(tmp_path / raster.format.write(raster, tmp_path)[0])
    assert (back.origin, back.spacing[:2], back["barycenter"].tolist()) == ((5, 0, 0), (-1, 2), [1, 2, 3, 4, 5, 6])
