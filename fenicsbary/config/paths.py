"""Paths as users write them, on any system."""

import os.path
import re
from pathlib import Path
from typing import Any

from fenicsbary.config.document import BACKSLASH_CURE
from fenicsbary.config.values import shown
from fenicsbary.errors import InputError


def located(value: Any, folder: Path, place: str) -> Any:
    """Text as an absolute path, counted from `folder`. Other values are left to the type check."""
    if not isinstance(value, str):
        return value
    if not value.strip():
        raise InputError(f"{place} is empty.\n  Write a path, or leave the key out.")
    # "data\new.png" is valid TOML, with a line feed in it.
    if re.search(r"[\x00-\x1f]", value):
        raise InputError(f"{place} = {shown(value)} holds a control character.\n  {BACKSLASH_CURE}")
    if os.path.lexists(folder / value):
        return folder / value
    if re.match(r"[A-Za-z]:[\\/]", value):
        raise InputError(
            f"{place} = {shown(value)} is on a Windows drive.\n  Write the path from the config's folder, with /."
        )
    # Path.expanduser would raise on a file that is merely named ~something.
    return folder / os.path.expanduser(value.replace("\\", "/"))  # noqa: PTH111
