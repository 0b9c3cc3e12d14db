"""Users' formulas. They are parsed against a whitelist and interpreted, never run as Python."""

import ast
import difflib
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fenicsbary.errors import InputError

MAX_LENGTH = 20_000
MAX_DEPTH = 300
MAX_BRACKETS = 200  # Python's parser takes no more.

Algebra = Mapping[str, Callable[..., Any]]

_UNARY = (
    "exp log log10 log2 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh abs sign floor ceil"
).split()
# The fewest and the most arguments.
FUNCTIONS = dict.fromkeys(_UNARY, (1, 1)) | {
    "atan2": (2, 2),
    "hypot": (2, 2),
    "pow": (2, 2),
    "where": (3, 3),
    "min": (2, 100),
    "max": (2, 100),
}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Not: "logical_not",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}


def _in_floats(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: np.asarray(function(*arguments), dtype=np.float64)


_NUMPY: Algebra = {name: _in_floats(getattr(np, name)) for name in [*FUNCTIONS, *_OPERATORS.values()]} | {
    "number": np.float64,
    "min": np.minimum,
    "max": np.maximum,
}
_SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "mod": "%", "pow": "^"}
_CURES = {
    "sqrt": "Write sqrt(max(..., 0)).",
    "pow": "A fractional power needs a base of 0 or more, as in max(..., 0)^1.5, and a negative one more than 0.",
    "divide": "Keep the divisor from 0.",
} | dict.fromkeys(("log", "log2", "log10"), "Keep the argument above 0, as in log(max(..., 1e-12)).")


def _traced(name: str, *operands: tuple[float, Any]) -> tuple[float, Any]:
    """On pairs: a number and, if that is not finite, the first operation that was not."""
    if name == "where":
        return operands[1] if operands[0][0] else operands[2]
    arguments, causes = zip(*operands)
    value = float(_NUMPY[name](*arguments))
    return value, None if math.isfinite(value) else next(filter(None, causes), (name, arguments))


@dataclass(frozen=True)
class Expression:
    """A checked formula. `place` says where the user wrote it, for messages."""

    text: str
    variables: tuple[str, ...] = ("x", "y", "z")
    place: str = field(default="expression", compare=False)

    def __post_init__(self) -> None:
        self.interpret(dict.fromkeys([*_NUMPY], lambda *_: 0.0), dict.fromkeys(self.variables, 0.0))

    def evaluate(self, **values: ArrayLike) -> NDArray[np.float64]:
        """The formula on arrays, broadcast together. Where it is undefined the value is NaN."""
        arrays = {name: np.asarray(value, dtype=np.float64) for name, value in values.items()}
        with np.errstate(all="ignore"):
            result = self.interpret(_NUMPY, arrays)
        return np.array(np.broadcast_to(result, np.broadcast_shapes(*(a.shape for a in arrays.values()))))

    def at(self, x: NDArray[np.float64], may_be_infinite: bool = False) -> NDArray[np.float64]:
        """The formula at points (..., 3), where it must be defined."""
        values = self.evaluate(x=x[..., 0], y=x[..., 1], z=x[..., 2])
        undefined = np.isnan(values) if may_be_infinite else ~np.isfinite(values)
        if undefined.any():
            raise self.undefined_at(**dict(zip("xyz", x[undefined][0])))
        return values

    def undefined_at(self, **point: float) -> InputError:
        """The message for a point where the formula is not finite. It names the operation where that begins."""
        algebra = {name: partial(_traced, name) for name in _NUMPY} | {"number": lambda value: (value, None)}
        with np.errstate(all="ignore"):
            value, (name, arguments) = self.interpret(algebra, {key: (float(point[key]), None) for key in point})
        numbers = [f"{argument:.3g}" for argument in arguments]
        operation = f" {_SIGNS[name]} ".join(numbers) if name in _SIGNS else f"{name}({', '.join(numbers)})"
        used = {node.id for node in ast.walk(self._parse()[1]) if isinstance(node, ast.Name)}
        where = ", ".join(f"{key} = {point[key]:.4g}" for key in point if key in used)
        cure = _CURES.get(name, "Keep that argument in range with min and max.")
        return self._refusal(
            f"it is {'NaN' if np.isnan(value) else 'infinite'}{where and ' at '}{where}, where it takes {operation}",
            f"{cure} where(condition, formula, 0) leaves such points out; multiplying by the condition does not.",
        )

    def interpret(self, algebra: Algebra, values: Mapping[str, Any]) -> Any:
        """Fold the formula in `algebra`, which has "number" and each function and operator by NumPy's name."""

        def chain(name: str, nodes: list[ast.expr], depth: int) -> Any:
            # A generator would cost a third frame at each level, and MAX_DEPTH of those pass Python's recursion limit.
            value = visit(nodes[0], depth)
            for node in nodes[1:]:
                value = algebra[name](value, visit(node, depth))
            return value

        def visit(node: ast.expr, depth: int) -> Any:
            if (depth := depth + 1) > MAX_DEPTH:
                raise self._too_deep()
            match node:
                case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                    return algebra["number"](float(value))
                case ast.Name(id="pi"):
                    return algebra["number"](math.pi)
                case ast.Name(id=name) if name in self.variables:
                    return values[name]
                case ast.Name(id=name):
                    raise self._refusal(f'unknown name "{name[:40]}"', f"Use {', '.join(self.variables)} and pi.")
                case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                    return algebra[_OPERATORS[type(op)]](visit(operand, depth))
                case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                    return algebra[_OPERATORS[type(op)]](visit(left, depth), visit(right, depth))
                case ast.BoolOp(op=op, values=operands):
                    return chain(_OPERATORS[type(op)], operands, depth)
                case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                    sides = [visit(side, depth) for side in (node.left, *node.comparators)]
                    tests = map(operator.call, (algebra[_OPERATORS[type(op)]] for op in ops), sides, sides[1:])
                    return reduce(algebra["logical_and"], tests)
                case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                    self._check_call(name, len(arguments))
                    if name in ("min", "max"):
                        return chain(name, arguments, depth)
                    return algebra[name](*[visit(argument, depth) for argument in arguments])
            part = ast.get_source_segment(source, node) or ""
            raise self._refusal(
                f"{part[:40]!r} is not allowed",
                "Use finite numbers, + - * / % ** ^, comparisons, and, or, not, and functions such as exp(x).",
            )

        source, tree = self._parse()
        try:
            return visit(tree, 0)
        except RecursionError:
            raise self._too_deep() from None

    def _parse(self) -> tuple[str, ast.expr]:
        if len(self.text) > MAX_LENGTH:
            raise self._refusal(f"it is longer than {MAX_LENGTH} characters", "Give such a density as a file.")
        if "#" in self.text:
            raise self._refusal('"#" is not allowed', "Put comments outside the quotes.")
        # Before parsing, since Python's ^ binds more loosely than +.
        source = " ".join(self.text.replace("^", "**").replace("\N{MINUS SIGN}", "-").split())
        try:
            with warnings.catch_warnings(action="ignore"):
                return source, ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                raise self._refusal(
                    "its brackets are nested too deeply", f"The limit is {MAX_BRACKETS} inside one another."
                ) from None
            raise self._refusal(
                f"it is not a formula ({getattr(error, 'msg', error)})",
                "Check the brackets, and write products with *, as in 2*x.",
            ) from None

    def _check_call(self, name: str, count: int) -> None:
        if name not in FUNCTIONS:
            near = difflib.get_close_matches(name, FUNCTIONS, 1)
            cure = f'Did you mean "{near[0]}"?' if near else f"The functions are {', '.join(FUNCTIONS)}."
            raise self._refusal(f'unknown function "{name[:40]}"', cure)
        fewest, most = FUNCTIONS[name]
        if not fewest <= count <= most:
            wanted = str(fewest) if fewest == most else f"{fewest} to {most}"
            raise self._refusal(f"{name} has {count} arguments", f"Give it {wanted}.")

    def _too_deep(self) -> InputError:
        return self._refusal(
            "it is nested too deeply", f"The limit is {MAX_DEPTH} operations; group a long sum in brackets."
        )

    def _refusal(self, cause: str, cure: str) -> InputError:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return InputError(f"{self.place} = {shown!r}: {cause}.\n  {cure}")
