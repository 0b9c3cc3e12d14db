"""Wasserstein and mean-field-control barycenters with FEniCSx."""

import importlib as _importlib
import logging as _logging
import typing as _typing

from fenicsbary.errors import AccuracyWarning, ConvergenceWarning, InputError

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceWarning",
    "Field",
    "InputError",
    "Result",
    "Samples",
    "barycenter",
    "coordinates",
    "distance",
    "distances",
    "load_config",
    "load_result",
    "solve",
]

# Silent unless the caller sets up logging.
_logging.getLogger("fenicsbary").addHandler(_logging.NullHandler())

if _typing.TYPE_CHECKING:
    from fenicsbary.api.barycentric import coordinates
    from fenicsbary.api.batches import distances
    from fenicsbary.api.functions import barycenter, distance, solve
    from fenicsbary.config import load_config
    from fenicsbary.problem.samples import Samples
    from fenicsbary.results.field import Field
    from fenicsbary.results.load import load_result
    from fenicsbary.results.result import Result
else:
    # Loaded on first use, since the command line must set thread counts before NumPy and MPI start.
    _HOMES = {
        "Field": "results.field",
        "Result": "results.result",
        "Samples": "problem.samples",
        "barycenter": "api.functions",
        "coordinates": "api.barycentric",
        "distance": "api.functions",
        "distances": "api.batches",
        "load_config": "config",
        "load_result": "results.load",
        "solve": "api.functions",
    }

    def __getattr__(name: str) -> object:
        if name in ("jax", "torch"):
            try:
                return _importlib.import_module(f"fenicsbary.{name}")
            except ImportError as error:  # Tools that probe a module with hasattr expect no other error.
                raise AttributeError(str(error)) from error
        if name not in _HOMES:
            raise AttributeError(f"module 'fenicsbary' has no attribute {name!r}")
        if name not in ("Samples", "load_config"):
            _importlib.import_module("fenicsbary.runtime.backend").load_dolfinx()
        return getattr(_importlib.import_module(f"fenicsbary.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
