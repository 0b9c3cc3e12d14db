"""A config as plain tables, and as the text of config.toml."""

import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from fenicsbary.problem.config import Config

# What only Python can give has no key in a file.
_OBJECTS = ("data", "labels", "mesh")


def input_files(config: Config) -> list[Path]:
    files = [config.domain.file, config.constraints.obstacle_file, *(t.file for t in config.density + config.target)]
    return [file for file in files if file is not None]


def tables(value: Any) -> Any:
    """Dictionaries, lists, scalars and paths, without the keys that are not set."""
    if is_dataclass(value):
        value = {key.name: getattr(value, key.name) for key in fields(value) if key.name not in _OBJECTS}
    if isinstance(value, Mapping):
        return {key: tables(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, tuple | list):
        return [tables(entry) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


def config_to_toml(config: Config, directory: Path) -> str:
    """The text of a config that stands in `directory`, and repeats the run there."""
    directory = directory.resolve()

    def spell(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: spell(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [spell(entry) for entry in value]
        if isinstance(value, Path):
            # Inputs beside the results tend to move with them, and others to stay where they are.
            path = value.parent.resolve() / value.name
            value = os.path.relpath(path, directory) if path.is_relative_to(directory.parent) else str(path)
        return value.encode(errors="replace").decode() if isinstance(value, str) else value

    content = spell(tables(replace(config, output=replace(config.output, directory=directory))))
    content["output"]["directory"] = "."
    for target in content["target"]:
        for key in ("weight", "beta", "mobility", "potential"):
            target.pop(key, None)
    order = ("problem", "domain", "discretization", "density", "target", "reaction", "constraints", "solver", "output")
    # One table at a time, so that each density is a [[density]] section however short it is.
    sections = [
        tomli_w.dumps({name: table}).replace(f"[{name}]", f"[[{name}]]", isinstance(content[name], list))
        for name in order
        for table in (content[name] if isinstance(content[name], list) else [content[name]])
    ]
    return "\n".join(sections)
