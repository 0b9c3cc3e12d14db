"""What must hold of a whole config, whether it came from a file or from Python."""

import math
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from fenicsbary.config.schema import KEYS, REPEATED, TABLES
from fenicsbary.config.values import checked, shown
from fenicsbary.errors import InputError
from fenicsbary.formats.netcdf import is_netcdf
from fenicsbary.problem.config import Config, DensityTable, DomainTable
from fenicsbary.problem.expression import Expression

MAX_NAME = 100
_VARIABLES = {"expression": ("x", "y", "z"), "mobility": ("rho",), "potential": ("rho", "x", "y", "z", "t")}
# A target is only an end state. These belong to the density that flows to it.
FLOW_KEYS = ("weight", "beta", "mobility", "potential")


def check_config(config: Config) -> Config:
    """The config with its values in their own types and its empty names filled in. Opens no file."""
    tables: dict[str, Any] = {}
    for name in TABLES:
        given = getattr(config, name)
        if name in REPEATED:
            tables[name] = _named(name, [_typed(name, f"{name}.{i}", table) for i, table in enumerate(given, 1)])
        else:
            tables[name] = _typed(name, name, given)
    config = Config(**tables)
    _check_domain(config.domain)
    _check_problem(config)
    for name in REPEATED:
        for number, table in enumerate(getattr(config, name), 1):
            _check_density(table, f"{name}.{number}")
    if config.constraints.obstacle is not None:
        Expression(config.constraints.obstacle, place="constraints.obstacle")
        if config.constraints.obstacle_file is not None:
            raise InputError("[constraints] has both obstacle and obstacle_file.\n  Keep one of them.")
    return config


def _typed(name: str, place: str, table: Any) -> Any:
    values = {key: checked(getattr(table, key), about, f"{place}.{key}") for key, about in KEYS[name].items()}
    return replace(table, **values)


def _named(kind: str, tables: list[DensityTable]) -> tuple[DensityTable, ...]:
    taken: set[str] = set()
    for number, table in enumerate(tables, 1):
        place = f"{kind}.{number}.name = {shown(table.name)}"
        if table.name in taken:
            raise InputError(f"{place} is taken by an earlier {kind}.\n  Give each a name of its own.")
        if table.name and not is_name(table.name):
            raise InputError(f"{place} cannot name a field.\n  Use one line of at most {MAX_NAME} visible characters.")
        taken |= {table.name} - {""}
    stems = [table.name or stem(table.file) or str(number) for number, table in enumerate(tables, 1)]
    counts, named = Counter(stems), []
    for number, (table, name) in enumerate(zip(tables, stems), 1):
        while not table.name and (counts[name] > 1 or name in taken):
            name = f"{name}-{number}"
        taken.add(name)
        named.append(replace(table, name=name))
    return tuple(named)


def is_name(text: str) -> bool:
    # No-break spaces, and the joiners that Persian and emoji are spelled with.
    visible = re.sub("[\u00a0\u200c\u200d]", " ", text)
    return len(text) <= MAX_NAME and bool(visible.strip()) and visible.isprintable()


def stem(file: Path | None) -> str:
    if file is None:
        return ""
    name = Path(file.stem if file.suffix.lower() == ".gz" else file.name)
    # FreeSurfer's lh.thickness has no suffix, and GIFTI's map.func.gii has two.
    text = name.name if name.stem in ("lh", "rh") else re.sub(r"\.(func|shape|surf)$", "", name.stem)
    text = text[: MAX_NAME - 20]  # Short enough to take a number after it.
    return text if is_name(text) else ""


def _check_problem(config: Config) -> None:
    if not config.density:
        raise InputError("there is no density.\n  Add a [[density]] table with an expression or a file for each input.")
    if config.problem.kind == "barycenter":
        if config.target:
            raise InputError('a barycenter has no [[target]].\n  Remove it, or set problem.kind = "distance".')
        total = sum(table.weight for table in config.density)
        if not 0 < total < math.inf:
            raise InputError(f"the weights sum to {total:g}.\n  Give weights with a positive, finite sum.")
        return
    if len(config.target) != len(config.density):
        raise InputError(
            f"a distance has {len(config.density)} [[density]] but {len(config.target)} [[target]].\n"
            "  Give one target for each density: the k-th density flows to the k-th target."
        )
    for number, (density, target) in enumerate(zip(config.density, config.target), 1):
        if density.weight != 1:
            raise InputError(f"density.{number}.weight has no meaning in a distance.\n  Remove it.")
        for key in FLOW_KEYS:
            if getattr(target, key) != KEYS["target"][key].default:
                raise InputError(f"target.{number}.{key} has no meaning.\n  A target is only an end state: remove it.")


def _check_density(table: DensityTable, place: str) -> None:
    sources = [key for key in ("expression", "file", "data") if getattr(table, key) is not None]
    if table.field is not None and table.file is None:
        sources.append("field")
    if not sources:
        raise InputError(f"{place} has no values.\n  Give it an expression, a file, or a field of the domain's mesh.")
    if len(sources) > 1:
        raise InputError(f"{place} has both {sources[0]} and {sources[1]}.\n  Keep one of them.")
    if table.index is not None and not is_netcdf(table.file):
        raise InputError(f"{place}.index chooses a slice of a netCDF file, and this is none.\n  Leave it out.")
    for key, variables in _VARIABLES.items():
        if (text := getattr(table, key)) not in (None, KEYS["density"][key].default):
            Expression(text, variables, f"{place}.{key}")


def _check_domain(domain: DomainTable) -> None:
    """The rest depends on the domain's type, which the densities' files may decide."""
    if domain.mesh is not None and domain.file is not None:
        raise InputError("the domain is given twice.\n  With a mesh, leave out domain.file.")
    axes = {key: len(value) for key in ("bounds", "cells", "periodic") if (value := getattr(domain, key))}
    if domain.type in (None, "box") and (len(set(axes.values())) > 1 or max(axes.values(), default=0) > 3):
        counts = ", ".join(f"{count} in domain.{key}" for key, count in axes.items())
        raise InputError(f"the box's axes number {counts}.\n  Give each of these one entry per axis, for 1 to 3 axes.")
    for axis, (lower, upper) in zip("xyz", domain.bounds or ()):
        if not 0 < upper - lower < math.inf:
            raise InputError(
                f"domain.bounds has {axis} from {lower:g} to {upper:g}.\n"
                "  Write [lower, upper] for each axis, with lower < upper, as in [[0, 1], [0, 2]]."
            )
        # The costs and residuals hold powers of a length, which must neither overflow nor vanish.
        if not 1e-100 <= upper - lower <= 1e150:
            raise InputError(
                f"domain.bounds has {axis} from {lower:g} to {upper:g}, too extreme to compute with.\n"
                "  Change its units, so that each side is from 1e-100 to 1e+150 long."
            )
