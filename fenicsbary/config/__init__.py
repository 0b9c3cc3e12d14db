"""From TOML to a checked `Config`."""

from fenicsbary.config.checks import check_config
from fenicsbary.config.load import config_of_files, load_config
from fenicsbary.config.stacks import with_slices

__all__ = ["check_config", "config_of_files", "load_config", "with_slices"]
