"""solution.h5: written field by field from all ranks, and read by one.

Rows are Gauss points, in the order of the ranks that wrote them. Datasets go by a density's number, never its name.
"""

import json
import weakref
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.densities.data import Native
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from fenicsbary.problem.config import Config
from fenicsbary.results.funnel import Funnel, hdf5_funnel, pieces
from fenicsbary.results.subcells import Subcells, subcells
from fenicsbary.results.summary import FORMAT
from fenicsbary.results.xdmf import xdmf_text
from fenicsbary.solver.records import Record
from fenicsbary.solver.solution import Solution

Array = NDArray[np.float64]

# The animation gets frames of its own, in half precision, up to this many values a frame.
FRAMES, FRAME_VALUES = 21, 2_000_000
# The paths are also kept in the inputs' shape, up to this many values or as many as the file holds anyway.
SHAPED_VALUES = 2**23


def write_series(
    path: Path,
    folder: Path,
    config: Config,
    solution: Solution,
    native: Native | None,
    summary: dict[str, Any],
    for_overview: bool = False,
) -> str:
    """Collective. Returns the XDMF that describes the file."""
    data = solution.plan.data
    points, box, names = data.points, data.points.domain.box, summary["names"]
    times = np.arange(config.output.snapshots) / (config.output.snapshots - 1)
    with hdf5_funnel(points.comm, path, folder) as funnel:
        about = {"summary": summary, "degree": points.degree, "box": box and asdict(box), "shaped": native is not None}
        funnel.attributes(format=FORMAT)
        funnel.whole("about", np.frombuffer(json.dumps(about).encode(), np.uint8))
        funnel.whole("times", times)
        funnel.whole("history", np.array(solution.history, dtype=np.float64).reshape(-1, len(Record._fields)))
        vertices = _write_mesh(funnel, points)

        constant = {"barycenter": solution.barycenter, "obstacle": data.blocked}
        for name, values in constant.items():
            if values is not None:
                funnel.dataset(name, np.asarray(values, dtype=np.float64).ravel())
        if native:
            shaped = native.array(data.initial[0] if solution.barycenter is None else solution.barycenter)
            if solution.barycenter is not None:
                funnel.whole("shaped/barycenter", shaped)
            if shaped.size > 4 * points.count and shaped.size * len(names) * len(times) > SHAPED_VALUES:
                native = None
            del shaped

        steps = []
        for step, t in enumerate(times):
            fields = {name: name for name, values in constant.items() if values is not None}
            for i, values in enumerate(solution.density(t)):
                fields[f"rho_{names[i]}"] = name = f"rho/{i}/{step}"
                funnel.dataset(name, values.ravel())
                if native:
                    funnel.whole(f"shaped/{name}", native.array(values))
            for i, values in enumerate(() if for_overview else solution.momentum(t)):
                fields[f"momentum_{names[i]}"] = name = f"momentum/{i}/{step}"
                funnel.dataset(name, values.reshape(-1, 3))
            steps.append(fields)
        if not for_overview and len(times) < FRAMES and points.count * len(names) <= FRAME_VALUES:
            _write_frames(funnel, solution)
    return xdmf_text(points.domain.dimension, vertices, points.count, list(times), steps)


def _write_mesh(funnel: Funnel, points: GaussPoints) -> int:
    mesh, dofs = subcells(points), points.potential_space.dofmap.index_map
    numbers = np.concatenate([np.arange(*dofs.local_range), dofs.ghosts]).astype(np.int64)
    funnel.dataset("mesh/vertices", mesh.vertices[: dofs.size_local])
    funnel.datasets(points.count, ({"mesh/cells": numbers[cells]} for cells in pieces(mesh.cells)))
    funnel.dataset("mesh/cell_ids", points.domain.cell_ids)
    funnel.dataset("points", points.x.reshape(-1, 3))
    funnel.dataset("weights", points.weights.ravel())
    return int(dofs.size_global)


def _write_frames(funnel: Funnel, solution: Solution) -> None:
    scale = funnel.comm.allreduce(float(solution.plan.data.initial.max(initial=0)), MPI.MAX) or 1.0
    funnel.attributes(frame_scale=scale)
    for frame, t in enumerate(np.linspace(0, 1, FRAMES)):
        relative = np.minimum(solution.density(t) / scale, np.finfo(np.float16).max).astype(np.float16)
        funnel.dataset(f"frames/{frame}", relative.reshape(len(relative), -1).T)


class Series:
    """The file stays open, so it stays readable when a later run replaces it or its folder moves."""

    def __init__(self, path: Path) -> None:
        import h5py

        self.path = path
        # Through a Python file, HDF5 takes no lock that would keep other readers out.
        stream = path.open("rb")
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

    def __getitem__(self, name: str) -> NDArray[Any]:
        return np.asarray(self.file[name][()])

    def __contains__(self, name: str) -> bool:
        return name in self.file

    @property
    def dimension(self) -> int:
        return int(self.file["mesh/cells"].shape[1]).bit_length() - 1

    @cached_property
    def history(self) -> tuple[Record, ...]:
        return as_records(self["history"])

    def subcells(self) -> Subcells:
        return Subcells(self["mesh/vertices"], self["mesh/cells"])

    @property
    def frame_times(self) -> Array:
        return np.linspace(0, 1, len(self.file["frames"])) if "frames" in self else self.times

    def frame(self, index: int, number: int) -> Array:
        if "frames" not in self:
            return self[f"rho/{index}/{number}"]
        return np.asarray(self[f"frames/{number}"][:, index].astype(np.float64) * self.file.attrs["frame_scale"])


def as_records(rows: Array) -> tuple[Record, ...]:
    return tuple(Record(int(row[0]), *row[1:]) for row in rows.tolist())


def _close(*files: Any) -> None:
    for file in files:
        file.close()
