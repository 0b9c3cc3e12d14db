"""Pictures of a saved run. They are drawn by one process, and never fail a run."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from fenicsbary.results.folder import publish, staging, writing
from fenicsbary.results.series import Series, open_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("fenicsbary")


def draw(directory: Path) -> list[Path]:
    """Write overview.png, convergence.png and flow.gif, and return those that could be made. Not collective."""
    series = open_series(directory)
    pictures: dict[str, bytes] = {}

    def attempt(name: str, write: Callable[[BytesIO], object]) -> None:
        with _forgiving(name):
            write(content := BytesIO())
            pictures[name] = content.getvalue()

    with _forgiving("the pictures"), _quietly():
        from fenicsbary.results.pictures.convergence import convergence
        from fenicsbary.results.pictures.curves import Curves
        from fenicsbary.results.pictures.strips import Strips

        attempt("convergence.png", lambda file: convergence(series).savefig(file, format="png"))
        flow = Curves(series) if series.dimension == 1 else Strips(series, animated=True)
        attempt("overview.png", lambda file: flow.overview().savefig(file, format="png"))
        attempt("flow.gif", flow.animate)
    with _forgiving("the pictures"), staging(directory, MPI.COMM_SELF) as stage, writing(directory):
        for name, content in pictures.items():
            (stage / name).write_bytes(content)
        return sorted(publish(directory, adding=True), reverse=True)
    return []


def overview_of(series: Series, file: str | os.PathLike[str] | None) -> "Figure":
    from fenicsbary.results.pictures.curves import Curves
    from fenicsbary.results.pictures.strips import Strips

    with _quietly():
        figure = (Curves(series) if series.dimension == 1 else Strips(series, animated=False)).overview()
        if file is not None:
            with writing(Path(file)):
                figure.savefig(file)
    return figure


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
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
