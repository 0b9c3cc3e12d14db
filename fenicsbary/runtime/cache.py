"""Where compiled forms and kernels are kept between runs."""

import fcntl
import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


def cache_directory(name: str) -> Path | None:
    """A folder of the user's cache, or None where that cannot be written."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fenicsbary" / name
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return None


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@contextmanager
def locked(file: Path) -> Iterator[None]:
    """A file lock, which keeps processes from compiling the same thing side by side. Call no collective inside.

    Nothing may rely on it: parallel file systems often have no locks, or locks that hold only within one node.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            fcntl.flock(stack.enter_context(file.open("a")), fcntl.LOCK_EX)
        yield
