"""solution.h5, as one process reads it.

Rows are Gauss points, in the order of the ranks that wrote them. Datasets go by a density's number, never its name.
What `layout` leaves out of a large box of pixels is made here.
"""

import io
import json
import weakref
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.shapes import Pixels
from fenicsbary.domain.subcells import Subcells, pixel_subcells
from fenicsbary.errors import InputError
from fenicsbary.methods.protocols import Record
from fenicsbary.results.folder import SERIES, SUMMARY, locate
from fenicsbary.results.summary import FORMAT, require_known_format


class Series:
    """The file stays open, so it stays readable when a later run replaces it or its folder moves."""

    def __init__(self, path: Path, stream: BinaryIO | None = None) -> None:
        import h5py

        self.path = path
        # Through a Python file, HDF5 takes no lock that would keep other readers out.
        stream = self._stream = stream or path.open("rb")
        try:
            self.file = h5py.File(stream, "r")
        except OSError:
            stream.close()
            raise
        weakref.finalize(self, _close, self.file, stream)
        about = json.loads(self["about"].tobytes())
        self.summary: dict[str, Any] = about["summary"]
        self.degree: int = about["degree"]
        self.has_shape: bool = about["shaped"]
        box = about["box"]
        self.box = box and Box(tuple(map(tuple, box["bounds"])), tuple(box["cells"]), tuple(box["periodic"]))
        self.times: Array = self["times"]

    def __reduce__(self) -> tuple[Any, ...]:
        self._stream.seek(0)
        return Series, (self.path, io.BytesIO(self._stream.read()))

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name in self.file:
            dataset = self.file[name]
            if "image" not in dataset.attrs:
                return np.asarray(dataset[()], np.float64 if dataset.dtype == np.float32 else None)
            return np.ascontiguousarray(dataset[()].swapaxes(0, 2), np.float64).reshape(-1, *dataset.shape[3:])
        if name.startswith("shaped/") and "shaped/order" in self.file:
            return self[name.removeprefix("shaped/")][self["shaped/order"]]
        if self.box and name in ("points", "weights", "mesh/cell_ids"):
            pixels = GaussPoints(Pixels(MPI.COMM_SELF, self.box), 1)
            if name == "points":
                return pixels.x[:, 0]
            return pixels.weights[:, 0] if name == "weights" else pixels.domain.cell_ids
        raise KeyError(name)

    def get(self, name: str) -> NDArray[Any] | None:
        return self[name] if name in self else None  # noqa: SIM401

    def __contains__(self, name: str) -> bool:
        return name in self.file or ("shaped/order" in self.file and name.removeprefix("shaped/") in self.file)

    @property
    def dimension(self) -> int:
        return len(self.box.cells) if self.box else int(self.file["mesh/cells"].shape[1]).bit_length() - 1

    @cached_property
    def history(self) -> tuple[Record, ...]:
        return as_records(self["history"])

    def subcells(self) -> Subcells:
        if self.box and "mesh" not in self.file:
            return pixel_subcells(self.box, self["mesh/cell_ids"])
        return Subcells(self["mesh/vertices"], self["mesh/cells"])

    @property
    def frame_times(self) -> Array:
        return np.linspace(0, 1, len(self.file["frames"])) if "frames" in self else self.times

    def frame(self, index: int, number: int) -> Array:
        if "frames" not in self:
            return self[f"rho/{index}/{number}"]
        return np.asarray(self[f"frames/{number}"][:, index].astype(np.float64) * self.file.attrs["frame_scale"])

    def thumbnail(self, most: int) -> "Series":
        """With at most `most` cells along each axis, if it is stored as an image."""
        return _Thumbnail(self, most) if self.box and "mesh" not in self.file and max(self.box.cells) > most else self


class _Thumbnail(Series):
    """A result on more voxels than a picture can show, averaged down as it is read."""

    def __init__(self, series: Series, most: int) -> None:
        vars(self).update(vars(series))
        self._whole, self._fields = series, dict[str, NDArray[Any]]()
        self._cells = cells = series.box.cells
        self.box = replace(series.box, cells=tuple(min(n, max(round(n * most / max(cells)), 8)) for n in cells))
        self._means = [_means(*counts) for counts in zip(cells, self.box.cells, strict=True)]

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self.file or "image" not in self.file[name].attrs:
            return super().__getitem__(name)
        if name not in self._fields:
            # The file has x fastest. Each product moves its axis to the front.
            grid = self.file[name][()].reshape(self._cells[::-1])
            for means in self._means:
                grid = np.tensordot(means.astype(grid.dtype), grid, (1, -1))
            self._fields[name] = grid.T.ravel()
        return self._fields[name].astype(np.float64)

    def frame(self, index: int, number: int) -> Array:
        if "frames" not in self:
            return super().frame(index, number)
        grid = self._whole.frame(index, number).reshape(self._cells)
        for means in self._means:
            grid = np.tensordot(grid, means, (0, 1))
        return grid.ravel()


def _means(fine: int, coarse: int) -> Array:
    """(coarse, fine): the share of each coarse cell that a fine one covers."""
    ends = np.arange(fine + 1) * coarse / fine
    return np.diff((ends - np.arange(coarse)[:, None]).clip(0, 1))


def open_series(directory: Path) -> Series:
    path = locate(directory, SUMMARY)
    try:
        summary = json.loads(path.read_bytes())
        require_known_format(path, summary["format"], FORMAT)
        series = Series(path := locate(directory, SERIES))
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{directory} has no {path.name}.\n  Name the output directory of a finished run.") from None
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, or not a result of fenicsbary ({error}).\n  Restore it, or run config.toml again."
        ) from None
    if not is_same_run(summary, series.summary):
        raise InputError(
            f"{SUMMARY} and {SERIES} in {directory} are of different runs.\n  Restore one, or run config.toml again."
        )
    return series


def is_same_run(summary: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """The seconds tell apart even two runs of one config."""
    return all(summary.get(key) == other.get(key) for key in ("objective", "iterations", "seconds"))


def as_records(rows: Array) -> tuple[Record, ...]:
    return tuple(Record(int(row[0]), *row[1:]) for row in rows.tolist())


def _close(*files: Any) -> None:
    for file in files:
        file.close()
