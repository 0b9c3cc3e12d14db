"""A checked config from a TOML file, or from density files alone."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from fenicsbary.config.checks import check_config
from fenicsbary.config.document import read_document
from fenicsbary.config.overrides import apply_override
from fenicsbary.config.paths import located
from fenicsbary.config.schema import REPEATED, TABLES, find_key, header, require_table
from fenicsbary.config.stacks import with_slices
from fenicsbary.errors import InputError
from fenicsbary.formats.meshes import suffix
from fenicsbary.formats.nifti import other_half
from fenicsbary.problem.config import Config


def load_config(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Config:
    """Read and check a TOML config. The files that it names are opened later, by the solve.

    Each override is ``"table.key=value"``, as for ``--set``. Paths in the file count from its folder, and
    paths in overrides from the working directory. Bad input raises `InputError`.
    """
    path = Path(path)
    with naming(str(path)):
        document = read_document(path)
        if not path.is_file():  # a pipe, as in <(fenicsbary example maze)
            return _config(document, Path.cwd(), "results", overrides)
        return _config(
            document, path.absolute().parent, path.stem if path.suffix else f"{path.name}-results", overrides
        )


def config_of_files(files: Sequence[Path], weights: Sequence[float] | None, overrides: Iterable[str] = ()) -> Config:
    """The barycenter of density files, with every default. There is a weight for each file, or for each density."""
    # A pattern such as scan_* names every file of an Analyze pair, and SPM's .mat beside them.
    files = [file for file in files if suffix(file) not in (".img", ".mat") or other_half(file) not in files]
    by_file = weights if weights is not None and len(weights) == len(files) > 1 else [1.0] * len(files)
    tables = [{"file": file.absolute(), "weight": weight} for file, weight in zip(files, by_file)]
    config = with_slices(_config({"density": tables}, Path.cwd(), "results", overrides))
    if weights is None or weights is by_file:
        return config
    if len(weights) != (count := len(config.density)):
        held, each = ("files", "file") if count == len(files) else ("densities", "density")
        raise InputError(f"there are {count} {held} but {len(weights)} weights.\n  Give one weight for each {each}.")
    weighted = tuple(replace(table, weight=weight) for table, weight in zip(config.density, weights))
    return check_config(replace(config, density=weighted))


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put `place`, unless it is empty, before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def _config(document: dict[str, Any], folder: Path, results: str, overrides: Iterable[str]) -> Config:
    for name in document:
        require_table(name)
    tables = {name: _tables(name, document.get(name, [] if name in REPEATED else {}), folder) for name in TABLES}
    tables["output"][0].setdefault("directory", folder / results)
    for override in [overrides] if isinstance(overrides, str) else overrides:
        with naming(f"--set {override[:80]!r}"):
            apply_override(tables, override)
    built: dict[str, Any] = {name: tuple(TABLES[name](**table) for table in tables[name]) for name in TABLES}
    return check_config(Config(**{name: built[name] if name in REPEATED else built[name][0] for name in TABLES}))


def _tables(name: str, given: Any, folder: Path) -> list[dict[str, Any]]:
    """The tables under one header, with known keys and absolute paths."""
    tables = given if name in REPEATED else [given]
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        brackets = "double brackets, once for each" if name in REPEATED else "single brackets"
        raise InputError(f"{name} has the wrong form.\n  Write its keys under {header(name)}, with {brackets}.")
    for number, table in enumerate(tables, 1):
        for key, value in table.items():
            if Path in find_key(name, key).kinds:
                table[key] = located(value, folder, f"{name}.{number}.{key}" if name in REPEATED else f"{name}.{key}")
    return tables
