"""solution.xdmf: one temporal collection with everything inline, the one form that all readers open."""

from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fenicsbary.domain.mesh import Box
from fenicsbary.formats.text import printable
from fenicsbary.results.folder import SERIES


def xdmf_text(file: Any, image: Box | None, times: Sequence[float], steps: Sequence[Mapping[str, str]]) -> str:
    """Each step maps the names of its fields to their datasets in the open HDF5 `file`."""

    def item(parent: Element, name: str) -> None:
        shape, kind = file[name].shape, file[name].dtype
        form = {"NumberType": "Float" if kind.kind == "f" else "Int", "Precision": str(kind.itemsize), "Format": "HDF"}
        SubElement(parent, "DataItem", {"Dimensions": _listed(shape)} | form).text = f"{SERIES}:/{name}"

    root = Element("Xdmf", Version="3.0")
    series = SubElement(
        SubElement(root, "Domain"), "Grid", Name="solution", GridType="Collection", CollectionType="Temporal"
    )
    for time, fields in zip(times, steps, strict=True):
        grid = SubElement(series, "Grid", Name="solution", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(float(time)))
        if image:
            _add_image(grid, image)
        else:
            cells, corners = file["mesh/cells"].shape
            shape = {2: "Polyline", 4: "Quadrilateral", 8: "Hexahedron"}[corners]
            counts = {"NumberOfElements": str(cells), "NodesPerElement": str(corners)}
            item(SubElement(grid, "Topology", {"TopologyType": shape} | counts), "mesh/cells")
            item(SubElement(grid, "Geometry", GeometryType="XYZ"), "mesh/vertices")
        for name, dataset in fields.items():
            kind = "Vector" if file[dataset].ndim % 2 == 0 else "Scalar"
            centre = "Node" if dataset.startswith("displacement") else "Cell"
            item(SubElement(grid, "Attribute", Name=printable(name), AttributeType=kind, Center=centre), dataset)
    indent(root)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + tostring(root, encoding="unicode") + "\n"


def _add_image(grid: Element, box: Box) -> None:
    """With z first."""
    axes = [(n + 1, lower, (upper - lower) / n) for n, (lower, upper) in zip(box.cells, box.bounds, strict=True)]
    counts, origin, spacing = zip(*axes[::-1], strict=True)
    SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=_listed(counts))
    geometry = SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
    for numbers in (origin, spacing):
        SubElement(geometry, "DataItem", Dimensions="3", Precision="8", Format="XML").text = _listed(numbers)


def _listed(numbers: Sequence[float]) -> str:
    return " ".join(map(str, numbers))
