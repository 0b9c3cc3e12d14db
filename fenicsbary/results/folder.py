"""The output folder: a set of files replaces the last one as a whole, and no file of the user's is lost.

Each writer puts its files into a STAGE folder of its own. Renaming that to COMMIT is the one step that makes them the
result; they then move up into the folder. After a kill on the way, readers look in COMMIT first and the next writer
finishes the move.
MANIFEST holds a fingerprint of each file that fenicsbary wrote. Any other file is the user's.
"""

import errno
import fcntl
import hashlib
import json
import logging
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from mpi4py import MPI

from fenicsbary.errors import InputError
from fenicsbary.formats.meshes import side_files
from fenicsbary.formats.xdmf import repointed
from fenicsbary.runtime.ranks import on_root

STAGE, COMMIT, MANIFEST, STEPS = ".fenicsbary-stage", ".fenicsbary-commit", ".fenicsbary-files", ".steps"
SUMMARY, SERIES, XDMF = "summary.json", "solution.h5", "solution.xdmf"
# These refer to one another by name, so they keep their names even if a file of the user's has one of them.
_FIXED = (SUMMARY, SERIES, XDMF)
PICTURES = OVERVIEW, CONVERGENCE, FLOW = "overview.png", "convergence.png", "flow.gif"
_ABANDONED_SECONDS = 24 * 3600

log = logging.getLogger("fenicsbary")


@contextmanager
def writing(directory: Path) -> Iterator[None]:
    """Turn an OSError into an InputError that names the folder."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Free some space, or choose" if full else "Choose"
        raise InputError(
            f"cannot write to {directory}: {error.strerror or error}.\n"
            f"  {cure} another output directory. What was saved before is kept."
        ) from error


def require_writable(directory: Path, comm: MPI.Intracomm) -> None:
    """Collective. Changes nothing."""

    def check() -> None:
        with writing(directory):
            nearest = next(p for p in (directory, *directory.absolute().parents) if p.is_symlink() or p.exists())
            if not nearest.is_dir():
                raise OSError(f"{nearest} is not a directory")
            # Permissions are no test: root has them all, even where no file can be made.
            with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
                probe.write(b"0")

    on_root(comm, check)


def require_inputs_safe(directory: Path, inputs: Sequence[Path], comm: MPI.Intracomm) -> None:
    def check() -> None:
        for name in _FIXED:
            if _identities(directory / name) & _identities(*_with_side_files(inputs)):
                raise InputError(
                    f"{directory / name} is an input, and the results would replace it.\n"
                    "  Choose another output directory."
                )
        if os.path.lexists(directory / SERIES) and SERIES not in replaceable(directory, inputs):
            for path in set(directory.iterdir()) - {directory / XDMF}:
                if _identities(directory / SERIES) & _identities(*side_files(path)):
                    raise InputError(
                        f"{path} has its data in {SERIES}, whose name the results need.\n"
                        "  Choose another output directory."
                    )

    on_root(comm, check)


def locate(directory: Path, name: str) -> Path:
    """Where a file of the latest whole result is."""
    pending = directory / COMMIT / name
    return pending if pending.exists() else directory / name


@contextmanager
def staging(directory: Path, comm: MPI.Intracomm) -> Iterator[Path]:
    """An empty folder to write in and then `publish`. Collective."""
    with ExitStack() as stack:

        def begin() -> Path:
            with writing(directory):
                directory.mkdir(parents=True, exist_ok=True)
                is_alone = stack.enter_context(locked(directory))
                _finish(directory)
                # Killed runs leave these. Without a lock, a recent one may belong to a run that is still writing.
                for other in directory.glob(f"{STAGE}*"):
                    with suppress(OSError):
                        if is_alone or time.time() - other.stat().st_mtime > _ABANDONED_SECONDS:
                            shutil.rmtree(other)
                stage = directory / f"{STAGE}-{uuid.uuid4().hex}"
                stage.mkdir()
                stack.callback(shutil.rmtree, stage, ignore_errors=True)
            return stage

        yield comm.bcast(on_root(comm, begin))


def free_name(directory: Path, name: str, ours: Collection[str]) -> str:
    """`name`, or a numbered one if a file has it that is not among `ours`, from `replaceable`."""
    return next(n for n in _numbered(name) if n in ours or not os.path.lexists(directory / n))


def publish(stage: Path, inputs: Sequence[Path] = (), adding: bool = False) -> list[Path]:
    """Put the staged files in place of the last result's, or beside them if `adding`. Rank 0 alone."""
    directory = stage.parent
    with writing(directory):
        ours = replaceable(directory, inputs)
        staged, aside, renamed = sorted(path.name for path in stage.iterdir()), {}, {}
        for name in staged:
            if name in _FIXED and name not in ours and os.path.lexists(directory / name):
                aside[name] = next(n for n in _numbered(name) if not os.path.lexists(directory / n))
                log.warning(f"{directory / name} was not written by fenicsbary, or was changed: kept as {aside[name]}.")
            elif name not in _FIXED and (free := free_name(directory, name, ours)) != name:
                log.warning(f"{directory / name} is your own file and stays as it is: this run's is {free}.")
                renamed[name] = (stage / name).rename(stage / free).name
        names = [renamed.get(name, name) for name in staged]
        # An XDMF file names its data, so it follows them.
        for path in (stage / name for name in names if name.endswith((".xdmf", ".xmf"))):
            path.write_bytes(repointed(path, renamed))
        if {XDMF, SERIES} <= aside.keys() and (directory / XDMF).is_file():
            (stage / aside.pop(XDMF)).write_bytes(repointed(directory / XDMF, aside))
        manifest = (ours if adding else {}) | {name: _fingerprint(stage / name) for name in names}
        (stage / MANIFEST).write_text(json.dumps(manifest, indent=2))
        stale = {name: fingerprint for name, fingerprint in ours.items() if name not in manifest}
        (stage / STEPS).write_text(json.dumps({"aside": aside, "stale": stale}))
        for path in (*stage.iterdir(), stage):
            synchronise(path)
        stage.rename(directory / COMMIT)
        _finish(directory)
    return [directory / name for name in names]


def synchronise(path: Path) -> None:
    """Flush to the disk. Some file systems report a full disk only then."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


@contextmanager
def locked(directory: Path) -> Iterator[bool]:
    """Make runs that share a folder write in turn. Yields whether the file system has the locks for that."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        is_locked = False
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            is_locked = True
        yield is_locked
    finally:
        os.close(descriptor)


def _finish(directory: Path) -> None:
    """Move the committed files up. Any part of this may have been done before."""
    commit = directory / COMMIT
    if (commit / STEPS).exists():
        steps = json.loads((commit / STEPS).read_text())
        for name, spare in steps["aside"].items():
            if name in _FIXED and _is_plain(spare) and (commit / name).exists() and os.path.lexists(directory / name):
                (directory / name).rename(directory / spare)
        # The old summary goes first and the new one comes last, so none stands beside another run's files.
        if (commit / SUMMARY).exists():
            (directory / SUMMARY).unlink(missing_ok=True)
        for name in _unchanged(directory, steps["stale"]):
            (directory / name).unlink()
        for path in sorted(set(commit.iterdir()) - {commit / STEPS}, key=lambda path: path.name == SUMMARY):
            path.replace(directory / path.name)
        synchronise(directory)
        (commit / STEPS).unlink()
    if commit.exists():
        commit.rmdir()


def replaceable(directory: Path, inputs: Sequence[Path]) -> dict[str, str]:
    """The files that fenicsbary wrote, that nobody has changed since, and that this run does not read."""
    try:
        manifest = dict(json.loads((directory / MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError):
        manifest = {}
    unchanged = _unchanged(directory, manifest)
    # Data stay with the XDMF file that the user changed or copied. Views of the series follow the latest one.
    views = (path for path in directory.glob("*") if path.name not in unchanged)
    needed = [file for view in views for file in side_files(view) if file.name != SERIES or view.name == XDMF]
    read = _identities(*needed, *_with_side_files(inputs))
    return {name: manifest[name] for name in unchanged if not _identities(directory / name) & read}


def _with_side_files(inputs: Sequence[Path]) -> list[Path]:
    return [file for path in inputs for file in (path, *side_files(path))]


def _unchanged(directory: Path, fingerprints: dict[str, str]) -> list[str]:
    present = (name for name in fingerprints if _is_plain(name) and (directory / name).is_file())
    return [name for name in present if _fingerprint(directory / name) == fingerprints[name]]


def _fingerprint(path: Path) -> str:
    """A digest of the file's size and its two ends, which cover the whole of any file small enough to edit by hand."""
    size, span = path.stat().st_size, 2**22
    with path.open("rb") as file:
        digest = hashlib.sha256(file.read(span))
        file.seek(max(span, size - span))
        digest.update(file.read(span))
    return f"{size} {digest.hexdigest()}"


def _numbered(name: str) -> Iterator[str]:
    stem, dot, suffixes = name.partition(".")
    yield name
    yield from (f"{stem}-{number}{dot}{suffixes}" for number in count(2))


def _is_plain(name: str) -> bool:
    return Path(name).name == name


def _identities(*paths: Path) -> set[tuple[int, int]]:
    """What identifies each of the files that exist, under whichever name or link it is reached."""
    found = set()
    for path in paths:
        with suppress(OSError, ValueError):
            found.add((path.stat().st_dev, path.stat().st_ino))
    return found
