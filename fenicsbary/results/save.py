"""All the files of a result, put in place together."""

from pathlib import Path
from typing import Any

import numpy as np

from fenicsbary.densities.inputs import Inputs
from fenicsbary.errors import warn
from fenicsbary.methods.protocols import Solution
from fenicsbary.problem.config import Config
from fenicsbary.results.folder import PICTURES, SERIES, SUMMARY, XDMF, publish, require_inputs_safe, staging, writing
from fenicsbary.results.objects import with_objects_as_files
from fenicsbary.results.root_writer import pieces, write_npz
from fenicsbary.results.snapshots import write_series
from fenicsbary.results.summary import history_text, summary_text
from fenicsbary.results.toml import config_to_toml, input_files
from fenicsbary.runtime.ranks import agreeing, on_root


def save(directory: Path, config: Config, solution: Solution, inputs: Inputs, summary: dict[str, Any]) -> list[Path]:
    """Collective. Rank 0 alone touches the disk."""
    points, native, read = inputs.data.points, inputs.native, input_files(config)
    comm = points.comm
    require_inputs_safe(directory, read, comm)
    with staging(directory, comm) as stage:
        xdmf = write_series(stage / SERIES, directory, config, solution, native, summary)
        if (barycenter := solution.barycenter) is not None:
            cells = pieces(np.arange(points.shape[0]), 24 * points.shape[1])
            arrays = {
                "points": ((points.count, 3), (points.push_forward(points.reference, some) for some in cells)),
                "weights": ((points.count,), pieces(points.weights)),
                "values": ((points.count,), pieces(barycenter)),
            }
            write_npz(comm, stage / "barycenter.npz", directory, arrays)
            if native:
                with agreeing(comm), writing(directory):
                    native.write(barycenter, stage)
        config = with_objects_as_files(config, inputs.data, stage, directory)

        def finish() -> list[Path]:
            texts = {
                XDMF: xdmf,
                "history.csv": history_text(solution.history),
                "config.toml": config_to_toml(config, directory),
                SUMMARY: summary_text(summary),
            }
            with writing(directory):
                for name, text in texts.items():
                    (stage / name).write_text(text, encoding="utf-8")
            published = publish(stage, read)
            if kept := [name for name in PICTURES if (directory / name).exists()]:
                warn(
                    f"{directory} holds pictures that are not of this run: {', '.join(kept)}.\n"
                    "  They stay, since they are inputs, were changed, or are not listed as fenicsbary's. "
                    "Move or delete them."
                )
            return published

        files: list[Path] = comm.bcast(on_root(comm, finish))
    return files
