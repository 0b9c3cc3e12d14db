"""Inputs that were Python objects, written as files so that config.toml can name them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fenicsbary.densities.data import Data
from fenicsbary.parallel import on_root
from fenicsbary.problem.config import Config, DensityTable
from fenicsbary.results.folder import free_name, writing
from fenicsbary.results.toml import input_files


def with_objects_as_files(config: Config, data: Data, stage: Path, directory: Path) -> Config:
    """Collective. The config on rank 0 names the files as they will stand in `directory`."""

    def as_file(table: DensityTable, stem: str) -> DensityTable:
        if not isinstance(table.data, np.ndarray):
            return table
        name = free_name(directory, f"{stem}.npy", input_files(config))
        np.save(stage / name, table.data)
        return replace(table, data=None, file=directory / name)

    def write() -> Config:
        with writing(directory):
            density = tuple(as_file(table, f"density_{i}") for i, table in enumerate(config.density, 1))
            target = tuple(as_file(table, f"target_{i}") for i, table in enumerate(config.target, 1))
        return replace(config, density=density, target=target)

    return on_root(data.points.comm, write) or config
