"""Users' mobilities and running costs: differentiated by SymPy, then written on lanes. Needed only to compile."""

import operator
from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any

import sympy

from fenicsbary.errors import InputError
from fenicsbary.kernels.elementary import from_c_library
from fenicsbary.kernels.lanes import Lanes
from fenicsbary.problem.expression import FUNCTIONS, Algebra, Expression

VARIABLES = ("rho", "x", "y", "z", "t")


class Where(sympy.Function):
    """where(condition, yes, no), differentiated branch by branch."""

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        yes, no = (branch.diff(symbol) for branch in self.args[1:])
        return yes if yes == no else Where(self.args[0], yes, no)


class _Step(sympy.Function):
    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return sympy.S.Zero


class Less(_Step):
    pass


class Floor(_Step):
    pass


def _number(value: float) -> sympy.Expr:
    return sympy.Float(value) if value else sympy.S.Zero


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base.is_number and exponent.is_number:  # In doubles: SymPy would try to hold 9^9^9^9.
        return _number(float(Expression("x**y").evaluate(x=_float(base), y=_float(exponent), z=0)))
    halves = exponent.is_Float and abs(exponent) <= 16 and float(2 * exponent).is_integer()
    return base ** (sympy.Rational(int(2 * exponent), 2) if halves else exponent)


_SYMPY: Algebra = {name: getattr(sympy, name) for name in FUNCTIONS if hasattr(sympy, name)} | {
    "number": _number,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": operator.pos,
    "pow": _power,
    "mod": lambda a, b: a - b * Floor(a / b),
    "log10": lambda a: sympy.log(a) / sympy.log(10.0),
    "log2": lambda a: sympy.log(a) / sympy.log(2.0),
    "hypot": lambda a, b: sympy.sqrt(a * a + b * b),
    "floor": Floor,
    "ceil": lambda a: -Floor(-a),
    "sign": lambda a: Less(0, a) - Less(a, 0),
    "abs": lambda a: Where(Less(a, 0), -a, a),
    "min": lambda a, b: Where(Less(a, b), a, b),
    "max": lambda a, b: Where(Less(a, b), b, a),
    "where": Where,
    "less": Less,
    "greater": lambda a, b: Less(b, a),
    "less_equal": lambda a, b: 1 - Less(b, a),
    "greater_equal": lambda a, b: 1 - Less(a, b),
    "equal": lambda a, b: Where(a - b, 0, 1),
    "not_equal": lambda a, b: Where(a - b, 1, 0),
    "logical_not": lambda a: Where(a, 0, 1),
    "logical_and": lambda a, b: Where(a, Where(b, 1, 0), 0),
    "logical_or": lambda a, b: Where(a, 1, Where(b, 1, 0)),
}
_LANES: Mapping[type, Callable[..., Lanes]] = {
    sympy.Add: lambda *terms: reduce(operator.add, terms),
    sympy.Mul: lambda *factors: reduce(operator.mul, factors),
    Where: lambda condition, yes, no: condition.equals(0).select(no, yes),  # type: ignore[misc]
    Less: lambda a, b: (a < b).select(1, 0),  # type: ignore[misc]
}


def jet(text: str, values: Mapping[str, Lanes]) -> tuple[Lanes, ...]:
    """The formula, and its first two derivatives in rho."""

    @cache
    def emit(node: Any) -> Lanes:
        if node.is_Symbol:
            return values[node.name]
        if node.is_Atom:
            return values["rho"].like(_float(node))
        if node.is_Pow and node.exp.is_Rational and node.exp.q <= 2:
            root = emit(node.base).llvm("sqrt") if node.exp.q == 2 else emit(node.base)
            power: Lanes = reduce(operator.mul, [root] * abs(node.exp.p))
            return power if node.exp > 0 else 1 / power
        arguments = map(emit, node.args)
        if node.func in _LANES:
            return _LANES[node.func](*arguments)
        return from_c_library(node.func.__name__.lower().replace("abs", "fabs"), *arguments)

    try:
        return tuple(map(emit, _derivatives(text)))
    except RecursionError:
        raise InputError(
            f"the mobility or potential {text[:57]!r} is nested too deeply to be differentiated.\n"
            "  Write it with fewer functions and brackets inside one another."
        ) from None


@cache
def _derivatives(text: str) -> tuple[sympy.Expr, ...]:
    symbols = {name: sympy.Symbol(name) for name in VARIABLES}
    value = Expression(text, VARIABLES).interpret(_SYMPY, symbols)
    slope = value.diff(symbols["rho"])
    return value, slope, slope.diff(symbols["rho"])


def _float(number: sympy.Expr) -> float:
    return float(number) if number.is_extended_real else float("nan")
