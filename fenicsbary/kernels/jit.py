"""Compiling kernels once, and keeping the machine code between runs."""

import pickle
import re
import uuid
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.core.caching import InTreeCacheLocator
from numpy.typing import DTypeLike, NDArray

from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.runtime.cache import cache_directory, digest, locked

# Kernels allocate nothing, so they need no reference counts.
_njit: Any = partial(numba.njit, nogil=True, error_model="numpy", _nrt=False)
_config: Any = numba.config


def subroutine(function: Callable[..., Any], inline: bool = True) -> Any:
    """A compiled function that only other compiled functions call."""
    return _named_apart(_njit(function, forceinline=inline, no_cpython_wrapper=True, no_cfunc_wrapper=True))


def kernel(function: Callable[..., Any], variant: str = "") -> Any:
    """A compiled function that Python calls. Closures of one function must differ in `variant`."""
    function.__qualname__ = f"{function.__name__}_{digest(function.__code__.co_qualname, variant)}"
    # numba picks the folder when it decorates, and offers no argument for it.
    usual, _config.CACHE_LOCATOR_CLASSES = _config.CACHE_LOCATOR_CLASSES, f"{__name__}.Locator"
    try:
        return _named_apart(_njit(function, cache=_folder(function) is not None))
    finally:
        _config.CACHE_LOCATOR_CLASSES = usual


def specialise(function: Any, *arguments: Any) -> Callable[..., Any]:
    """Compile `function` for the types of `arguments`, and return an entry point that does not check types again.

    One process compiles, and the others wait and load its code from the cache.
    """
    signature = tuple(a if isinstance(a, numba.types.Type) else numba.typeof(a) for a in arguments)
    if signature not in function.overloads:
        folder = function.stats.cache_path and Path(function.stats.cache_path)
        # Loading takes no lock, or each rank of a large run would wait for all before it.
        done = folder and folder / f"{digest(signature)}.done"
        with locked(folder / "lock") if folder and not done.exists() else nullcontext():
            # With a full disk the kernel still compiles, and only saving it fails.
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                function.compile(signature)
            if signature not in function.overloads:
                # The entry is damaged, or processes without locks filed two signatures under one number.
                for index in folder.glob("*.nbi") if folder else ():
                    index.unlink(missing_ok=True)
                function.compile(signature)
            if done:
                with suppress(OSError):
                    done.touch()
    return function.overloads[signature].entry_point


def call(function: Any, *arguments: Any) -> Any:
    """For a kernel with one signature. Small grids make thousands of calls, and `specialise` is slow to check types."""
    if not function.overloads:
        specialise(function, *arguments)
    return function(*arguments)


def packs(*shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros of shape (*shape, WIDTH), which begin at a cache line."""
    size = int(np.prod(shape)) * WIDTH
    raw = np.zeros(size + 2 * WIDTH, dtype)
    start = -raw.ctypes.data % 64 // raw.itemsize
    return raw[start : start + size].reshape(*shape, WIDTH)


def in_precision[T](arguments: T, dtype: DTypeLike) -> T:
    """A kernel's named tuple, with its real numbers and arrays in that precision."""

    def converted(value: Any) -> Any:
        return np.asarray(value, dtype)[()] if np.asarray(value).dtype.kind == "f" else value

    return type(arguments)(*map(converted, arguments))  # type: ignore[call-overload]


class Locator(InTreeCacheLocator):
    """Tells numba where a kernel is kept."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)
        self.folder = _folder(function)

    def get_cache_path(self) -> str:
        return str(self.folder)


def _named_apart(compiled: Any) -> Any:
    """Give the machine code a symbol that no other function has, in this process or any other.

    numba's symbols are a name and a count of the process's own. Cached code from two processes can hold the same
    symbol for different functions, and the linker then calls one for the other. The cache's file names were
    fixed when the function was decorated, so this does not change them.
    """
    compiled.py_func.__qualname__ += f"_{uuid.uuid4().hex}"
    return compiled


def _folder(function: Callable[..., Any]) -> Path | None:
    """numba notices a change only in a kernel's own file, so the folder is named after all that the kernel draws on."""
    files = [Path(function.__code__.co_filename)]
    for file in files:
        files += [imported for imported in _source(file)[1] if imported not in files]
    machine = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), numba.__version__
    key = digest(function.__qualname__, machine, [_source(file)[0] for file in files])
    return cache_directory(f"kernels/{function.__name__}-{key}")


@cache
def _source(file: Path) -> tuple[str, list[Path]]:
    """A file's digest, and the files of this package that it imports."""
    text, root = file.read_text(encoding="utf-8"), Path(__file__).parents[2]
    modules = []
    for module, names in re.findall(r"from (fenicsbary[\w.]*) import (\([^)]*|.*)", text):
        modules += [module, *(f"{module}.{name}" for name in re.findall(r"\w+", names))]
    files = (root / (module.replace(".", "/") + end) for module in modules for end in (".py", "/__init__.py"))
    return digest(text), [file for file in files if file.is_file()]
