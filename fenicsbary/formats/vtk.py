"""VTK's meshes: its files, legacy and XML, and its data sets in memory, such as PyVista's."""

from pathlib import Path
from typing import Any

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.errors import InputError
from fenicsbary.formats.grid import STRIP, Grid, polygons
from fenicsbary.formats.vtk_process import read_apart

LAGRANGE_HEXAHEDRON = 72


def read(path: Path) -> Grid:
    return read_apart(path, from_pyvista)


def from_pyvista(data: Any) -> Grid:
    """Copies of the arrays of any data set."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if not hasattr(data, "IsA") or not data.IsA("vtkDataSet"):
        raise InputError(
            f"The domain is a {type(data).__name__}, which is not a mesh.\n"
            "  Give a DOLFINx mesh, one PyVista mesh (a MultiBlock has `combine`), or the path of a mesh file."
        )
    if data.GetNumberOfCells() == 0:
        return polygons(np.zeros((data.GetNumberOfPoints(), 3)), [])
    if not data.IsA("vtkUnstructuredGrid"):
        copy, append = data.NewInstance(), vtkAppendFilter()
        copy.ShallowCopy(data)
        append.SetOutputPointsPrecision(1)  # double
        append.AddInputData(copy)
        append.Update()
        data = append.GetOutput()
    parts = data.GetCellTypes(), data.GetCells().GetOffsetsArray(), data.GetCells().GetConnectivityArray()
    types, offsets, nodes = (vtk_to_numpy(part).astype(np.int64) for part in parts)
    if len(types) != len(offsets) - 1:
        raise ValueError("its cell types are missing")
    vertices, (on_points, on_cells) = vtk_to_numpy(data.GetPoints().GetData()).astype(np.float64), fields_of(data)
    return Grid(vertices, types, np.diff(offsets), nodes, on_points, on_cells)


def fields_of(data: Any) -> list[dict[str, Array]]:
    """Those on the points, and those on the cells."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return [
        {
            a.GetName(): vtk_to_numpy(a).copy()
            for a in map(held.GetArray, range(held.GetNumberOfArrays()))
            if a is not None
        }
        for held in (data.GetPointData(), data.GetCellData())
    ]


def write(path: Path, grid: Grid) -> None:
    from vtkmodules import vtkCommonCore, vtkCommonDataModel
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray

    def cells(chosen: Any) -> Any:
        offsets, nodes = np.append(0, np.cumsum(grid.sizes[chosen])), grid.nodes[np.repeat(chosen, grid.sizes)]
        array = vtkCommonDataModel.vtkCellArray()
        array.SetData(numpy_to_vtkIdTypeArray(offsets, deep=True), numpy_to_vtkIdTypeArray(nodes, deep=True))
        return array

    data: Any = vtkCommonDataModel.vtkPolyData() if path.suffix == ".vtp" else vtkCommonDataModel.vtkUnstructuredGrid()
    if path.suffix == ".vtp":
        for kind, put in enumerate((data.SetVerts, data.SetLines, data.SetPolys, data.SetStrips)):
            put(cells(np.where(grid.types == STRIP, 3, grid.dimensions) == kind))
    else:
        data.SetCells(numpy_to_vtk(grid.types.astype(np.uint8), deep=True), cells(np.full(len(grid.types), True)))
    data.SetPoints(vtkCommonCore.vtkPoints())
    data.GetPoints().SetData(numpy_to_vtk(grid.vertices, deep=True))
    # Every reader knows version 4.2, but that numbers the nodes of Lagrange hexahedra in another way.
    save(path, data, grid.vertex_fields, grid.cell_fields, 51 if LAGRANGE_HEXAHEDRON in grid.types else 42)


def save(path: Path, data: Any, on_points: Any, on_cells: Any, version: int = 42) -> None:
    from vtkmodules import vtkIOLegacy, vtkIOXML
    from vtkmodules.util.numpy_support import numpy_to_vtk

    for held, fields in ((data.GetPointData(), on_points), (data.GetCellData(), on_cells)):
        for name, values in fields.items():
            (array := numpy_to_vtk(values, deep=True)).SetName(name)
            held.AddArray(array)
            held.SetActiveScalars(name)
    is_legacy = path.suffix == ".vtk"
    writer: Any = (
        vtkIOLegacy.vtkDataSetWriter() if is_legacy else getattr(vtkIOXML, f"vtkXML{data.GetClassName()[3:]}Writer")()
    )
    if is_legacy:
        writer.SetFileVersion(version)
        writer.SetFileTypeToBinary()
    # Through a string, so that a full disk raises OSError and VTK prints nothing.
    writer.SetInputData(data)
    writer.WriteToOutputStringOn()
    writer.Write()
    content = writer.GetOutputStdString() if is_legacy else writer.GetOutputString()
    path.write_bytes(content.encode() if isinstance(content, str) else content)
