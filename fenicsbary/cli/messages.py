"""Notes and warnings, which go to standard error from rank 0 alone."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from fenicsbary.cli.streams import tell
from fenicsbary.errors import AccuracyWarning, ConvergenceWarning

log = logging.getLogger("fenicsbary")
ERASE_LINE = "\r\x1b[K"


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # On a terminal, a note takes the place of the progress line.
        start = ERASE_LINE if sys.stderr.isatty() else ""
        tell(start + ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def messages(shown: bool, quiet: bool) -> Iterator[None]:
    """Show the package's log and the libraries' warnings."""
    handler = _Notes() if shown else logging.NullHandler()
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            # The command line has its own, which speak of options.
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("always", AccuracyWarning)
            warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
