"""Standard output and standard error, which may be closed from the start or lose their reader during a run."""

import errno
import io
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from fenicsbary.errors import InputError

# The reader has left, the descriptor is not for writing, or the terminal has hung up.
_CLOSED = (errno.EPIPE, errno.ECONNRESET, errno.EBADF, errno.EIO)


def say(text: str) -> None:
    """Print the answer to standard output. That nobody reads it is no error, but a full disk is."""
    try:
        if isinstance(sys.stdout, io.TextIOWrapper):
            # Whatever the locale, since TOML is UTF-8.
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        print(text, flush=True)
    except OSError as error:
        _discard(sys.stdout)
        if error.errno not in _CLOSED:
            raise InputError(f"cannot write to standard output: {error.strerror}.\n  Send it elsewhere.") from None


def tell(text: str, end: str = "\n") -> None:
    """Print to standard error, if that can be done."""
    try:
        print(text, end=end, file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


@contextmanager
def standard_streams() -> Iterator[None]:
    """Open the null device in place of a closed stream, and leave nothing for Python to fail on at its exit."""
    # A new descriptor gets the lowest free number. If a result's file got 1 or 2, C libraries would print into it.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w", errors="replace"))  # noqa: PTH123, SIM115
    try:
        yield
    finally:
        for stream in (sys.stdout, sys.stderr):
            try:
                stream.flush()
            except OSError:
                _discard(stream)


@contextmanager
def relayed_output() -> Iterator[None]:
    """Pass standard output through a process that reads on when its own reader leaves.

    This is for PETSc's monitors, which print from C and end the solve if that fails.
    """
    command, own = ["/bin/sh", "-c", "cat 2> /dev/null; cat > /dev/null"], os.dup(1)
    # In a session of its own, Ctrl-C does not end it while the run is still finishing its iteration.
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as relay:
        assert relay.stdin
        os.dup2(relay.stdin.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(own, 1)
            os.close(own)


def _discard(stream: TextIO) -> None:
    """Send what is still buffered, and all that follows, to the null device."""
    with suppress(OSError), open(os.devnull, "wb") as null:  # noqa: PTH123
        os.dup2(null.fileno(), stream.fileno())
