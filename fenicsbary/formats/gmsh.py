"""Gmsh 2 and 4, text or binary. meshio ignores the tags of data, and refuses partitioned and parametric files."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.formats.checks import Refusal
from fenicsbary.formats.grid import Grid
from fenicsbary.formats.records import chain, integers, runs
from fenicsbary.formats.text import contents, numbers, plain_text

log = logging.getLogger("fenicsbary")

# By Gmsh's type: VTK's, and the number of nodes.
_TYPES = np.array([0, 3, 5, 9, 10, 12, 13, 14, 21, 22, 28, 24, 29, 32, 14, 1, 23, 25, 26, 14, 0])
_SIZES = np.array([0, 2, 3, 4, 4, 8, 6, 5, 3, 6, 9, 10, 27, 18, 14, 1, 8, 20, 15, 13, 0])
# By VTK's type, where the two differ: which of Gmsh's nodes each of VTK's is.
_ORDERS = {24: [*range(8), 9, 8], 25: [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]}
_ORDERS[29] = [*_ORDERS[25], 22, 23, 21, 24, 20, 25, 26]


@dataclass
class _Section:
    """Numbers to take in turn. Text is read as if it were binary, with every number a double."""

    body: bytes
    types: dict[str, str] | None  # of i, n and d: an int, a size_t and a double. None for text
    at: int = 0

    def __post_init__(self) -> None:
        self.body = self.body if self.types else numbers(self.body).tobytes()

    def table(self, kinds: str, count: int = -1) -> Array:
        """(record, kind): `count` of them, or all that are left."""
        record = np.dtype([("", self.types[kind] if self.types else "f8") for kind in kinds])
        count = (len(self.body) - self.at) // record.itemsize if count == -1 else count
        if not 0 <= count * record.itemsize <= len(self.body) - self.at:
            raise ValueError("a section ends before the numbers that it declares")
        found = np.frombuffer(self.body, record, count, self.at)
        self.at += found.nbytes
        return np.column_stack([found[name] for name in record.names or ()]).astype(np.float64)

    def row(self, kinds: str) -> list[int]:
        return list(map(int, self.table(kinds, 1)[0]))


def read(path: Path) -> Grid:
    data = contents(path)
    data = data if re.search(rb"\$MeshFormat\s+\S+ +1 ", data[:10_000]) else plain_text(data)
    if not (header := re.search(rb"\$MeshFormat\s+([24](?:\.\d+)?) +([01]) +([48])\s*?\n(.)", data, re.DOTALL)):
        raise ValueError("it does not begin with the $MeshFormat of version 2 or 4")
    version, order = float(header[1]), "<" if header[4] == b"\1" else ">"
    size = order + ("u8" if version < 4.1 else f"u{header[3].decode()}")
    types = {"i": order + "i4", "n": size, "d": order + "f8"} if header[2] == b"1" else None
    sections = dict.fromkeys(_sections(data))

    def bodies(*names: str) -> list[tuple[bytes, bool]]:
        """And whether each has the second name. Any section may come more than once."""
        return [(body, name != names[0]) for name, body in sections if name in names]

    if not (bodies("Nodes", "ParametricNodes") and bodies("Elements")):
        raise ValueError("it has no nodes or no elements")
    if version < 4:
        points = [_nodes_2(body, types, parametric) for body, parametric in bodies("Nodes", "ParametricNodes")]
        elements = [_elements_2(body, types) for body, _ in bodies("Elements")]
    else:
        groups: dict[tuple[int, int], int] = {}
        for body, partitioned in bodies("Entities", "PartitionedEntities"):
            groups |= _physical_groups(_Section(body, types), version, partitioned)
        points = [_nodes_4(_Section(body, types), version) for body, _ in bodies("Nodes")]
        elements = [_elements_4(_Section(body, types), version, groups) for body, _ in bodies("Elements")]
    nodes, (cells, corners) = np.vstack(points), map(np.concatenate, zip(*elements))
    nodes = nodes[np.sort(np.unique(nodes[:, 0], return_index=True)[1])]
    tags, kinds, physical, entities = cells.T
    grid = Grid(nodes[:, 1:4], _TYPES[kinds], _SIZES[kinds], _find(nodes[:, 0], corners))
    labels = {"gmsh:physical": physical, "gmsh:geometrical": entities}
    for name in {_view(body)[0] for body, _ in bodies("ElementNodeData")}:
        log.warning(f'{path.name}: "{name}" is $ElementNodeData, which is not read. Save it as $NodeData.')
    return replace(
        grid,
        nodes=_reordered(grid, _ORDERS),
        vertex_fields=_fields(path, bodies("NodeData"), types, nodes[:, 0]),
        cell_fields=labels | _fields(path, bodies("ElementData"), types, tags),
    )


def write(path: Path, grid: Grid) -> None:
    """Binary, of version 2.2."""

    def numbered(values: Array) -> bytes:
        table = np.empty(len(values), [("tag", "<i4"), ("values", "<f8", values.shape[1:])])
        table["tag"], table["values"] = np.arange(len(values)) + 1, values
        return b"%d\n" % len(values) + table.tobytes()

    grid = grid.top()
    count, kinds = len(grid.types), (grid.types[:, None] == _TYPES).argmax(axis=1)
    nodes = _reordered(grid, {kind: np.argsort(order) for kind, order in _ORDERS.items()}) + 1
    first = np.flatnonzero(np.diff(kinds, prepend=0))
    # Before each run of one type its header, and before each element its tag, physical group and entity.
    before = np.r_[
        np.column_stack([kinds[first], np.diff(first, append=count), np.full(len(first), 2)]),
        np.column_stack([np.arange(count) + 1, np.ones((count, 2))]),
    ]
    cells = np.insert(nodes, np.r_[grid.starts[first], grid.starts].repeat(3), before.ravel()).astype("<i4")
    sections = [
        (b"MeshFormat", b"2.2 1 8\n\1\0\0\0"),
        (b"Nodes", numbered(grid.vertices)),
        (b"Elements", b"%d\n" % count + cells.tobytes()),
    ]
    for kind, fields in ((b"NodeData", grid.vertex_fields), (b"ElementData", grid.cell_fields)):
        sections += [(kind, b'1\n"%s"\n1\n0\n3\n0\n1\n' % name.encode() + numbered(v)) for name, v in fields.items()]
    path.write_bytes(b"".join(b"$%s\n%s\n$End%s\n" % (name, body, name) for name, body in sections))


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    end = 0
    while start := re.compile(rb"\$(\w+)[ \t\r]*\n").search(data, end):
        if (end := data.find(b"$End" + start[1], start.end()) + 1) == 0:
            raise ValueError(f"it ends within ${start[1].decode()}")
        yield start[1].decode(), data[start.end() : end - 1]


def _nodes_2(body: bytes, types: dict[str, str] | None, parametric: bool) -> Array:
    """(node, 4): the tag, x, y and z."""
    count, body = body.lstrip().split(b"\n", 1)
    section = _Section(body, types)
    if not parametric:
        return section.table("iddd", int(count))
    # The entity's dimension and tag follow, and a parameter for each axis of a curve or a surface.
    words = np.frombuffer(body, types["i"], len(body) // 4) if types else np.frombuffer(section.body)
    double = 2 if types else 1
    axes = np.roll(words, -1 - 3 * double).astype(np.int64) % 3
    starts = chain(0, len(words), lambda at: at + 3 + (3 + axes[at]) * double, int(count))[:-1]
    section.body = words[starts[:, None] + np.arange(1 + 3 * double)].tobytes()
    return section.table("iddd")


def _elements_2(body: bytes, types: dict[str, str] | None) -> tuple[Indices, Indices]:
    """(element, 4): the tag, type, physical group and entity. And the nodes' tags, end to end."""
    count, body = body.lstrip().split(b"\n", 1)
    words = integers(_Section(body, types).table("i")[:, 0])

    def word(at: Indices) -> Indices:
        return words.take(at, mode="clip")

    if types:  # In runs of one type, each after its type, length and number of labels.
        first = chain(0, len(words), lambda at: at + 3 + word(at + 1) * _width(word(at), word(at + 2)))[:-1]
        kinds, lengths, labels = _known(word(first)), word(first + 1), word(first + 2)
        kinds, labels = kinds.repeat(lengths), labels.repeat(lengths)
        tags = (first + 3).repeat(lengths) + runs(0 * first, lengths) * _width(kinds, labels)
        starts = tags + 1
    else:  # Each has its tag, type and number of labels.
        tags = chain(0, len(words), lambda at: at + 2 + _width(word(at + 1), word(at + 2)))[:-1]
        kinds, labels, starts = _known(word(tags + 1)), word(tags + 2), tags + 3
    if len(tags) != int(count):
        raise ValueError("it has another number of elements than it declares")
    cells = np.column_stack([words[tags], kinds, word(starts) * (labels > 0), word(starts + 1) * (labels > 1)])
    return cells, words[runs(starts + labels, _SIZES[kinds])]


def _width(kinds: Indices, labels: Indices) -> Indices:
    return 1 + labels + _SIZES.take(kinds, mode="clip")


def _known(kinds: Any) -> Any:
    if len(unknown := np.extract(_SIZES.take(kinds, mode="clip") == 0, kinds)):
        raise Refusal(f"it has elements of Gmsh's type {unknown[0]}.\n  Export it with Mesh.ElementOrder = 1 or 2.")
    return kinds


def _physical_groups(section: _Section, version: float, partitioned: bool) -> dict[tuple[int, int], int]:
    """The first of each entity, by its dimension and tag."""
    if partitioned:
        section.table("ii", section.row("nn")[1])
    groups = {}
    for dimension, count in enumerate(section.row("nnnn")):
        for _ in range(count):
            (tag,) = section.row("i")
            section.table("i", section.row("iin")[2] if partitioned else 0)
            section.table("d", 6 if dimension or version < 4.1 else 3)
            groups[dimension, tag] = int(next(section.table("i", *section.row("n")).flat, 0))
            section.table("i", section.row("n")[0] if dimension else 0)
    return groups


def _blocks(section: _Section, version: float) -> Iterator[list[int]]:
    """The entity's dimension and tag, the block's kind, and its length."""
    for _ in range(section.row("nn" if version < 4.1 else "nnnn")[0]):
        block = section.row("iiin")
        yield [*block[1::-1], *block[2:]] if version < 4.1 else block


def _nodes_4(section: _Section, version: float) -> Array:
    parts = []
    for dimension, _, parametric, count in _blocks(section, version):
        x = "d" * (3 + min(dimension, 3) * bool(parametric))
        parts.append(np.hstack([section.table(k, count) for k in (["i" + x] if version < 4.1 else ["n", x])])[:, :4])
    return np.vstack(parts)


def _elements_4(section: _Section, version: float, groups: dict[tuple[int, int], int]) -> tuple[Indices, Indices]:
    cells, nodes = [np.empty((0, 4), np.int64)], [np.empty(0, np.int64)]
    for dimension, entity, kind, count in _blocks(section, version):
        table = integers(section.table(("i" if version < 4.1 else "n") * (1 + _SIZES[_known(kind)]), count))
        cells.append(
            np.column_stack(np.broadcast_arrays(table[:, 0], kind, groups.get((dimension, entity), 0), entity))
        )
        nodes.append(table[:, 1:].ravel())
    return np.vstack(cells), np.hstack(nodes)


def _view(body: bytes) -> tuple[str, list[float], int, int, bytes]:
    """A data section's name, its step and time, its components and length, and its values."""
    lists = []
    for _ in ("strings", "reals", "integers"):
        count, body = body.lstrip().split(b"\n", 1)
        *entries, body = body.split(b"\n", max(int(count), 0))
        lists.append(entries)
    name, (step, components, length) = b"".join(lists[0][:1]).decode(errors="replace"), map(int, lists[2][:3])
    return name.strip().strip('"'), [step, *map(float, lists[1][:1])], components, length, body


def _fields(path: Path, bodies: list[tuple[bytes, bool]], types: dict[str, str] | None, tags: Any) -> dict[str, Array]:
    """The first step of each view, which may come in several sections. Where they overlap, the first counts."""
    fields, steps, later, repeated = dict[str, Any](), dict[str, Any](), set(), set()
    for name, step, components, count, body in sorted((_view(body) for body, _ in bodies), key=lambda view: view[1]):
        if steps.setdefault(name, step) < step:
            later.add(name)
        elif count:
            table = _Section(body, types).table("i" + "d" * min(components, 81), count)
            values = fields.setdefault(name, np.ma.masked_all((len(tags), table.shape[1] - 1)))
            if values.shape[1] != table.shape[1] - 1:
                repeated.add(name)
                continue
            # Gmsh saves the data of elements that it leaves out of the file.
            index = _find(tags, table[:, 0])
            index, given = index[index >= 0], table[index >= 0, 1:]
            distinct, first = np.unique(index, return_index=True)
            is_new = values.mask[distinct, 0]
            values[distinct[is_new]] = given[first[is_new]]
            if not np.array_equal(values.data[index], given, equal_nan=True):
                repeated.add(name)
    if repeated:
        log.warning(f"{path.name} has several views named {sorted(repeated)}, and only the first is used. Rename them.")
    if later:
        log.warning(f"{path.name} has several time steps of {sorted(later)}, and only the first is used.")
    return {name: values[:, 0] if values.shape[1] == 1 else values for name, values in fields.items()}


def _find(tags: Any, wanted: Any) -> Indices:
    """Where each stands among the tags, or -1."""
    order = np.argsort(tags, kind="stable")
    index = order.take(np.searchsorted(tags[order], wanted), mode="clip")
    return np.where(tags[index] == wanted, index, -1)


def _reordered(grid: Grid, orders: dict[int, Any]) -> Indices:
    nodes = grid.nodes.copy()
    for kind, order in orders.items():
        starts = grid.starts[grid.types == kind, None]
        nodes[starts + np.arange(len(order))] = grid.nodes[starts + order]
    return nodes
