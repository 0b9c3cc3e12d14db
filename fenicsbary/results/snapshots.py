"""Writing solution.h5, field by field from all ranks. `series` reads it."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.densities.box.values import BoxNative
from fenicsbary.densities.data import Native
from fenicsbary.densities.mesh.native import MeshNative
from fenicsbary.domain.exchange import gather
from fenicsbary.domain.shapes import Pixels
from fenicsbary.methods.protocols import Record, Solution
from fenicsbary.problem.config import Config
from fenicsbary.results.flows import write_flows
from fenicsbary.results.layout import write_mesh
from fenicsbary.results.root_writer import RootWriter, hdf5_writer
from fenicsbary.results.summary import FORMAT
from fenicsbary.results.xdmf import xdmf_text
from fenicsbary.runtime.threads import threads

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
    """Collective. Returns, on rank 0, the XDMF that describes the file."""
    data = solution.plan.data
    points, box, names = data.points, data.points.domain.box, summary["names"]
    times = np.arange(config.output.snapshots) / (config.output.snapshots - 1)
    with hdf5_writer(points.comm, path, folder) as writer, threads(points.comm) as pool:
        about = {"summary": summary, "degree": points.degree, "box": box and asdict(box), "shaped": native is not None}
        writer.attributes(format=FORMAT)
        writer.whole("about", np.frombuffer(json.dumps(about).encode(), np.uint8))
        if (labels := solution.plan.inputs.labels) and not for_overview:
            writer.whole("labels", np.frombuffer(labels.stored() if writer.is_writing else b"", np.uint8))
        if isinstance(points.domain, Pixels) and any(solution.plan.inputs.binning):
            writer.whole("has_samples", np.ones(1, np.uint8))
        writer.whole("times", times)
        writer.whole("history", np.array(solution.history, dtype=np.float64).reshape(-1, len(Record._fields)))
        layout = write_mesh(writer, points, pool)

        constant = {"barycenter": solution.barycenter, "obstacle": data.blocked}
        for name, values in constant.items():
            if values is not None:
                layout.field(name, np.asarray(values, dtype=np.float64).ravel(), is_exact=True)
        if isinstance(native, BoxNative) and native.is_rearrangement:
            if native.canvas:
                order = np.arange(points.count, dtype=np.min_scalar_type(points.count)).reshape(native.canvas.shape)
                writer.whole("shaped/order", native.canvas.formats[0].arrange(order))
            native = None
        if not for_overview:
            write_flows(layout, solution, native, whole_array)
        if native:
            shaped = whole_array(native, data.initial[0] if solution.barycenter is None else solution.barycenter)
            size = points.comm.bcast(shaped.size)
            if solution.barycenter is not None:
                writer.whole("shaped/barycenter", shaped)
            if size > 4 * points.count and size * len(names) * len(times) > SHAPED_VALUES:
                native = None
            del shaped

        has_frames = not for_overview and len(times) < FRAMES and points.count * len(names) <= FRAME_VALUES
        frames = _Frames(writer, solution, FRAMES * has_frames)
        steps = []
        for step, t in enumerate(times):
            fields = {name: name for name, values in constant.items() if values is not None}
            densities, momenta = (solution.density(t), ()) if for_overview else solution.snapshot(t)
            for i, values in enumerate(densities):
                fields[f"rho_{names[i]}"] = name = f"rho/{i}/{step}"
                layout.field(name, values.reshape(-1))
                if native:
                    writer.whole(f"shaped/{name}", whole_array(native, values))
            for i, values in enumerate(momenta):
                fields[f"momentum_{names[i]}"] = name = f"momentum/{i}/{step}"
                layout.field(name, values.reshape(-1, 3))
                fields[f"displacement_{names[i]}"] = f"displacement/{i}"
            steps.append(fields)
            frames.write_up_to(t, densities)
            del values, densities, momenta  # They hold a whole snapshot.
        return xdmf_text(writer.file, layout.image, list(times), steps) if writer.is_writing else ""


def whole_array(native: Native, values: Array) -> Array:
    """Whole on rank 0. A DOLFINx mesh's arrays are spread like the mesh, and are joined in its global numbering."""
    if isinstance(native, BoxNative):
        return native.array_on_root(values)
    array = native.array(values)
    if not (isinstance(native, MeshNative) and isinstance(mesh := native.source.table.mesh, dolfinx.mesh.Mesh)):
        return array
    rows = mesh.topology.index_map(mesh.topology.dim) if native.on_cells else mesh.geometry.index_map()
    whole = gather(native.points.comm, array[: rows.size_local], np.arange(*rows.local_range))
    return array if whole is None else whole


class _Frames:
    """The densities of the animation, at `count` even times."""

    def __init__(self, writer: RootWriter, solution: Solution, count: int) -> None:
        self._writer, self._solution, self._left = writer, solution, list(enumerate(np.linspace(0, 1, count)))
        if count:
            self._scale = writer.comm.allreduce(float(solution.plan.data.initial.max(initial=0)), MPI.MAX) or 1.0
            writer.attributes(frame_scale=self._scale)

    def write_up_to(self, time: float, snapshot: Array) -> None:
        """`snapshot` has the densities at that time, which often is a frame's too."""
        while self._left and self._left[0][1] < time + 1e-12:
            frame, t = self._left.pop(0)
            densities = snapshot if t > time - 1e-12 else self._solution.density(t)
            relative = np.empty((densities[0].size, len(densities)), np.float16)
            for i, values in enumerate(densities):
                scaled = np.minimum(values.reshape(-1) / self._scale, np.finfo(np.float16).max)
                # These would round to 0 anyway, but ten times as slowly.
                relative[:, i] = scaled * (scaled > 2.0**-25)
            self._writer.dataset(f"frames/{frame}", relative)
