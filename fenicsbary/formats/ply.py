"""PLY, text or binary. No one library reads both its mixed polygons and the arrays on its vertices and faces."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.formats.grid import Grid, polygons
from fenicsbary.formats.records import chain, integers, runs
from fenicsbary.formats.text import contents, numbers, plain_text

Bytes = NDArray[np.uint8]
Column = tuple[str, np.dtype[Any], np.dtype[Any] | None]  # the name, the type, and that of its length if it is a list

_TYPES = dict(zip("char uchar short ushort int uint float double".split(), "i1 u1 i2 u2 i4 u4 f4 f8".split()))
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}


def read(path: Path) -> Grid:
    data = contents(path)
    data = data if re.search(rb"\Aply(?s:.*?)\nformat\s+binary", data[:10_000]) else plain_text(data)
    if not data.startswith(b"ply") or not (end := re.search(rb"\nend_header[ \t]*\r?\n", data)):
        raise ValueError('it has no header from "ply" to "end_header"')
    order, elements = _header(data[: end.start()].decode(errors="replace"))
    # Text is read as if it were binary, with every number a double.
    body = np.frombuffer(data, np.uint8, offset=end.end()) if order else numbers(data[end.end() :]).view(np.uint8)
    scalars: dict[str, dict[str, Array]] = {name: {} for name in ("vertex", "face", "edge", *elements)}
    lists: dict[str, tuple[Indices, Indices]] = {}
    start = 0
    for element, (count, columns) in elements.items():
        bounds = chain(start, len(body), partial(_skip, body, columns), count if columns else 0)
        places, start = bounds[:-1], bounds[-1]
        for name, item, length in columns:
            if length is None:
                scalars[element][name] = _at(body, places, item)
            elif name in ("vertex_indices", "vertex_index") and count:
                sizes = integers(_at(body, places, length))
                lists[element] = integers(_at(body, runs(places + length.itemsize, sizes, item.itemsize), item)), sizes
            places = _skip(body, [(name, item, length)], places)
    if not order and start < len(body):
        raise ValueError("it holds more numbers than its header declares")
    if not {"x", "y"} <= (on_vertices := scalars["vertex"]).keys():
        raise ValueError("its vertices have no x and y")
    x = np.column_stack(np.broadcast_arrays(*(on_vertices.pop(axis, 0) for axis in "xyz")))
    nodes, sizes = lists.get("face", (np.empty(0, np.int64),) * 2)
    on_cells = scalars["face"] if len(sizes) else {}
    if "tristrips" in lists:
        triangles = _strips(*lists["tristrips"])
        nodes, sizes, on_cells = np.append(nodes, triangles), np.append(sizes, np.full(len(triangles), 3)), {}
    elif not len(sizes) and {"vertex1", "vertex2"} <= scalars["edge"].keys():
        on_cells = scalars["edge"]
        nodes = integers(np.column_stack([on_cells.pop("vertex1"), on_cells.pop("vertex2")]))
        sizes = np.full(len(nodes), 2)
    return replace(polygons(x, nodes, sizes), vertex_fields=on_vertices, cell_fields=on_cells)


def write(path: Path, grid: Grid) -> None:
    grid = grid.top()
    one, count = np.ones_like(grid.sizes), "uchar" if grid.sizes.max(initial=0) < 256 else "int"
    columns = [(grid.nodes.astype("<i4"), grid.sizes), *((v.astype("<f8"), one) for v in grid.cell_fields.values())]
    if (grid.sizes == 2).all():
        cells = f"element edge {len(one)}\nproperty int vertex1\nproperty int vertex2"
    else:
        cells = f"element face {len(one)}\nproperty list {count} int vertex_indices"
        columns.insert(0, (grid.sizes.astype("<" + _TYPES[count]), one))
    header = [
        f"ply\nformat binary_little_endian 1.0\nelement vertex {len(grid.vertices)}",
        *(f"property double {name}" for name in ("x", "y", "z", *grid.vertex_fields)),
        cells,
        *(f"property double {name}" for name in grid.cell_fields),
        "end_header\n",
    ]
    vertices = np.column_stack([grid.vertices, *grid.vertex_fields.values()]).astype("<f8")
    widths = np.column_stack([lengths * values.itemsize for values, lengths in columns])
    starts = np.cumsum(widths).reshape(widths.shape) - widths
    faces = np.empty(widths.sum(), dtype=np.uint8)
    for i, (values, _) in enumerate(columns):
        faces[runs(starts[:, i], widths[:, i])] = values.view(np.uint8)
    path.write_bytes("\n".join(header).encode() + vertices.tobytes() + faces.tobytes())


def _header(text: str) -> tuple[str | None, dict[str, tuple[int, list[Column]]]]:
    order, elements, columns = None, dict[str, tuple[int, list[Column]]](), list[Column]()

    def dtype(name: str) -> np.dtype[Any]:
        return np.dtype(_TYPES.get(name, name)).newbyteorder(order) if order else np.dtype(np.float64)  # type: ignore[arg-type]

    for line in text.split("\n"):
        kinds = all(re.fullmatch(r"u?(char|short|int\d*)|float\d*|double|list", word) for word in line.split()[1:-1])
        match line.split():
            case ["format", name, _] if name in _ORDERS and order is None:
                order = _ORDERS[name]
            case ["element", name, count] if order is not None and count.isdigit() and name not in elements:
                elements[name] = int(count), (columns := [])
            case ["property", "list", length, item, name] if elements and kinds:
                columns.append((name, dtype(item), dtype(length)))
            case ["property", item, name] if elements and kinds:
                columns.append((name, dtype(item), None))
            case ["format" | "element" | "property", *_]:
                raise ValueError(f"its header has the line {line[:60]!r}")
    return order, elements


def _at(body: Bytes, places: Indices, dtype: np.dtype[Any]) -> Array:
    """The numbers that begin at these bytes. Past the end, the last one."""
    everywhere = np.ndarray(max(len(body) - dtype.itemsize + 1, 0), dtype, body, strides=(1,))
    return np.asarray(everywhere[np.minimum(places, len(everywhere) - 1)], dtype=np.float64)


def _skip(body: Bytes, columns: list[Column], places: Indices) -> Indices:
    for _, item, length in columns:
        if length is None:
            places = places + item.itemsize
        else:
            sizes = _at(body, places, length)
            whole = np.where((sizes >= 0) & (sizes < len(body)), sizes, len(body)).astype(np.int64)
            places = places + length.itemsize + whole * item.itemsize
    return places


def _strips(nodes: Indices, sizes: Indices) -> Indices:
    """A strip ends with its list or with -1. Its triangles turn each way in turn, and flat ones only join two."""
    nodes = np.insert(nodes, np.append([0, 0], np.cumsum(sizes)), -1)
    index = np.arange(len(nodes))
    turned = (index - np.maximum.accumulate(np.where(nodes < 0, index, 0)))[:-2, None] % 2 == 0
    windows = sliding_window_view(nodes, 3)
    windows = np.where(turned, windows[:, [1, 0, 2]], windows)
    return windows[(windows >= 0).all(axis=1) & (windows != np.roll(windows, 1, axis=1)).all(axis=1)]
