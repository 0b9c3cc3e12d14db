"""solution.xdmf: one temporal collection with everything inline, the one form that all readers open."""

import re
from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fenicsbary.results.folder import SERIES

_NOT_XML = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def printable(name: str) -> str:
    """Control characters have no place in XML or in a picture, and are spelt out."""
    return _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], name)


def xdmf_text(
    dimension: int, vertices: int, cells: int, times: Sequence[float], steps: Sequence[Mapping[str, str]]
) -> str:
    """Each step maps the names of its fields to their datasets in the HDF5 file."""

    def item(parent: Element, dataset: str, *shape: int, kind: str = "Float") -> None:
        attributes = {"Dimensions": " ".join(map(str, shape)), "NumberType": kind, "Precision": "8", "Format": "HDF"}
        SubElement(parent, "DataItem", attributes).text = f"{SERIES}:/{dataset}"

    root = Element("Xdmf", Version="3.0")
    series = SubElement(
        SubElement(root, "Domain"), "Grid", Name="solution", GridType="Collection", CollectionType="Temporal"
    )
    shape = ("Polyline", "Quadrilateral", "Hexahedron")[dimension - 1]
    for time, fields in zip(times, steps, strict=True):
        grid = SubElement(series, "Grid", Name="solution", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(float(time)))
        topology = SubElement(
            grid, "Topology", TopologyType=shape, NumberOfElements=str(cells), NodesPerElement=str(2**dimension)
        )
        item(topology, "mesh/cells", cells, 2**dimension, kind="Int")
        item(SubElement(grid, "Geometry", GeometryType="XYZ"), "mesh/vertices", vertices, 3)
        for name, dataset in fields.items():
            kind, axes = ("Vector", (cells, 3)) if dataset.startswith("momentum") else ("Scalar", (cells,))
            item(SubElement(grid, "Attribute", Name=printable(name), AttributeType=kind, Center="Cell"), dataset, *axes)
    indent(root)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + tostring(root, encoding="unicode") + "\n"
