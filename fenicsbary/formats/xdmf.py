"""XDMF 2 and 3, with data inline, in HDF5 or in raw files. meshio takes one plain grid with no default left out."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent, parse

import numpy as np

from fenicsbary.arrays import Indices
from fenicsbary.formats.checks import MAX_MESH_BYTES, Refusal
from fenicsbary.formats.grid import LINE, POLYLINE, Grid
from fenicsbary.formats.records import chain, integers, runs
from fenicsbary.formats.text import contents, numbers, open_bytes

log = logging.getLogger("fenicsbary")

# The number in a mixed topology, VTK's type, and the nodes if they are fixed.
_CELLS = {
    "Polyvertex": (1, 2, 0), "Polyline": (2, 4, 0), "Polygon": (3, 7, 0), "Triangle": (4, 5, 3),
    "Quadrilateral": (5, 9, 4), "Tetrahedron": (6, 10, 4), "Pyramid": (7, 14, 5), "Wedge": (8, 13, 6),
    "Hexahedron": (9, 12, 8), "Edge_3": (34, 21, 3), "Quadrilateral_9": (35, 28, 9), "Triangle_6": (36, 22, 6),
    "Quadrilateral_8": (37, 23, 8), "Tetrahedron_10": (38, 24, 10), "Hexahedron_20": (48, 25, 20),
    "Hexahedron_27": (50, 29, 27),
}  # fmt: skip
_NUMBERS, _TYPES, _SIZES = np.array(list(_CELLS.values())).T
# A file's name in a DataItem: before the colon of HDF5's, or alone.
_NAMED = re.compile(rb"(<DataItem\b[^<>]*>\s*)([^<>\n]+?)(?=\s*(?::[^<>:]*)?</)")


def read(path: Path) -> Grid:
    """The first mesh, in all its parts. It gets each array at the first time that any grid on that mesh has it."""
    root = _resolved(_parse(path), path)
    scenes = [scene for domain in root.iter("Domain") for scene in _scenes(domain)]
    if not scenes:
        raise ValueError("it has no grid with a topology and a geometry")
    grid, later, left = _joined([_mesh(part, path) for part in scenes[0]]), set(), set()
    fields: dict[str, dict[str, Any]] = {"node": {}, "cell": {}}
    repeated: set[str] = set()
    for scene in scenes:
        arrays = [_attributes(part, repeated) for part in scene]
        names = {name for part in arrays for name in part}
        later |= (known := names & {*fields["node"], *fields["cell"]})
        if names and names == known:
            continue
        other = grid if scene is scenes[0] else _joined([_mesh(part, path) for part in scene])
        if not np.array_equal(other.vertices, grid.vertices, equal_nan=True):
            left.add(scene[0].get("Name", "a further grid"))
            continue
        for name in sorted(names - known):
            centre = {part[name].get("Center", "Node").lower() if name in part else "" for part in arrays}
            if centre == {"node"} or (centre == {"cell"} and np.array_equal(other.nodes, grid.nodes)):
                count = len(grid.vertices if centre == {"node"} else grid.types)
                values = np.concatenate([_values(part[name].find("DataItem"), path).ravel() for part in arrays])
                if count and len(values) % count == 0:
                    fields[centre.pop()][name] = values.reshape(count, -1) if len(values) > count else values
                    continue
            left.add(name)
    if later:
        log.warning(f"{path.name} has several time steps of {sorted(later)}, and only the first is used.")
    if repeated:
        log.warning(f"{path.name} has several arrays named {sorted(repeated)}, and only the first is used.")
    if left:
        log.warning(f"{path.name}: {sorted(left)} are not on the nodes or cells of its first mesh, and are not read.")
    return replace(grid, vertex_fields=fields["node"], cell_fields=fields["cell"])


def write(path: Path, grid: Grid) -> None:
    """With its data in the .h5 file of the same stem."""
    import h5py

    grid, root = grid.top(), Element("Xdmf", Version="3.0")
    kinds = (np.where(grid.types == LINE, POLYLINE, grid.types)[:, None] == _TYPES).argmax(axis=1)
    topology = {"TopologyType": list(_CELLS)[kinds[0]], "NodesPerElement": str(grid.sizes[0])}
    cells: Indices
    if np.ptp(kinds) or np.ptp(grid.sizes):
        counted, topology = _SIZES[kinds] == 0, {"TopologyType": "Mixed"}
        cells = np.insert(
            grid.nodes, np.r_[grid.starts, grid.starts[counted]], np.r_[_NUMBERS[kinds], grid.sizes[counted]]
        )
    else:
        cells = grid.nodes.reshape(len(kinds), -1)
    parts: list[tuple[str, dict[str, str], Any]] = [("Geometry", {"GeometryType": "XYZ"}, grid.vertices)]
    parts.append(("Topology", topology | {"NumberOfElements": str(len(kinds))}, cells))
    for centre, fields in (("Node", grid.vertex_fields), ("Cell", grid.cell_fields)):
        parts += [("Attribute", {"Name": k, "AttributeType": "Scalar", "Center": centre}, v) for k, v in fields.items()]
    parent, heavy = SubElement(SubElement(root, "Domain"), "Grid", Name="Grid"), path.with_suffix(".h5")
    with h5py.File(heavy, "w") as file:
        for number, (tag, attributes, values) in enumerate(parts):
            file[f"data{number}"] = values
            kind, shape = "Float" if values.dtype.kind == "f" else "Int", " ".join(map(str, values.shape))
            about = {"DataType": kind, "Dimensions": shape, "Format": "HDF", "Precision": "8"}
            SubElement(SubElement(parent, tag, attributes), "DataItem", about).text = f"{heavy.name}:/data{number}"
    indent(root)
    ElementTree(root).write(path)


def side_files(path: Path) -> list[Path]:
    """The files that hold its data, or that it includes."""
    root = _parse(path)
    included = [path.parent / name for element in root.iter() if (name := element.get("href"))]
    items = (item for item in _resolved(root, path).iter("DataItem") if item.get("Format", "XML").upper() != "XML")
    return [*included, *{_heavy(item, path)[0] for item in items}]


def repointed(path: Path, names: dict[str, str]) -> bytes:
    """Its text, for after the files beside it have got new `names`."""

    def rename(match: re.Match[bytes]) -> bytes:
        file = path.parent / match[2].decode(errors="replace")
        moves = file.name in names and file.parent.resolve() == path.parent.resolve()
        return match[1] + names[file.name].encode() if moves else match[0]

    return _NAMED.sub(rename, contents(path))


def _parse(path: Path) -> Element:
    with open_bytes(path) as stream:
        return parse(stream).getroot()


def _attributes(part: Element, repeated: set[str]) -> dict[str, Element]:
    """The first array of each name. Names that come again are added to `repeated`."""
    arrays: dict[str, Element] = {}
    for array in part.findall("Attribute"):
        if arrays.setdefault(name := array.get("Name", ""), array) is not array:
            repeated.add(name)
    return arrays


def _resolved(root: Element, path: Path) -> Element:
    """With what each XInclude and Reference names in its place."""
    for parent in list(root.iter()):
        children = []
        for child in parent:
            pointer, source = child.get("xpointer", child.get("Reference")), root
            if name := child.get("href"):
                source = _resolved(_parse(path.parent / name), path)
            pointer = (child.text or "").strip() if pointer == "XML" else pointer
            children += _select(source, pointer) if pointer else [source if name else child]
        parent[:] = children
    return root


def _select(root: Element, pointer: str) -> list[Element]:
    """As much of XPointer as writers of XDMF use."""
    if steps := re.fullmatch(r"element\(/1((?:/\d+)*)\)", pointer):
        for step in steps[1].split("/")[1:]:
            root = root[int(step) - 1]
        return [root]
    (document := Element("")).append(root)
    query = re.sub(r"^xpointer\(|\)$|\[self::[^]]*\]|(?<=\])\[1\]", "", pointer)
    tags = re.findall(r"self::(\w+)", pointer)
    return [element for element in document.findall("." + query) if element.tag in (tags or [element.tag])]


def _scenes(element: Element) -> Iterator[list[Element]]:
    """The grids that belong together, for each time or mesh in turn."""
    children = element.findall("Grid")
    if not children and None not in (element.find("Topology"), element.find("Geometry")):
        yield [element]
    times = {time.get("Value") for time in element.findall("Grid/Time")}
    # A domain lists meshes, tags and functions. But grids with the same arrays in different places are parts of one.
    arrays = {tuple(array.get("Name") for array in child.findall("Attribute")) for child in children}
    places = {"".join(geometry.itertext()) for geometry in element.findall("Grid/Geometry")}
    is_list = element.tag == "Domain" and not (len(arrays) == 1 and all(arrays) and len(places) == len(children))
    if is_list or element.get("CollectionType", "").lower() == "temporal" or len(times) > 1:
        yield from (scene for child in children for scene in _scenes(child))
    else:
        yield from ([part for scene in scenes for part in scene] for scenes in zip(*map(_scenes, children)))


def _mesh(part: Any, path: Path) -> Grid:
    topology, geometry = part.find("Topology"), part.find("Geometry")
    name = topology.get("TopologyType", topology.get("Type", ""))
    # Version 2 writes Tri_6 for Triangle_6.
    pattern = re.escape(name).replace("_", "[a-z]*_")
    kind = next((i for i, known in enumerate(_CELLS) if re.fullmatch(pattern, known, re.IGNORECASE)), None)
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if (kind is None and name.lower() != "mixed") or layout not in ("XYZ", "XY", "X_Y_Z", "X_Y"):
        raise Refusal(f"its cells are {name[:40]}, on {layout[:40]}.\n  Export an unstructured mesh of order 1 or 2.")
    axes = [_values(item, path) for item in geometry.findall("DataItem")]
    x = (
        np.column_stack([axis.ravel() for axis in axes])
        if "_" in layout
        else axes[0].reshape(-1, axes[0].shape[1] if axes[0].shape[1:] in ((2,), (3,)) else len(layout))
    )
    words = integers(_values(topology.find("DataItem"), path))
    if kind is None:
        kinds, sizes, nodes = _mixed(words.ravel())
    else:
        count = int(topology.get("NumberOfElements", topology.get("Dimensions", "0")).split()[0])
        width = int(topology.get("NodesPerElement", words.size // count if count else words.shape[-1]))
        table = words.reshape(-1, _SIZES[kind] or width)
        table = table[:, list(map(int, topology.get("Order").split()))] if topology.get("Order") else table
        kinds, sizes, nodes = np.full(len(table), kind), np.full(len(table), table.shape[1]), table.ravel()
    vertices = np.pad(x.astype(np.float64), [(0, 0), (0, 3 - x.shape[1])])
    return Grid(vertices, _TYPES[kinds], sizes, nodes - int(topology.get("BaseOffset", 0)))


def _mixed(words: Indices) -> tuple[Indices, Indices, Indices]:
    """Each cell has its kind first, and then its number of nodes if that is not fixed."""
    kinds = np.searchsorted(_NUMBERS, words).clip(max=len(_NUMBERS) - 1)
    counted = _SIZES[kinds] == 0
    sizes = np.where(counted, np.roll(words, -1).clip(0, len(words)), _SIZES[kinds])
    known = _NUMBERS[kinds] == words
    at = chain(0, len(words), lambda at: np.where(known[at], at + 1 + counted[at] + sizes[at], len(words)))[:-1]
    if len(unknown := words[at][~known[at]]):
        raise Refusal(f"it has cells of XDMF's type {unknown[0]}.\n  Export a mesh of order 1 or 2.")
    return kinds[at], sizes[at], words[runs(at + 1 + counted[at], sizes[at])]


def _joined(parts: list[Grid]) -> Grid:
    if any(((part.nodes < 0) | (part.nodes >= len(part.vertices))).any() for part in parts):
        raise ValueError("its cells name vertices beyond those that it holds")
    offsets = np.cumsum([0, *(len(part.vertices) for part in parts)])
    arrays = [(part.vertices, part.types, part.sizes, part.nodes + offset) for part, offset in zip(parts, offsets)]
    vertices, types, sizes, nodes = map(np.concatenate, zip(*arrays))
    return Grid(vertices, types, sizes, nodes)


def _heavy(item: Element, path: Path) -> tuple[Path, str]:
    text = (item.text or "").strip()
    file, _, dataset = text.rpartition(":") if item.get("Format", "").upper().startswith("H") else (text, "", "")
    return path.parent / file.strip(), dataset.strip()


def _values(item: Any, path: Path) -> Any:
    kind, form = item.get("ItemType", item.get("Type", "Uniform")).lower(), item.get("Format", "XML").upper()
    shape = list(map(int, item.get("Dimensions", "-1").split()))
    if kind == "hyperslab":
        slab, whole = (_values(part, path) for part in item.findall("DataItem"))
        return whole[tuple(slice(a, a + step * n, step) for a, step, n in integers(slab).reshape(3, -1).T)]
    if kind != "uniform":
        raise Refusal(f"it has a DataItem of type {kind[:40]}.\n  Export it with its values written out.")
    if form == "XML":
        return numbers((item.text or "").encode()).reshape(shape)
    file, dataset = _heavy(item, path)
    if not file.is_file():
        raise Refusal(f"its data file {file.name} is missing.\n  Keep the two together.")
    if form == "BINARY":
        number = item.get("NumberType", item.get("DataType", "Float")).lower()
        size = 1 if "char" in number else int(item.get("Precision", 4))
        order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
        return np.array(
            np.memmap(file, f"{order}{number[0].replace('c', 'i')}{size}", "r", int(item.get("Seek", 0)), tuple(shape))
        )
    import h5py

    with h5py.File(file, "r") as heavy:
        if heavy[dataset].nbytes > min(2**29 + 200 * file.stat().st_size, MAX_MESH_BYTES):
            raise ValueError(f"{file.name} declares more data than it holds")
        return heavy[dataset][()]
