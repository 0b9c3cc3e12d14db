"""What makes two runs the same problem, whatever their rank counts and wherever their files are."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.densities.data import Data
from fenicsbary.problem.config import Config
from fenicsbary.results.toml import tables

# Files are compared by their values. The linear solver changes no unknown, and "auto" may go by the rank count.
_FREE = {"name", "file", "obstacle_file", "tolerance", "accuracy", "max_iterations", "linear_solver", "petsc_options"}
_ROUND_OFF = 1e-10


def identify(config: Config, data: Data) -> dict[str, Any]:
    """Collective. Ready for JSON."""
    keys: dict[str, Any] = {}
    for section, content in tables(config).items():
        numbered = enumerate(content, 1) if isinstance(content, list) else [(None, content)]
        for number, table in numbered if section != "output" else ():
            place = section if number is None else f"{section}.{number}"
            keys |= {f"{place}.{key}": value for key, value in table.items() if key not in _FREE}

    points = data.points
    fields = {"the domain's shape": np.moveaxis(points.x, -1, 0)}
    for kind, arrays in (("density", data.initial), ("target", data.target)):
        fields |= {f"the values of {kind}.{i}": v[None] for i, v in enumerate(() if arrays is None else arrays, 1)}
    if data.blocked is not None:
        fields["the obstacle"] = data.blocked[None].astype(np.float64)
    # The inputs are compared by integrals against noise that depends on the points' global numbers. Any change of an
    # input changes those, and the partition does not.
    numbers = points.domain.cell_ids[:, None] * points.shape[1] + np.arange(points.shape[1])
    sums = {name: [points.integrate(np.abs(values)).sum()] for name, values in fields.items()}
    for seed in range(3):
        noise = _noise(3 * numbers + seed)
        for name, values in fields.items():
            sums[name].extend(points.integrate(values * noise))
    return {"keys": keys, "sums": {name: list(map(float, values)) for name, values in sums.items()}}


def differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """How two problems differ, in words. Keys come first, since a changed key changes the values too."""
    found = [
        f"{key} was {_shown(then['keys'].get(key))} and is {_shown(now['keys'].get(key))}"
        for key in then["keys"] | now["keys"]
        if not _agree(then["keys"].get(key), now["keys"].get(key))
    ]
    sums = then["sums"] | now["sums"]
    found += [f"{name} changed" for name in sums if not _agree(then["sums"].get(name), now["sums"].get(name))]
    return found if len(found) <= 6 else [*found[:5], f"and {len(found) - 5} more"]


def _agree(a: Any, b: Any) -> bool:
    first, second = np.asarray(a), np.asarray(b)
    if first.dtype.kind != "f" or second.dtype.kind != "f" or first.shape != second.shape:
        return bool(a == b)
    return bool(np.all(np.abs(first - second) <= _ROUND_OFF * np.abs(first).max(initial=0)))


def _shown(value: Any) -> str:
    text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else text[:57] + "..."


def _noise(numbers: NDArray[np.int64]) -> NDArray[np.float64]:
    """SplitMix64, onto [-1, 1]. It is part of the checkpoint's format."""
    z = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((z ^ (z >> np.uint64(31))) / 2.0**63 - 1, dtype=np.float64)
