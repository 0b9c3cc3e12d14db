"""The config's reference page: `python -m fenicsbary.config.page > docs/config.md`."""

from fenicsbary.config.checks import FLOW_KEYS, MAX_NAME
from fenicsbary.config.document import MAX_BYTES
from fenicsbary.config.schema import KEYS, TABLES, Key, header
from fenicsbary.config.values import expected, shown
from fenicsbary.problem.expression import FUNCTIONS, MAX_BRACKETS, MAX_DEPTH, MAX_LENGTH

_OPENING = f"""\
<!-- Written by `make docs` from fenicsbary/problem/config.py. Edit that file instead. -->
# Config

A run is described by a [TOML](https://toml.io) file. Only the densities are required, and a domain unless their files
imply one:

```toml
[domain]
bounds = [[0, 1]]

[[density]]
expression = "exp(-200*(x - 0.3)**2)"

[[density]]
expression = "exp(-200*(x - 0.7)**2)"
weight = 3
```

Paths count from the file's folder, and may be written with `/` or, in single quotes, with `\\`. The file may be UTF-8
or UTF-16, with any line endings, up to {MAX_BYTES // 2**20} MiB. Any other file is read in the code page in which the
files that it names exist, or else as Western European, with a warning if a value depends on that. Choices may have any
letter case. Numbers must be finite, and names unique and at most
{MAX_NAME} characters long. An unknown key is an error. [`--set`](command-line.md#changing-keys) changes any key for one
run, and the `config.toml` among the results shows every default that was chosen.
"""
_TARGET = f"""\
Where a density ends, for `kind = "distance"`: one table for each `[[density]]`, in the same order. It takes the keys of
a density, except {", ".join(f"`{key}`" for key in FLOW_KEYS)}.
"""
_EXPRESSIONS = f"""\
## Expressions

| part | written as |
|---|---|
| names | `x`, `y`, `z`, `pi`; also `rho` and `t` where the key says so |
| arithmetic | `+ - * / %`, and powers with `**` or `^` |
| comparisons, worth 0 or 1 | `< <= > >= == !=`, also chained: `0.2 < x < 0.4` |
| logic | `and`, `or`, `not` |
| functions | {" ".join(f"`{name}`" for name in FUNCTIONS)} |

`where(test, a, b)` is `a` where `test` is not 0, else `b`. `min` and `max` take two or more arguments.
An expression is parsed against this list and never run as Python. It may have {MAX_LENGTH:,} characters,
operations nested {MAX_DEPTH} deep, and brackets nested {MAX_BRACKETS} deep. A mobility or a potential is also
differentiated, and is refused if it is too deep for that.
"""


def page() -> str:
    return "\n".join([_OPENING, *map(_section, TABLES), _EXPRESSIONS])


def _section(name: str) -> str:
    if name == "target":
        return f"## `{header(name)}`\n\n{_TARGET}"
    rows = "".join(_row(key, about) for key, about in KEYS[name].items())
    summary = TABLES[name].__doc__
    return f"## `{header(name)}`\n\n{summary}\n\n| key | value | default | meaning |\n|---|---|---|---|\n{rows}"


def _row(name: str, key: Key) -> str:
    default = "" if key.default in (None, "", {}) else f"`{shown(key.default)}`"
    return f"| `{name}` | {expected(key).replace(' in quotes', '')} | {default} | {key.about} |\n"


if __name__ == "__main__":
    print(page(), end="")
