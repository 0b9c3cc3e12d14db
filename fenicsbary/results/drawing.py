"""Putting pictures beside a saved run. A few ranks share the drawing, and it never fails a run."""

import logging
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from fenicsbary.errors import warn
from fenicsbary.results.folder import CONVERGENCE, FLOW, OVERVIEW, locked, publish, staging, writing
from fenicsbary.results.series import Series, is_same_run, open_series
from fenicsbary.runtime.ranks import Communicator, agreeing, on_root
from fenicsbary.runtime.threads import ThreadPool, threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("fenicsbary")

# Each rank that draws repeats the set-up, and holds whole fields. More than these would gain little.
MOST_RANKS = 8
# zlib's level 6, the default, takes three times as long for a tenth less.
_PNG: dict[str, Any] = {"format": "png", "pil_kwargs": {"compress_level": 2}}


def draw(directory: Path, summary: Mapping[str, Any] | None = None, comm: MPI.Intracomm = MPI.COMM_SELF) -> list[Path]:
    """Write overview.png, convergence.png and flow.gif, and return those that could be made. Collective.

    They are of the run with that `summary`, or else of the one in the folder now. If another replaces it, none is kept.
    """
    series = on_root(comm, lambda: _opened(directory, summary))
    if (place := comm.bcast(series and directory.absolute())) is None:
        return []
    pictures: dict[str, bytes | str] = {}
    with threads(comm) as pool, _team(comm) as team:
        if team:
            try:
                with agreeing(team), _quietly():
                    _draw_all(series or open_series(place), team, pool, pictures)
            except Exception as error:
                pictures["the pictures"] = _cause(error)
    published: list[Path] = comm.bcast(on_root(comm, lambda: series and _published(directory, series, pictures)))
    return published


def _opened(directory: Path, summary: Mapping[str, Any] | None) -> Series | None:
    with ExitStack() as stack:
        # Wait for a run that is putting its files in place. If there is no folder, open_series says so.
        with suppress(OSError):
            stack.enter_context(locked(directory))
        series = open_series(directory)
    return None if summary is not None and _is_replaced(directory, summary) else series


@contextmanager
def _team(comm: MPI.Intracomm) -> Iterator[Communicator | None]:
    """The ranks that draw. They are on the node of rank 0, which is the only one sure to see its files."""
    node = MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank))
    is_member = node.bcast(comm.rank) == 0 and node.rank < MOST_RANKS
    node.Free()
    team = comm.Split(int(is_member), comm.rank)
    try:
        yield Communicator(team) if is_member else None
    finally:
        team.Free()
        # The others sleep, since a rank that waits in MPI keeps its core busy.
        arrival = comm.Ibarrier()
        while not arrival.Test():
            time.sleep(0.01)


def _draw_all(series: Series, team: MPI.Intracomm, pool: ThreadPool, pictures: dict[str, bytes | str]) -> None:
    """Each picture's content goes into `pictures`, or else the cause of its failure."""
    from fenicsbary.pictures.convergence import convergence
    from fenicsbary.pictures.curves import Curves
    from fenicsbary.pictures.strips import Strips

    def attempt(write: Callable[[BytesIO], object]) -> bytes | str:
        try:
            write(content := BytesIO())
        except Exception as error:
            return _cause(error)
        return content.getvalue()

    share = partial(_shared, team, pool)
    writers: dict[str, Callable[[BytesIO], object]] = {}
    try:
        with agreeing(team):
            flow = Curves(series) if series.dimension == 1 else Strips(series, animated=True, share=share)
        writers = {OVERVIEW: lambda file: flow.overview().savefig(file, **_PNG), FLOW: flow.animate}
    finally:
        writers[CONVERGENCE] = lambda file: convergence(series).savefig(file, **_PNG)
        pictures.update(zip(writers, share(attempt, writers.values())))


def _shared[T, R](team: MPI.Intracomm, pool: ThreadPool, work: Callable[[T], R], tasks: Iterable[T]) -> list[R]:
    """The ranks take the tasks in turn from the last, since rank 0 has had the files to write."""
    mine = iter(list(enumerate(tasks))[team.size - 1 - team.rank :: team.size])
    done = pool.map(lambda _: [(number, work(task)) for number, task in mine], range(pool.size))
    results = {number: result for threads in team.allgather(done) for some in threads for number, result in some}
    return [results[number] for number in range(len(results))]


def _published(directory: Path, series: Series, pictures: Mapping[str, bytes | str]) -> list[Path]:
    for what, content in pictures.items():
        if isinstance(content, str):
            _report(what, content)
    try:
        with staging(directory, MPI.COMM_SELF) as stage, writing(directory):
            # Drawing holds no lock, so the folder may have a new result by now.
            if _is_replaced(directory, series.summary):
                return []
            for name, content in pictures.items():
                if isinstance(content, bytes):
                    (stage / name).write_bytes(content)
            return sorted(publish(stage, adding=True), reverse=True)
    except Exception as error:
        _report("the pictures", _cause(error))
    return []


def overview_of(series: Series, file: str | os.PathLike[str] | None) -> "Figure":
    from fenicsbary.pictures.curves import Curves
    from fenicsbary.pictures.strips import Strips

    with _quietly():
        figure = (Curves(series) if series.dimension == 1 else Strips(series, animated=False)).overview()
        if file is not None:
            with writing(Path(file)):
                figure.savefig(file)
    return figure


def _is_replaced(directory: Path, summary: Mapping[str, Any]) -> bool:
    """Whether the folder holds another run than that of `summary`, which is then said."""
    is_replaced = not is_same_run(open_series(directory).summary, summary)
    if is_replaced:
        warn(
            f"another run has replaced the results in {directory}, so the pictures of the earlier one are left out.\n"
            "  Give each run an output directory of its own."
        )
    return is_replaced


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".") or type(error).__name__


def _report(what: str, cause: str) -> None:
    log.warning(f"{what} could not be drawn: {cause}.\n  The results are saved; `fenicsbary plot` tries again.")


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        # Matplotlib measures the height of a line by the letters "lp", which a font for another script may lack.
        warnings.filterwarnings("ignore", r"Glyph \d+ \([lp]\) missing|Matplotlib currently does not support")
        yield
