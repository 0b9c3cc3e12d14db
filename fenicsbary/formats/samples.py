"""Point samples in a table, with optional weights."""

import logging
import re
from pathlib import Path

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.formats.checks import Refusal, reading
from fenicsbary.formats.raster import Cloud, Format, Raster
from fenicsbary.formats.table import NUMBER, Row, is_numbering, name_of, numbers_in, read_table

log = logging.getLogger("fenicsbary")

WEIGHT_NAMES = ("weight", "weights", "w", "mass", "masses", "m", "count", "counts")
# What point clouds hold beside their positions.
ATTRIBUTE_NAMES = "r g b red green blue alpha rgb rgba color colour nx ny nz".split()


def read_samples(path: Path, dimension: int | None) -> Cloud:
    """Columns x, y, z and weight, as far as they are there. Without weights, each sample has mass 1."""
    with reading(path, "a table of samples"):
        # "# lengths in m" is no header.
        header, body, delimiter = read_table(path, {"x", *WEIGHT_NAMES, *ATTRIBUTE_NAMES} - {"m"})
        data = [row.fields for row in body if not row.is_marked] or [row.fields for row in body if row.is_data]
        if data:
            (coordinates, weight), width = _find_columns(path, header, data, dimension), len(header or data[0])
            body = _without_comments(path, body, coordinates + weight, width)
        if not (data and body):
            raise Refusal("it holds no row of numbers.\n  Give one sample a row, as in 0.3,0.7.")
        table = numbers_in(path, body, coordinates + weight, width, delimiter)
        if not header:
            _warn_of_numbering(path, body, coordinates)
        if len(table) > 2 and np.allclose(table[:-1].sum(axis=0), table[-1], rtol=1e-3, atol=0):
            is_total = any(re.search(r"(?i)\b(total|sum|gesamt|somme|suma)", word) for word in body[-1].fields)
            if is_total or len(table) > 3:
                fate = "is left out" if is_total else "counts as a sample: remove it if it is none"
                log.warning(f"{path.name}: line {body[-1].line} is the sum of the rows above, and {fate}.")
            table = table[: len(table) - is_total]
        masses = table[:, -1] if weight else np.ones(len(table))
        if masses.min() < 0 or not masses.any():
            cause = f"line {body[masses.argmin()].line} has a negative weight" if masses.any() else "every weight is 0"
            raise Refusal(f"{cause}.\n  Weights are masses: none may be negative, and some must be positive.")
    return Cloud(table[:, : len(coordinates)], masses, Format(_write_raster))


def _find_columns(path: Path, header: list[str], data: list[list[str]], dimension: int | None) -> list[list[int]]:
    """The columns of the coordinates, and that of the weight if there is one."""
    titles = header or [str(i + 1) for i in range(len(data[0]))]
    names = list(map(name_of, titles))
    known = [name for name in names if name in ("x", "y", "z")]
    weight = [i for i, name in enumerate(names) if name in WEIGHT_NAMES]
    if len(weight) > 1 or len(set(known)) < len(known):
        raise Refusal(f"the header {header} names a coordinate or the weight twice.\n  Keep one of each.")
    if "x" in names and sorted(known) == list("xyz"[: len(known)]):
        columns = [names.index(name) for name in sorted(known)]
    else:
        # A column without a name is a table's index, and one without numbers holds labels.
        columns = [i for i, name in enumerate(names) if name and i not in weight]
        columns = [i for i in columns if any(NUMBER.fullmatch(row[i]) for row in data if row[i:])]
        if len(columns) > 3:
            columns = [i for i in columns if names[i] not in ATTRIBUTE_NAMES]
        if not header and _has_colours(path, data):
            columns = columns[:3]
        elif not weight and len(columns) == (dimension or 3) + 1:
            weight = [columns.pop()]
        if not 1 <= len(columns) <= 3:
            raise Refusal(f"it has {len(columns)} columns of coordinates.\n  Name them x, y, z and weight in a header.")
        given = ", ".join(titles[i] for i in columns + weight)
        meaning = ", ".join([*"xyz"[: len(columns)], *["weight"] * len(weight)])
        level = logging.WARNING if header or len(columns) + len(weight) > 2 else logging.INFO
        log.log(level, f"{path.name}: the columns {given} are read as {meaning}. If they are not, name them so.")
    if unused := [titles[i] for i, name in enumerate(names) if name and i not in columns + weight]:
        log.warning(f"{path.name}: the columns {', '.join(unused)} are not used. Only x, y, z and weight are.")
    return [columns, weight]


def _warn_of_numbering(path: Path, body: list[Row], coordinates: list[int]) -> None:
    """The default header and index of pandas look like data, and may be data."""
    if is_numbering(body[0].fields):
        log.warning(
            f"{path.name}: line {body[0].line} counts as a sample, but looks like the default header of pandas. "
            "Name the columns x, y, z and weight in the first line."
        )
    if len(body) > 2 and coordinates[0] == 0 and body[0].fields[1:] and is_numbering([row.fields[0] for row in body]):
        log.warning(
            f"{path.name}: the first column counts as x, but looks like the index of pandas. "
            "Save the table with index=False, or name its columns."
        )


def _has_colours(path: Path, data: list[list[str]]) -> bool:
    """Whether a table without a header is a point cloud, with colours, normals or both after x, y and z."""
    if ".xyz" in path.name.lower():
        return len(data[0]) >= 6
    are_levels = len(data[0]) == 6 and all(word.isdigit() and int(word) < 256 for row in data for word in row[3:])
    return are_levels and not all(word.isdigit() for row in data for word in row[:3])


def _without_comments(path: Path, body: list[Row], columns: list[int], width: int) -> list[Row]:
    """A label such as #ff0000 in the first column makes no comment, if the rest is a whole row."""

    def is_labelled(fields: list[str]) -> bool:
        is_whole = max(columns) < len(fields) <= width and all(NUMBER.fullmatch(fields[i]) for i in columns)
        return is_whole and re.match(r"#+[^#\s]", fields[0]) is not None

    body = [row for row in body if not row.is_marked or is_labelled(row.fields)]
    if lines := [row.line for row in body if row.is_marked]:
        log.warning(
            f"{path.name}: {len(lines)} rows, from line {lines[0]}, are read as samples whose label "
            'begins with #. Begin a comment with "# ".'
        )
    return body


def write_samples(positions: Array, masses: Array, directory: Path) -> list[str]:
    header = ",".join([*"xyz"[: positions.shape[1]], "weight"])
    table = np.column_stack([positions, masses])[masses > 0]
    np.savetxt(directory / "barycenter.csv", table, "%.16g", ",", header=header, comments="")
    return ["barycenter.csv"]


def _write_raster(raster: Raster, directory: Path) -> list[str]:
    """A sample at the centre of each pixel that has mass."""
    index = np.indices(raster.values.shape).reshape(raster.values.ndim, -1).T + 0.5
    return write_samples(
        raster.bounds[:, 0] + index * raster.spacing, raster.values.ravel() * raster.spacing.prod(), directory
    )
