"""What every input must pass: a file that can be read, a sane size, and values that are a density."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from io import IOBase
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.errors import InputError

log = logging.getLogger("fenicsbary")

MAX_PIXELS = 2**27
MAX_VOXELS = 2**29
MAX_TABLE_BYTES = 2**29
MAX_MESH_BYTES = 2**32
# Negative values down to this share of the largest value are a scanner's noise.
NOISE = 0.05


class Refusal(Exception):
    """A sound file that cannot be honoured: the cause and the cure, to which `reading` adds its name."""


@contextmanager
def within_memory(place: object) -> Iterator[None]:
    """Refuse an input that is within the limits, but too large for this machine."""
    try:
        yield
    except MemoryError:
        raise InputError(f"{place}: it does not fit in memory.\n  Give a smaller copy of it.") from None


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        if not path.is_file():
            cause = "it is not a file" if path.exists() else "there is no such file"
            raise InputError(f"{path}: {cause}.\n  Check the path. In a config it is relative to the config's folder.")
        if path.stat().st_size == 0:
            raise InputError(f"{path}: the file is empty.\n  Copy or export it again.")
        with warnings.catch_warnings(action="ignore"), within_memory(path), ExitStack() as stack:
            # These print each oddity that they meet.
            for logger in map(logging.getLogger, ("nibabel.global", "tifffile", "imagecodecs")):
                stack.callback(setattr, logger, "disabled", logger.disabled)
                logger.disabled = True
            yield
    except InputError:
        raise
    except Refusal as refusal:
        raise InputError(f"{path}: {refusal}") from None
    except ImportError as error:
        raise InputError(f"{path}: its reader cannot be loaded ({error}).\n  Install fenicsbary again.") from None
    except PermissionError:
        raise InputError(f"{path}: permission to read it is denied.\n  Make it readable.") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{path}: it cannot be read as {kind} ({cause}).\n"
            "  It is cut off, damaged, or another kind of file than its name says. Copy or export it again."
        ) from None


def choose(place: object, names: Iterable[str], field: str | None) -> str:
    """The array that `field` names, or the only one."""
    names = list(names)
    if field in names or (field is None and len(names) == 1):
        return names[0] if field is None else field
    cause = f"holds {len(names)} arrays" if field is None else f'has no array "{field}"'
    listed = ", ".join(f'"{name}"' for name in names[:20])
    cure = f"Set `field` to one of {listed}." if names else "Give the values in a file of their own, such as .npy."
    raise InputError(f"{place} {cause}.\n  {cure}")


def require_size(place: object, shape: tuple[int, ...], limit: int = MAX_VOXELS) -> None:
    size = " × ".join(map(str, shape))
    if not 1 <= len(shape) <= 3:
        raise InputError(f"{place}: it has {len(shape)} axes.\n  Give an array of one to three axes.")
    if min(shape) < 1:
        raise InputError(f"{place}: its size is {size}.\n  Give an array that holds values.")
    if prod(map(int, shape)) > limit:
        raise InputError(f"{place}: its size is {size}, past the limit of {limit:,} values.\n  Give a smaller copy.")


def require_length(stream: IOBase | IO[bytes], length: int) -> None:
    """Libraries allocate what a header declares before they read it. A compressed stream is unpacked to find out."""
    stream.seek(length - 1)
    if not stream.read(1):
        raise EOFError("it is shorter than its header declares")


def require_real(place: object, dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{place}: its values are of type {dtype}.\n  Give real numbers.")


def require_sign(place: object, lowest: float, highest: float, noise: float = NOISE) -> None:
    """Refuse values that are no density, and warn of negative ones that the caller will clip."""
    if not (np.isfinite(lowest) and np.isfinite(highest)):
        raise InputError(f"{place} has values that are NaN or infinite.\n  Put 0 where there is no mass.")
    if lowest < -noise * highest:
        raise InputError(
            f"{place} has negative values, down to {lowest:.3g} where the largest is {highest:.3g}.\n"
            "  A density is never negative: clip it at 0, or average its positive and its negative part apart."
        )
    if lowest < -1e-12 * highest:
        log.warning(f"{place} has small negative values, down to {lowest:.3g} of {highest:.3g}. They are set to 0.")


def report_missing(counts: Mapping[str, tuple[int, int]]) -> None:
    """From the number of each input's missing values, and of all its values."""
    counts = {place: pair for place, pair in counts.items() if pair[0]}
    if len(counts) > 4:
        counts = {f"{len(counts)} of the inputs": tuple(np.sum(list(counts.values()), axis=0))}
    for place, (missing, size) in counts.items():
        log.info(f"In {place}, {missing} of {size} values are missing. They hold no mass.")


def as_density(place: object, values: np.ndarray) -> Array:
    """`values` as non-negative doubles. The array given is not changed."""
    require_real(place, values.dtype)
    values = np.ascontiguousarray(values, dtype=np.float64)
    lowest, highest = values.min(), values.max()
    require_sign(place, lowest, highest)
    return np.maximum(values, 0) if lowest < 0 else values
