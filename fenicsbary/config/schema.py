"""The tables and keys of the TOML file, read off the classes of `problem.config`."""

import difflib
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from fenicsbary.errors import InputError
from fenicsbary.problem.config import Config, DensityTable


@dataclass(frozen=True)
class Key:
    kinds: tuple[Any, ...]  # the types that its value may have, None aside
    default: Any
    about: str
    least: float | None = None
    above: float | None = None
    most: float | None = None


def alternatives(kind: Any) -> tuple[Any, ...]:
    members = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    return tuple(member for member in members if member is not NoneType)


def _keys(table: type) -> dict[str, Key]:
    return {
        key.name: Key(alternatives(key.type), {} if key.default is MISSING else key.default, **key.metadata)
        for key in fields(table)
        if key.metadata
    }


# Written [[density]], once for each.
REPEATED = ("density", "target")
TABLES: Mapping[str, Any] = {
    table.name: DensityTable if table.name in REPEATED else table.type for table in fields(Config)
}
KEYS: Mapping[str, Mapping[str, Key]] = {name: _keys(table) for name, table in TABLES.items()}


def header(table: str) -> str:
    return f"[[{table}]]" if table in REPEATED else f"[{table}]"


def require_table(name: str) -> None:
    if name not in TABLES:
        near = difflib.get_close_matches(name.lower(), TABLES, 1)
        guess = f"Did you mean {header(near[0])}?" if near else f"The tables are {', '.join(map(header, TABLES))}."
        raise InputError(f"unknown table or key {name[:60]!r}.\n  {_home(name) or guess}")


def find_key(table: str, name: str) -> Key:
    if name in KEYS[table]:
        return KEYS[table][name]
    near = difflib.get_close_matches(name.lower(), KEYS[table], 1)
    guess = f'Did you mean "{near[0]}"?' if near else f"Its keys are {', '.join(KEYS[table])}."
    raise InputError(f"unknown key {name[:60]!r} in {header(table)}.\n  {_home(name) or guess}")


def _home(name: str) -> str:
    """Where a key belongs that is spelt right but stands in the wrong place."""
    homes = [header(table) for table, keys in KEYS.items() if name in keys and table != "target"]
    return f"It belongs under {' or '.join(homes)}." if homes else ""
