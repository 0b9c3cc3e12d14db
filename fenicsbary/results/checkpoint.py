"""checkpoint.h5: the iterate with a row per cell, so that any number of ranks can carry on from it."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.errors import InputError
from fenicsbary.methods.protocols import Plan, Progress, Record, Restart
from fenicsbary.results.folder import staging, synchronise, writing
from fenicsbary.results.identity import differences, identify
from fenicsbary.results.root_writer import hdf5_writer, pieces
from fenicsbary.results.series import as_records
from fenicsbary.results.summary import require_known_format
from fenicsbary.runtime.ranks import agreeing, on_root

if TYPE_CHECKING:
    import h5py


CHECKPOINT, FORMAT = "checkpoint.h5", 3
_MARK = "fenicsbary checkpoint"


def write_checkpoint(directory: Path, progress: Progress) -> None:
    """Collective. If it fails, the last checkpoint stays and every rank gets an InputError."""
    plan, restart, path = progress.plan, progress.restart(), directory / CHECKPOINT
    comm = plan.data.points.comm
    about = {"problem": identify(plan.config, plan.data), "scalars": {k: float(v) for k, v in restart.scalars.items()}}

    def rows() -> Iterator[dict[str, NDArray[np.generic]]]:
        if len(progress.cell_ids):
            row_bytes = sum(array.nbytes for array in restart.read(progress.cell_ids[:1]).values())
            for ids in pieces(progress.cell_ids, row_bytes):
                yield {"cell_ids": ids} | {f"state/{name}": array for name, array in restart.read(ids).items()}

    def put_in_place() -> None:
        if path.exists() and _is_foreign(path):
            raise InputError(f"{path} is not a checkpoint, and stays as it is.\n  Move it, to get checkpoints here.")
        with writing(directory):
            synchronise(stage / CHECKPOINT)
            (stage / CHECKPOINT).replace(path)
            synchronise(directory)

    with staging(directory, comm) as stage:
        with hdf5_writer(comm, stage / CHECKPOINT, directory) as writer:
            writer.attributes(content=_MARK, format=FORMAT)
            writer.whole("about", np.frombuffer(json.dumps(about).encode(), np.uint8))
            writer.whole("history", np.array(restart.history, dtype=np.float64).reshape(-1, len(Record._fields)))
            writer.datasets(progress.cell_count, rows())
        on_root(comm, put_in_place)


def checkpoint_keys(directory: Path, comm: MPI.Intracomm) -> Mapping[str, Any]:
    """The config of the run that wrote it, with what that run chose, by names such as "domain.cells". Collective."""
    with agreeing(comm), _resumable(directory) as (_, about):
        keys: Mapping[str, Any] = about["problem"]["keys"]
    return keys


def read_checkpoint(directory: Path, plan: Plan) -> Restart:
    """Collective. Refuses the checkpoint of another problem."""
    path, problem = directory / CHECKPOINT, identify(plan.config, plan.data)
    with agreeing(plan.data.points.comm), _resumable(directory) as (file, about):
        if found := differences(about["problem"], problem):
            raise InputError(
                f"{path} is of another problem: {'; '.join(found)}.\n"
                "  Undo the change, or leave out --resume to start afresh."
            )
        stored = Restart(about["scalars"], as_records(file["history"][()]), partial(_read_rows, path))
    return stored


def remove_checkpoint(directory: Path, comm: MPI.Intracomm) -> None:
    """Collective. Another program's file of that name stays."""

    def remove() -> None:
        if not _is_foreign(directory / CHECKPOINT):
            with suppress(OSError):
                (directory / CHECKPOINT).unlink()

    on_root(comm, remove)


def _read_rows(path: Path, cell_ids: Indices) -> Mapping[str, Array]:
    with _opened(path) as file:
        rows = np.argsort(file["cell_ids"][()])[cell_ids]
        return {name: _take(dataset, rows) for name, dataset in file["state"].items()}


def _take(dataset: "h5py.Dataset", rows: NDArray[np.intp]) -> Array:
    """Slices of bounded length, since HDF5 is slow to pick scattered rows."""
    taken = np.empty((len(rows), *dataset.shape[1:]), dataset.dtype)
    order = np.argsort(rows)
    for piece in pieces(np.arange(len(dataset)), dataset.nbytes // len(dataset)):
        wanted = order[slice(*np.searchsorted(rows, [piece[0], piece[-1] + 1], sorter=order))]
        if len(wanted):
            first, last = rows[wanted[[0, -1]]]
            taken[wanted] = dataset[first : last + 1][rows[wanted] - first]
    return taken


@contextmanager
def _opened(path: Path) -> Iterator["h5py.File"]:
    import h5py

    try:
        # Through a Python file, since HDF5's locks fail on many clusters' file systems.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            if str(file.attrs.get("content")) != _MARK:
                raise KeyError("it has no mark")
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or not a checkpoint ({error}).\n  Remove it, and leave out --resume."
        ) from None


@contextmanager
def _resumable(directory: Path) -> Iterator[tuple["h5py.File", Any]]:
    """The file and its header."""
    if not (directory / CHECKPOINT).exists():
        raise InputError(f"there is no checkpoint in {directory}.\n  Leave out --resume to start afresh.")
    with _opened(directory / CHECKPOINT) as file:
        require_known_format(directory / CHECKPOINT, int(file.attrs["format"]), FORMAT)
        yield file, json.loads(file["about"][()].tobytes())


def _is_foreign(path: Path) -> bool:
    try:
        with _opened(path):
            return False
    except InputError:
        return True
