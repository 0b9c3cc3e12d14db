"""One value against its key's types and range, and the words for both."""

import difflib
import json
import os
import sys
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import numpy as np

from fenicsbary.config.schema import Key, alternatives
from fenicsbary.errors import InputError

_NOUNS = {
    bool: ("true or false", "true or false"),
    int: ("a whole number", "whole numbers"),
    float: ("a number", "numbers"),
    str: ("text in quotes", "texts"),
    Path: ("a path in quotes", "paths"),
}


class _WrongType(Exception):
    pass


class _OutOfRange(Exception):
    pass


def checked(value: Any, key: Key, place: str) -> Any:
    """The value in its key's own type: lists become tuples, text a path, NumPy's numbers Python's."""
    if value is key.default:
        return value
    cure = f"Write {expected(key)}."
    try:
        return _first_fit(value, key.kinds, key)
    except _OutOfRange as error:
        cause = str(error)
    except _WrongType:
        choices = [choice for kind in key.kinds if get_origin(kind) is Literal for choice in get_args(kind)]
        cause = "has the wrong type"
        if choices and isinstance(value, str):
            cause = "is not one of the choices"
            if near := difflib.get_close_matches(value.lower(), choices, 1):
                cure = f'Did you mean "{near[0]}"? {cure}'
    raise InputError(f"{place} = {shown(value)} {cause}.\n  {cure}")


def expected(key: Key) -> str:
    """What the key takes, in words."""
    words = " or ".join(_noun(kind) for kind in key.kinds)
    if key.least is not None and key.most is not None:
        return f"{words} from {key.least:g} to {key.most:g}"
    limits = {" above": key.above, ", at least": key.least, ", at most": key.most}
    return words + "".join(f"{phrase} {limit:g}" for phrase, limit in limits.items() if limit is not None)


def shown(value: Any) -> str:
    """The value much as TOML writes it, cut to fit a line."""
    try:
        text = json.dumps(value, ensure_ascii=False, default=str)
    except (TypeError, ValueError, RecursionError):
        text = "..."
    if isinstance(value, float):
        text = str(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _noun(kind: Any, plural: bool = False) -> str:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Literal:
        return " or ".join([", ".join(map(shown, parts[:-1])), shown(parts[-1])])
    if origin is tuple and parts[-1] is Ellipsis:
        return f"{'lists' if plural else 'a list'} of {_noun(parts[0], plural=True)}"
    if origin is tuple:
        return f"pairs of {_noun(parts[0], plural=True)}"
    if origin is Mapping:
        return "a table of " + ("whole numbers" if parts[1] is int else "texts, numbers and booleans")
    return _NOUNS[kind][plural]


def _first_fit(value: Any, kinds: tuple[Any, ...], key: Key) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    for kind in kinds:
        try:
            return _fit(value, kind, key)
        except _WrongType:
            continue
    raise _WrongType


def _fit(value: Any, kind: Any, key: Key) -> Any:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Literal and isinstance(value, str) and value.strip().lower() in parts:
        return value.strip().lower()
    if origin is tuple and isinstance(value, list | tuple) and (parts[-1] is Ellipsis or len(value) == len(parts)):
        if not value:
            raise _OutOfRange("has an empty list")
        return tuple(_first_fit(entry, parts[:1], key) for entry in value)
    if origin is Mapping and isinstance(value, Mapping):
        return {str(name): _first_fit(entry, alternatives(parts[1]), key) for name, entry in value.items()}
    if kind in (int, float) and isinstance(value, Real) and not isinstance(value, bool):
        return _number(value, kind, key)
    if kind is Path and isinstance(value, str | os.PathLike):
        return Path(value)
    if kind in (str, bool) and isinstance(value, kind):
        return value
    raise _WrongType


def _number(value: Any, kind: type, key: Key) -> float:
    if not abs(value) <= sys.float_info.max:
        raise _OutOfRange("is not finite")
    if kind is int and value != int(value):
        raise _WrongType
    too_low = (key.least is not None and value < key.least) or (key.above is not None and value <= key.above)
    if too_low or (key.most is not None and value > key.most):
        raise _OutOfRange("is too small" if too_low else "is too large")
    return kind(value)
