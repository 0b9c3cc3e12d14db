"""Files that rank 0 writes while the other ranks hand it their rows, a bounded piece at a time."""

import io
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from fenicsbary.arrays import Array
from fenicsbary.results.folder import writing
from fenicsbary.runtime.ranks import agreeing, on_root

if TYPE_CHECKING:
    import h5py

PIECE_BYTES = 2**24


def pieces(rows: NDArray[Any], row_bytes: int | None = None) -> Iterator[NDArray[Any]]:
    """Runs of rows that each stand for at most PIECE_BYTES, or for one row."""
    step = max(1, PIECE_BYTES // max(1, row_bytes or rows[:1].nbytes))
    return (rows[start : start + step] for start in range(0, len(rows), step))


class _Disk(io.FileIO):
    """A file that records a failed write instead of raising. HDF5 cannot close a file after one, and crashes
    at exit.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        self.seek(len(rest), os.SEEK_CUR)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@dataclass(frozen=True)
class RootWriter:
    """Writes all ranks' rows to one file. Its methods are collective. `file` and `disk` are None except on rank 0."""

    comm: MPI.Intracomm
    file: Any
    disk: _Disk | None

    @property
    def is_writing(self) -> bool:
        return self.disk is not None and self.disk.failure is None

    def gathered[T](self, mine: Iterable[T]) -> Iterator[T]:
        """On rank 0, every rank's pieces in turn. After a failed write they are still received, and dropped."""
        if self.comm.rank > 0:
            for piece in mine:
                self.comm.ssend(piece, 0)
            self.comm.ssend(None, 0)
            return
        yield from (piece for piece in mine if self.is_writing)
        for rank in range(1, self.comm.size):
            while (piece := self.comm.recv(source=rank)) is not None:
                if self.is_writing:
                    yield piece

    def datasets(self, count: int, mine: Iterable[Mapping[str, NDArray[Any]]]) -> None:
        """Fill HDF5 datasets of `count` rows with every rank's pieces."""
        start = 0
        for piece in self.gathered(mine):
            for name, rows in piece.items():
                dataset = self.file.require_dataset(name, (count, *rows.shape[1:]), rows.dtype)
                dataset[start : start + len(rows)] = rows
            start += len(rows)

    def dataset(self, name: str, rows: NDArray[Any], kind: DTypeLike | None = None) -> None:
        parts = ({name: np.ascontiguousarray(piece, kind)} for piece in pieces(rows))
        self.datasets(self.comm.allreduce(len(rows)), parts)

    def whole(self, name: str, array: NDArray[Any]) -> None:
        """An HDF5 dataset that rank 0 holds."""
        if self.is_writing:
            self.file[name] = array

    def attributes(self, **values: object) -> None:
        if self.is_writing:
            self.file.attrs.update(values)


@contextmanager
def _root_writer(
    comm: MPI.Intracomm, path: Path, open_file: Callable[[_Disk], Any], folder: Path
) -> Iterator[RootWriter]:
    def create() -> _Disk:
        with writing(folder):
            return _Disk(path, "w+")

    disk = on_root(comm, create)
    with ExitStack() as stack:
        # A communicator of its own, so that no message of the caller's is taken for a piece.
        private = comm.Dup()
        stack.callback(private.Free)
        file = None if disk is None else stack.enter_context(open_file(stack.enter_context(disk)))
        yield RootWriter(private, file, disk)
        with agreeing(comm), writing(folder):
            stack.close()
            if disk is not None and disk.failure:
                raise disk.failure


@contextmanager
def hdf5_writer(comm: MPI.Intracomm, path: Path, folder: Path) -> Iterator[RootWriter]:
    """A failed write is an InputError on every rank, which names `folder`."""

    def open_file(disk: _Disk) -> "h5py.File":
        import h5py

        return h5py.File(disk, "w")

    with _root_writer(comm, path, open_file, folder) as writer:
        yield writer


def write_npz(
    comm: MPI.Intracomm, path: Path, folder: Path, arrays: Mapping[str, tuple[tuple[int, ...], Iterable[Array]]]
) -> None:
    """What numpy.savez would write. Each array is given by its whole shape, and the pieces of this rank's rows."""
    with _root_writer(comm, path, lambda disk: zipfile.ZipFile(disk, "w"), folder) as writer:
        for name, (shape, mine) in arrays.items():
            with ExitStack() as stack:
                if comm.rank == 0:
                    member = stack.enter_context(writer.file.open(f"{name}.npy", "w", force_zip64=True))
                    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(member, header)
                for piece in writer.gathered(np.ascontiguousarray(piece, "<f8") for piece in mine):
                    member.write(piece.data.cast("B"))
