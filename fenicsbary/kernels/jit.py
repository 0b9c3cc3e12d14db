"""Compiling kernels once, and keeping the machine code between runs."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from fenicsbary.cache import cache_directory, locked
from fenicsbary.kernels.lanes import WIDTH

# Kernels allocate nothing, so they need no reference counts.
_njit: Any = partial(numba.njit, nogil=True, error_model="numpy", _nrt=False)
_config: Any = numba.config


def subroutine(function: Callable[..., Any], inline: bool = True) -> Any:
    """A part of a kernel."""
    return _njit(function, forceinline=inline, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel(function: Callable[..., Any], variant: str = "") -> Any:
    """A compiled function that Python calls. Closures of one function must differ in `variant`."""
    function.__qualname__ += hashlib.sha256(variant.encode()).hexdigest()[:16]
    # numba picks the folder when it decorates, and offers no argument for it.
    usual, _config.CACHE_DIR = _config.CACHE_DIR, str(_folder())
    try:
        return _njit(function, cache=True)
    finally:
        _config.CACHE_DIR = usual


def specialise(function: Any, *arguments: Any) -> Callable[..., Any]:
    """`function` for arguments of these types, which it does not check again. One process compiles; the rest load."""
    signature = tuple(a if isinstance(a, numba.types.Type) else numba.typeof(a) for a in arguments)
    if signature not in function.overloads:
        with locked(_folder()):
            function.compile(signature)
    return function.overloads[signature].entry_point


def packs(*shape: int) -> NDArray[np.float64]:
    """Zeros of shape (*shape, WIDTH), with each pack of lanes on a cache line of its own."""
    size = int(np.prod(shape)) * WIDTH
    raw = np.zeros(size + WIDTH)
    start = -raw.ctypes.data // 8 % WIDTH
    return raw[start : start + size].reshape(*shape, WIDTH)


@cache
def _folder() -> Path:
    """numba notices a change only in a kernel's own file, so the folder is named after all that kernels draw on."""
    package = Path(__file__).parents[1]
    sources = [path.read_bytes() for path in sorted(package.glob("kernels/*.py"))]
    sources.append((package / "problem" / "expression.py").read_bytes())
    return cache_directory("kernels-" + hashlib.sha256(b"".join(sources)).hexdigest()[:16])
