"""Where compiled forms and kernels are kept between runs."""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path


@cache
def cache_directory(name: str) -> Path:
    """A folder of the user's cache, or a temporary one where that cannot be written."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fenicsbary" / name
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(tempfile.mkdtemp(prefix="fenicsbary-"))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Let one process at a time compile into `folder`. The lock dies with its process. Call no collective inside."""
    with (folder / "lock").open("a") as file:
        with suppress(OSError):  # Some parallel file systems have no locks.
            fcntl.flock(file, fcntl.LOCK_EX)
        yield
