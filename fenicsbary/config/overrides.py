"""`--set table.key=value`."""

import tomllib
from pathlib import Path
from typing import Any

from fenicsbary.config.paths import located
from fenicsbary.config.schema import REPEATED, Key, find_key, require_table
from fenicsbary.errors import InputError

_FORM = "Write table.key=value, as in solver.tolerance=1e-4, density.beta=0.01 (all) or density.2.beta=0.01 (one)."


def apply_override(tables: dict[str, list[dict[str, Any]]], override: str) -> None:
    """Set one key in place. `tables` holds a list for each table, of length one unless it is repeated."""
    address, equals, text = override.partition("=")
    name, *path = address.strip().split(".")
    if not equals:
        raise InputError(f"there is no value.\n  {_FORM}")
    if not path:
        raise InputError(f"{name[:60]!r} is not of the form table.key.\n  {_FORM}")
    require_table(name)
    chosen = tables[name]
    if name in REPEATED and len(path) == 2:
        number = path.pop(0)
        if number not in map(str, range(1, len(chosen) + 1)):
            raise InputError(
                f"there is no {name} number {number[:60]}.\n  The config has {len(chosen)}, counted from 1."
            )
        chosen = [chosen[int(number) - 1]]
    if not chosen:
        raise InputError(f"the config has no [[{name}]].\n  Add one to the file.")
    key = find_key(name, path[0])
    for table in chosen:
        match path:
            case [entry] if Path in key.kinds:
                table[entry] = located(_value(text, key), Path.cwd(), address)
            case [entry]:
                table[entry] = _value(text, key)
            case ["petsc_options", option] if isinstance(table.get("petsc_options", {}), dict):
                table.setdefault("petsc_options", {})[option] = _value(text, key)
            case _:
                raise InputError(f"{name}.{path[0]} has no parts.\n  {_FORM}")


def _value(text: str, key: Key) -> Any:
    """The shell eats quotes, so whatever is not TOML is text, and so is whatever a text key is given."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text.strip()
    wants_text = key.kinds in ((str,), (Path,))
    return text.strip() if wants_text and not isinstance(value, str) else value
