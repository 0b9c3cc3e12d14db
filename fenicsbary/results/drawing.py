"""Putting pictures beside a saved run. They are drawn by one process, and never fail a run."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from fenicsbary.errors import warn
from fenicsbary.results.folder import CONVERGENCE, FLOW, OVERVIEW, locked, publish, staging, writing
from fenicsbary.results.series import Series, is_same_run, open_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("fenicsbary")


def draw(directory: Path, summary: Mapping[str, Any] | None = None) -> list[Path]:
    """Write overview.png, convergence.png and flow.gif, and return those that could be made. Not collective.

    They are of the run with that `summary`, or else of the one in the folder now. If another replaces it, none is kept.
    """
    with ExitStack() as stack:
        # Wait for a run that is putting its files in place. If there is no folder, open_series says so.
        with suppress(OSError):
            stack.enter_context(locked(directory))
        series = open_series(directory)
    if summary is not None and _is_replaced(directory, summary):
        return []
    pictures: dict[str, bytes] = {}

    def attempt(name: str, write: Callable[[BytesIO], object]) -> None:
        with _forgiving(name):
            write(content := BytesIO())
            pictures[name] = content.getvalue()

    with _forgiving("the pictures"), _quietly():
        from fenicsbary.pictures.convergence import convergence
        from fenicsbary.pictures.curves import Curves
        from fenicsbary.pictures.strips import Strips

        attempt(CONVERGENCE, lambda file: convergence(series).savefig(file, format="png"))
        flow = Curves(series) if series.dimension == 1 else Strips(series, animated=True)
        attempt(OVERVIEW, lambda file: flow.overview().savefig(file, format="png"))
        attempt(FLOW, flow.animate)
    with _forgiving("the pictures"), staging(directory, MPI.COMM_SELF) as stage, writing(directory):
        # Drawing takes long and holds no lock, so the folder may have a new result by now.
        if _is_replaced(directory, series.summary):
            return []
        for name, content in pictures.items():
            (stage / name).write_bytes(content)
        return sorted(publish(stage, adding=True), reverse=True)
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


@contextmanager
def _forgiving(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        log.warning(f"{what} could not be drawn: {cause}.\n  The results are saved; `fenicsbary plot` tries again.")


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        # Matplotlib measures the height of a line by the letters "lp", which a font for another script may lack.
        warnings.filterwarnings("ignore", r"Glyph \d+ \([lp]\) missing|Matplotlib currently does not support")
        yield
